"""Files to tables, and tables to files."""

from lfs_ssm.io.estimates.inspection import check_file, list_series
from lfs_ssm.io.estimates.surveys import read_survey
from lfs_ssm.io.formats.files import read_text, read_toml
from lfs_ssm.io.options import ReadOptions
from lfs_ssm.io.parsing.tables import read_table
from lfs_ssm.io.writing import write_csv, write_excel

__all__ = [
    "ReadOptions",
    "check_file",
    "list_series",
    "read_survey",
    "read_table",
    "read_text",
    "read_toml",
    "write_csv",
    "write_excel",
]
