"""Moved to `parsing`."""

from lfs_ssm.io.parsing.columns import (
    SURVEY_COLUMNS,
    fill_down,
    match_columns,
    name_key,
    no_such_column,
    same_name,
    standard_name,
)

__all__ = [
    "SURVEY_COLUMNS",
    "fill_down",
    "match_columns",
    "name_key",
    "no_such_column",
    "same_name",
    "standard_name",
]
