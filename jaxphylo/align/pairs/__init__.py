"""Alignments and scores of two sequences."""
