"""Readers and writers: a file per format, listed in `formats`."""
