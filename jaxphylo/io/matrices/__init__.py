"""Formats of distance matrices, but for NEXUS."""
