"""Alphabets, alignments, trees and errors: the data model, free of JAX."""
