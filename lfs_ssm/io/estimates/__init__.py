"""A table to a survey: its shape, sampling errors, flags and panels."""
