"""Supertrees: one rooted tree from source trees on overlapping taxa."""
