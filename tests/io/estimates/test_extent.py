"""A large file that is past the limits is refused from an excerpt, and one at the limits is read."""

import numpy as np
import pytest

from lfs_ssm.io import read_survey
from lfs_ssm.io.estimates import extent
from lfs_ssm.io.formats import excerpts
from lfs_ssm.io.parsing import sources
from lfs_ssm.messages import InputError
from lfs_ssm.survey import limits
from tests.io.forms import FORMS, SURVEY_FORMS, csv_text, made_up_survey, save

FRAME = made_up_survey(
    regions=["A name that differs only at its end, 1", "A name that differs only at its end, 2", "B"]
)
SIZES = {"MAX_REGIONS": 3, "MAX_PERIODS": 14, "MAX_GRID_CELLS": 126}


@pytest.fixture(autouse=True)
def small_files_count_as_large(monkeypatch):
    monkeypatch.setattr(extent, "LARGE_TEXT_BYTES", 0)
    monkeypatch.setattr(extent, "LARGE_PARQUET_BYTES", 0)
    for name, value in {
        "_CHUNK_BYTES": 700,
        "_START_BYTES": 10,
        "_START_ROWS": 2,
        "_BATCH_CELLS": 300,
    }.items():
        monkeypatch.setattr(excerpts, name, value)


def early_refusal(path, monkeypatch, **options):
    """The message, or None if the whole file would have been read."""

    def read_in_full(*_):
        raise LookupError

    monkeypatch.setattr(sources, "table_in", read_in_full)
    try:
        read_survey(path, options=options)
    except InputError as error:
        return str(error)
    except LookupError:
        return None


@pytest.mark.parametrize(
    "name",
    ["clean", "utf-16", "cr", "gz", "notes", "titles", "year_and_part", "r_write_csv2", "parquet"]
    + ["wide_by_region", "wide_by_period", "wide_by_panel"],
)
def test_the_excerpt_shows_exactly_the_size_of_the_grid(name, tmp_path, monkeypatch):
    path = (FORMS | SURVEY_FORMS)[name](FRAME, tmp_path)
    for limit, size in SIZES.items():
        monkeypatch.setattr(limits, limit, size)
    assert early_refusal(path, monkeypatch) is None
    for limit in SIZES if name == "clean" else ["MAX_GRID_CELLS"]:
        monkeypatch.setattr(limits, limit, SIZES[limit] - 1)
        assert f"the limit of {SIZES[limit] - 1}" in early_refusal(path, monkeypatch)
        monkeypatch.setattr(limits, limit, SIZES[limit])


@pytest.mark.parametrize("name", ["clean", "parquet"])
@pytest.mark.parametrize(
    ("column", "value", "message"), [("period", "20240-01", "'20240-01' is not"), ("panel", 61, "panel 61")]
)
def test_one_cell_anywhere_is_found_and_named(name, column, value, message, tmp_path, monkeypatch):
    for at in (np.random.default_rng(0).integers(20, 100), len(FRAME) - 1):
        frame = FRAME.copy()
        frame.loc[at, column] = value
        row = at + (2 if name == "clean" else 1)
        assert f"row {row}: {message}" in early_refusal(FORMS[name](frame, tmp_path), monkeypatch)


def test_rows_that_are_not_selected_do_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_REGIONS", 2)
    path = save(tmp_path, csv_text(FRAME))
    assert early_refusal(path, monkeypatch, select=["region!=B"]) is None
    assert "limit of 2" in early_refusal(path, monkeypatch, select=["period>=2023-09"])
