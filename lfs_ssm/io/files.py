"""Moved to `formats`."""

from lfs_ssm.io.formats.files import require

__all__ = ["require"]
