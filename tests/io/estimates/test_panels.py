import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import read_survey
from lfs_ssm.messages import InputError
from lfs_ssm.survey import Rotation

START = pd.Period("2020-01")


def cohorts(pattern, seed=0, months=48):
    """Made-up estimates in which each cohort keeps its own error."""
    random = np.random.default_rng(seed)
    offsets = Rotation.parse(pattern).offsets
    rows = [
        (START + entry + offset, region, interview, entry, 7 + error + random.normal(0, 0.6))
        for region in "AB"
        for entry, error in zip(range(-20, months), random.normal(size=months + 20), strict=True)
        for interview, offset in enumerate(offsets, start=1)
        if 0 <= entry + offset < months
    ]
    return pd.DataFrame(rows, columns=["period", "region", "panel", "entry", "estimate"])


def assert_converts(frame, labels, pattern, **options):
    given = frame.assign(panel=labels).drop(columns="entry")
    expected = read_survey(frame, rotation=pattern).estimate
    np.testing.assert_array_equal(read_survey(given, rotation=pattern, options=options).estimate, expected)


@pytest.mark.parametrize("pattern", ["6", "4-8-4", "2-2-2", "1-2(5)"])
def test_entry_dates_and_labels_used_once(pattern):
    frame = cohorts(pattern)
    assert_converts(frame, [str(START + entry) for entry in frame["entry"]], pattern, panels="entry")
    assert_converts(frame, frame["entry"].map("cohort {}".format), pattern, panels="label")


@pytest.mark.parametrize(("pattern", "cycle"), [("6", 6), ("4-8-4", 8), ("1-2(5)", 15)])
def test_labels_used_in_turn(pattern, cycle):
    frame = cohorts(pattern)
    labels = frame["entry"] % cycle + 1
    assert_converts(frame, labels, pattern, panels="label", first_interview={"3": "2020-03"})
    backwards = {str(-label): str(START + label - 1) for label in range(1, cycle + 1)}
    assert_converts(frame, -labels, pattern, panels="label", first_interview=backwards)
    with pytest.raises(InputError, match="first_interview.1=2024-01"):
        assert_converts(frame, labels, pattern, panels="label")


@pytest.mark.parametrize(("pattern", "cycle"), [("6", 6), ("4-8-4", 8)])
def test_one_month_of_labels_is_converted_like_the_whole(pattern, cycle):
    frame = cohorts(pattern).query("period == period.max()")
    assert_converts(
        frame, frame["entry"] % cycle + 1, pattern, panels="label", first_interview={"1": "2020-01"}
    )


@pytest.mark.parametrize(("pattern", "cycle", "absent"), [("6", 6, 2), ("6", 6, 5), ("1-2(5)", 15, 0)])
def test_a_month_that_lacks_some_groups_is_not_converted_wrongly(pattern, cycle, absent):
    frame = cohorts(pattern).query(f"period == period.max() and entry % {cycle} != {absent}")
    latest = {str(frame["entry"].max() % cycle + 1): str(START + frame["entry"].max())}
    with pytest.raises(InputError, match="5 labels|first_interview"):
        assert_converts(frame, frame["entry"] % cycle + 1, pattern, panels="label", first_interview=latest)


def test_an_entry_date_outside_the_pattern():
    frame = pd.DataFrame({"period": ["2024Q3"], "panel": ["2024Q1"], "estimate": [5.0]})
    with pytest.raises(InputError, match="2-2-2 has no interview of group '2024Q1' in 2024Q3"):
        read_survey(frame, rotation="2-2-2", options={"panels": "entry"})
    with pytest.raises(InputError, match="--rotation"):
        read_survey(frame, options={"panels": "entry"})


@pytest.mark.parametrize("seed", range(5))
def test_only_labels_get_the_warning(seed):
    def warned(frame):
        return any("behaves like" in text for text in read_survey(frame, rotation=6).notices)

    frame = cohorts("6", seed)
    assert warned(frame.assign(panel=frame["entry"] % 6 + 1))
    assert not warned(frame.assign(estimate=frame["estimate"] + 3 * (frame["panel"] == 1)))
    assert not warned(frame.assign(estimate=np.random.default_rng(seed).normal(size=len(frame))))
