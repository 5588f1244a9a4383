"""Drawings as files, and the HTML reports."""
