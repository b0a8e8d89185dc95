"""Moved to `parsing`."""

from lfs_ssm.io.parsing.selection import apply_selection, labelled_text

__all__ = ["apply_selection", "labelled_text"]
