"""Moved to `parsing`."""

from lfs_ssm.io.parsing.sources import announcing, context_for, load

__all__ = ["announcing", "context_for", "load"]
