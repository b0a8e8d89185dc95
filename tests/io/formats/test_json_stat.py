import json

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.io import read_survey
from lfs_ssm.messages import InputError
from tests.io.forms import save

ABOUT = {"id": ["place", "what", "Tid"], "size": [2, 1, 3], "role": {"time": ["Tid"], "geo": ["place"]}}
DIMENSIONS = {
    "place": {"category": {"index": {"s": 1, "n": 0}, "label": {"s": "South", "n": "North"}}},
    "what": {"category": {"label": {"u": "Made-up rate"}, "unit": {"u": {"label": "%"}}}},
    "Tid": {"category": {"index": ["2024K1", "2024K2", "2024K3"]}},
}
DENSE = {"value": [1, 2, None, 4, 5, 6], "status": [None, "b", None, None, None, None]}
SPARSE = {"value": {"5": 6, "0": 1, "1": 2, "3": 4, "4": 5}, "status": {"1": "b"}}
DATASET = {"version": "2.0", "class": "dataset", **ABOUT, "dimension": DIMENSIONS, **DENSE}


@pytest.mark.parametrize(
    "document",
    [
        DATASET,
        DATASET | SPARSE,
        {"dataset": {"dimension": DIMENSIONS | ABOUT, **DENSE}},
        {"class": "collection", "link": {"item": [DATASET]}},
    ],
)
def test_each_version_and_form(document, tmp_path):
    survey = read_survey(save(tmp_path, json.dumps(document, indent=1)))
    np.testing.assert_array_equal(survey.direct, [[1, 2, np.nan], [4, 5, 6]])
    assert (survey.regions, survey.unit, survey.breaks) == (
        ("North", "South"),
        "%",
        (("North", pd.Period("2024Q2")),),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(DATASET)[:-9], "damaged"),
        (json.dumps(DATASET | {"value": [1, 2]}), "2 values for 6 cells"),
        (json.dumps(DATASET | {"size": [3, 1, 2]}), "2 categories of place"),
        (json.dumps({"a": DATASET, "b": DATASET}), "table=1"),
    ],
)
def test_refusals(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_survey(save(tmp_path, text))


def test_a_real_file_adds_up(shared):
    path = shared / "data" / "agency_files" / "cantabria_jsonstat.json"
    both, men, women = (
        read_survey(path, options={"select": [sex, "Total", "Parados"]}).direct
        for sex in ("Ambos sexos", "Hombres", "Mujeres")
    )
    assert both.shape == (1, 48)
    np.testing.assert_allclose(men + women, both, atol=0.11)
