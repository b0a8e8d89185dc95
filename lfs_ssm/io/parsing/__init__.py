"""Cells to a table: its header and layout, its numbers and the rows that are chosen."""
