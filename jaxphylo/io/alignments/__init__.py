"""Formats of sequences and alignments, but for NEXUS."""
