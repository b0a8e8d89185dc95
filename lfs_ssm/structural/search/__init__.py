"""Finds the parameters, and how uncertain they are."""
