"""The functions that only read, change and write data."""
