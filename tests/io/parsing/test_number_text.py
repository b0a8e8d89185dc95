import math
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lfs_ssm.io import read_survey, read_table
from lfs_ssm.io.parsing.number_text import read_number
from lfs_ssm.messages import InputError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def column(*cells, **options):
    return read_table(pd.DataFrame({"x": cells}), numbers=["x"], options=options)["x"].tolist()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("7,3", 7.3),
        ("0,123", 0.123),
        ("1.234", 1.234),
        ("1.234.567", 1234567),
        ("1,234.5", 1234.5),
        ("1\xa0234,5", 1234.5),
        ("12,34,567", 1234567),
        ("−7.3", -7.3),
        ("1,5E-03", 0.0015),
        (".5", 0.5),
        ("７．３", 7.3),
        ("7.3 %", 7.3),
        ("7.3E", 7.3),
        ("7.3 bu", 7.3),
        ("7.3 (p)", 7.3),
        ("7.3*", 7.3),
        ("7.3²", 7.3),
    ],
)
def test_ways_to_write_a_number(text, value):
    assert column(text) == [value]


@pytest.mark.parametrize(
    "text", ["7.3k", "5M", "1O", "<0.5", "(7.3)", "1 2", "1,23,4", "1.2.3", "1e999", "1_000", "7½", "3-4"]
)
def test_text_that_only_resembles_a_number(text):
    with pytest.raises(InputError, match="is not a number"):
        column(text)


def test_the_rest_of_the_column_or_the_file_settles_the_mark(tmp_path):
    assert column("1,234", "7,5") == [1.234, 7.5]
    assert column("1,234", "987.5") == [1234, 987.5]
    (tmp_path / "data.csv").write_text("x;y\n1.234;7,5\n")
    for numbers in (["x"], ["x", "y"]):
        assert read_table(tmp_path / "data.csv", numbers=numbers)["x"].tolist() == [1234]


@seeded
@given(st.text("0123456789.,' -+eE%pF()*²", max_size=12) | st.text(max_size=8))
def test_any_text_gives_a_number_a_blank_or_a_clear_error(text):
    with suppress(InputError):
        assert not math.isinf(column(text)[0])


@seeded
@given(st.floats(-1e15, 1e15), st.sampled_from([",.", ".,", " ,", " .", "'."]))
def test_formatted_numbers_come_back_exactly(value, marks):
    text = f"{value:,}".translate(str.maketrans(",.", marks))
    assert read_number(text)[marks[1] == ","] == value


_CELLS = [
    "period",
    "region",
    "panel",
    "estimate",
    "se",
    "year",
    "month",
    "2024-01",
    "2024Q1",
    "2024",
    "1",
    "2",
    "7.5",
    "A",
    "",
    '"',
    "x",
]


@seeded
@given(st.lists(st.lists(st.sampled_from(_CELLS), max_size=5), max_size=5))
def test_any_grid_gives_a_survey_or_a_clear_error(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "grid.csv"
    path.write_text("\n".join(map(",".join, rows)))
    try:
        assert read_survey(path).table["estimate"].notna().any()
    except InputError as error:
        assert str(error).startswith("grid.csv")
