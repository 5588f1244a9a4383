"""Devices, precision, the compile cache, threads and progress events."""
