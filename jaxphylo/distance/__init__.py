"""Pairwise distances, and the trees built from them."""
