"""From an office's person files to estimates, as a model file's `[microdata]` table describes them."""

from lfs_ssm.production.microdata.records import Microdata, read_microdata, tabulate_source
from lfs_ssm.production.microdata.spec import MicrodataSpec

__all__ = ["Microdata", "MicrodataSpec", "read_microdata", "tabulate_source"]
