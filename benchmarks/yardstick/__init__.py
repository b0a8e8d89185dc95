"""Tests of the default model beyond unemployment rates in calm years. `__main__` has the command."""
