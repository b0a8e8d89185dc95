import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.production.microdata import MicrodataSpec, read_microdata, tabulate_source
from lfs_ssm.simulate.persons import simulate_persons

OFFICE = {
    "period": ["YEAR", "MONTH"],
    "frequency": "monthly",
    "region": "PROV",
    "panel": "ROT",
    "first_interview": {str(k + 1): f"2020-{k + 1:02}" for k in range(8)},
    "weight": "WT",
    "cluster": "DW",
    "person": ["DW", "LINE"],
    "status": {"column": "LFS", "employed": [1, 2], "unemployed": 3, "inactive": 4, "out_of_scope": ""},
}


@pytest.fixture(scope="module")
def simulated():
    return simulate_persons(regions=2, periods=3, dwellings=40, rotation="4-8-4")


@pytest.fixture
def office(simulated):
    table = simulated.table
    entry = table["period"].dt.month - 1 - np.array([0, 1, 2, 3, 12, 13, 14, 15])[table["panel"] - 1]
    status = table["status"].map({"employed": "01", "unemployed": "03", "inactive": "04"})
    columns = {"YEAR": 2020, "MONTH": table["period"].dt.month, "PROV": table["region"], "ROT": entry % 8 + 1}
    return pd.DataFrame(
        columns | {"WT": table["weight"], "DW": table["dwelling"], "LINE": table["person"], "LFS": status}
    )


def test_an_offices_names_codes_and_rotation_labels_are_mapped(simulated, office, tmp_path):
    pd.concat([office, office[:2].assign(LINE=9, LFS=None)]).to_csv(tmp_path / "lfs.csv", index=False)
    with collect_notices(quiet=True) as notices:
        found = tabulate_source(tmp_path / "lfs.csv", MicrodataSpec(**OFFICE), rotation="us-cps")
    pd.testing.assert_frame_equal(found, tabulate_source(simulated.table, MicrodataSpec(), rotation="4-8-4"))
    assert "out of scope, left out: 2." in " ".join(notices)


def test_an_unknown_code_names_the_file_and_row(office, tmp_path):
    office.loc[5, "LFS"] = "07"
    office.to_csv(tmp_path / "lfs.csv", index=False)
    with pytest.raises(InputError, match="lfs.csv, row 7: LFS has a code with no meaning: '07'"):
        tabulate_source(tmp_path / "lfs.csv", MicrodataSpec(**OFFICE), rotation="4-8-4")


def test_totals_are_read_from_beside_the_records(simulated, tmp_path):
    simulated.table.to_csv(tmp_path / "persons.csv", index=False)
    simulated.totals.to_csv(tmp_path / "totals.csv", index=False)
    spec = MicrodataSpec(measure="employment_rate", calibration={"totals": "totals.csv", "method": "raking"})
    direct = read_microdata(tmp_path / "persons.csv", spec).tabulate().direct
    np.testing.assert_allclose(direct["labour_force"], [400_000, 800_000, 1_200_000] * 3)


def test_nonrespondents_pass_their_weight_on_before_status_is_read(simulated):
    answered = np.arange(len(simulated.table)) % 4 > 0
    persons = simulated.table.assign(responded=answered, status=simulated.table["status"].where(answered))
    spec = MicrodataSpec(measure="employment_rate", preparation={"nonresponse": {"classes": ["region"]}})
    assert tabulate_source(persons, spec)["labour_force"].sum() == pytest.approx(persons["weight"].sum())


def test_supplied_replicate_weights_are_found_by_pattern(simulated):
    persons = simulated.table.assign(w1=simulated.table["weight"] * 1.1, w2=simulated.table["weight"] * 0.9)
    table = tabulate_source(persons, MicrodataSpec(measure="employed", replicate_weights="w*"))
    np.testing.assert_allclose(table["se"], 0.1 * table["estimate"])


@pytest.mark.parametrize(
    "values",
    [
        {"measure": "mean"},
        {"variable": "hours"},
        {"minimum_age": 15},
        {"status": {"employed": 1, "inactive": "01"}},
        {"calibration": {}},
    ],
)
def test_contradictory_keys_are_refused(values):
    with pytest.raises(ValidationError):
        MicrodataSpec(**values)


def test_the_case_of_column_names_does_not_matter(simulated):
    shouted = simulated.table.rename(columns=str.upper)
    pd.testing.assert_frame_equal(
        tabulate_source(shouted, MicrodataSpec()), tabulate_source(simulated.table, MicrodataSpec())
    )


def test_region_and_panel_are_found_under_usual_names_that_serve_no_other_key(simulated):
    renamed = simulated.table.rename(columns={"region": "Province", "panel": "wave"})
    expected = tabulate_source(simulated.table, MicrodataSpec())
    pd.testing.assert_frame_equal(tabulate_source(renamed, MicrodataSpec()), expected)
    national = read_microdata(renamed, MicrodataSpec(strata="Province")).persons
    assert "region" not in national and national["panel"].nunique() == 8
