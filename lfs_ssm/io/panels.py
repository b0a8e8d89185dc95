"""Moved to `estimates`."""

from lfs_ssm.io.estimates.panels import warn_if_labels

__all__ = ["warn_if_labels"]
