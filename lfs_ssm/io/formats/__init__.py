"""Bytes to cells: archives, encodings, and each file format."""
