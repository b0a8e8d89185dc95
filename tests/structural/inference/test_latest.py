"""An update's short cut to the last real-time rows."""

import pandas as pd
import pytest

from lfs_ssm import Model
from tests.structural.support import fit_at_start, small_survey


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "split", "bounds": "percent"}, {"solver": "split", "scale": "multiplicative"}],
    ids=str,
)
def test_the_last_rows_are_those_of_the_whole_table(options):
    short, whole = (fit_at_start(Model(**options), small_survey(missing=0.1)) for _ in range(2))
    for periods in (1, 2, 6):
        expected = whole.filtered.tail(4 * periods).reset_index(drop=True)
        pd.testing.assert_frame_equal(short.latest_filtered(periods), expected, rtol=1e-7, atol=1e-7)
