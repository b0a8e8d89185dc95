"""Records in many files give what one table of them gives."""

import weakref

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.production.microdata import MicrodataSpec, read_microdata, tabulate_source
from lfs_ssm.production.microdata.columns import ColumnReader
from lfs_ssm.simulate import simulate_persons

SPEC = MicrodataSpec(cluster="dwelling", person=["dwelling", "person"])


@pytest.fixture(scope="module")
def persons():
    table = simulate_persons(regions=2, periods=5, dwellings=30, rotation=3).table
    return table.assign(region=table["region"].map({"Region A": "01", "Region B": "02"}))


@pytest.fixture(scope="module")
def expected(persons):
    return read_microdata(persons, SPEC, rotation=3).tabulate()


def write(parts, folder, names="edcbafghij"):
    for name, part in zip(names, parts, strict=False):
        part.to_csv(folder / f"{name}.csv", index=False)
    return folder


def months(persons):
    return [part for _, part in persons.groupby("period")]


CUTS = {
    "by month": months,
    "by region": lambda persons: [part for _, part in persons.groupby("region")],
    "by both": lambda persons: [part for _, part in persons.groupby(["region", "period"])],
    "latest first": lambda persons: [
        part[::-1] for _, part in persons.groupby(persons["period"].dt.month % 2)
    ],
}


@pytest.mark.parametrize("cut", CUTS)
def test_it_does_not_matter_how_the_records_are_cut_into_files(persons, expected, tmp_path, cut):
    found = read_microdata(write(CUTS[cut](persons), tmp_path), SPEC, rotation=3).tabulate()
    for name in ("table", "direct", "correlation"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), atol=1e-12)


def test_types_padding_names_and_spare_columns_may_differ_between_files(persons, expected, tmp_path):
    parts = months(persons)
    parts[0].assign(dwelling=parts[0]["dwelling"].astype(str).str.zfill(9)).to_csv(
        tmp_path / "a.csv", index=False
    )
    parts[1].astype({"dwelling": float, "region": int, "period": str}).to_parquet(tmp_path / "b.parquet")
    parts[2].rename(columns=str.upper).assign(spare="x").to_csv(
        tmp_path / "c.txt", sep=";", decimal=",", index=False
    )
    parts[3].rename(columns={"weight": "w"}).astype({"dwelling": float, "panel": float}).to_csv(
        tmp_path / "d.csv.gz", index=False
    )
    parts[4].drop(columns=["period", "sex"]).to_csv(tmp_path / "lfs_2020-05.csv", index=False)
    (tmp_path / "README.txt").write_text("Simulated records")
    spec = MicrodataSpec(cluster="dwelling", person=["dwelling", "person"], weight=["weight", "w"])
    records = read_microdata(tmp_path, spec, rotation=3)
    pd.testing.assert_frame_equal(records.tabulate().direct, expected.direct)
    both = parts[1].merge(parts[0], on=["dwelling", "person"])
    assert records.links.iloc[0].tolist()[1:3] == [(parts[1]["panel"] > 1).sum(), len(both)]


@pytest.mark.parametrize(("labelled", "names"), [(0, ["North", "South"]), (1, ["1", "2"])])
def test_a_region_is_one_whether_a_file_has_its_label_or_its_code(persons, tmp_path, labelled, names):
    parts = [part.astype({"region": int, "period": str}) for part in months(persons)[:2]]
    parts[1 - labelled].to_csv(tmp_path / "a.csv", index=False)
    labels = {"region": {1: "North", 2: "South"}}
    parts[labelled].to_stata(tmp_path / "b.dta", write_index=False, value_labels=labels)
    assert tabulate_source(tmp_path, SPEC)["region"].unique().tolist() == names


def test_totals_match_codes_however_each_file_pads_them(persons, tmp_path):
    parts = months(persons)[:2]
    write(
        [parts[0].astype({"region": int}), parts[1].assign(sex="0" + parts[1]["sex"].astype(str))], tmp_path
    )
    (tmp_path / "totals.csv").write_text("region,sex,total\n01,1,2e5\n01,2,3e5\n02,1,4e5\n02,2,5e5\n")
    spec = MicrodataSpec(measure="employment_rate", calibration={"totals": "totals.csv"})
    direct = read_microdata(tmp_path, spec).tabulate().direct
    assert direct["region"].tolist() == ["01", "02", "Total"] * 2
    np.testing.assert_allclose(direct["labour_force"], [5e5, 9e5, 14e5] * 2)


def test_the_column_region_serves_even_when_another_key_has_a_name_like_it(persons):
    records = persons.assign(area=persons["region"], wave=persons["panel"])
    table = tabulate_source(records, MicrodataSpec(strata=["area", "wave"]))
    assert (table["region"].nunique(), table["panel"].nunique()) == (2, 3)


def test_a_chain_needs_no_regions(persons):
    spec = MicrodataSpec(strata="province", bootstrap=3)
    records = read_microdata(persons.rename(columns={"region": "province"}), spec, rotation=3)
    assert len(records.modified_regression().table) == 5


def test_file_names_that_mislead_do_no_harm(persons, expected, tmp_path):
    write(months(persons), tmp_path, ["202001", "202005", "202004", "202003", "202002"])
    pd.testing.assert_frame_equal(tabulate_source(tmp_path, SPEC, rotation=3), expected.table)


def test_only_the_needed_columns_of_a_few_files_are_held_at_once(persons, tmp_path, monkeypatch):
    read, frames, alive = ColumnReader.read, [], []

    def watched(*arguments, **options):
        frame = read(*arguments, **options)
        assert "age_group" not in frame
        if len(frame.columns) > 1:
            frames.append(weakref.ref(frame["weight"].to_numpy().base))
            alive.append(sum(earlier() is not None for earlier in frames))
        return frame

    monkeypatch.setattr(ColumnReader, "read", watched)
    tabulate_source(write(months(persons), tmp_path), SPEC, rotation=3)
    assert len(alive) == 5 and max(alive) <= 3


@pytest.mark.parametrize("measure", ["unemployment_rate", "employed"])
@pytest.mark.parametrize(
    "design", [{"cluster": "age_group"}, {"strata": "sex"}, {"strata": "dwelling"}, {"cluster": ()}]
)
def test_the_quick_variances_are_those_of_the_full_tabulation(persons, measure, design):
    records = read_microdata(persons, MicrodataSpec(measure=measure, person=(), **design))
    pd.testing.assert_frame_equal(records.panel_estimates(), records.tabulate().table, rtol=1e-9)


def test_a_period_is_selected_across_files(persons, expected, cli, tmp_path):
    done = cli(
        "tabulate", write(months(persons), tmp_path), "--select", "period>=2020-04", "--out", tmp_path / "out"
    )
    assert done.code == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out/panels.csv")["estimate"], expected.table["estimate"][18:]
    )


@pytest.mark.parametrize(
    ("spoil", "spec", "message"),
    [
        (lambda part: part.assign(weight=-part["weight"]), SPEC, r"z.csv, row 2: weight is negative"),
        (lambda part: part.drop(columns="weight"), SPEC, r"z.csv: there is no column 'weight'.*other_names"),
        (
            lambda part: part.drop(columns="region"),
            SPEC,
            r"z.csv: only some of the files have a column for region",
        ),
        (lambda part: part.assign(period="2020Q3"), SPEC, r"z.csv has another frequency"),
        (
            lambda part: part.assign(period="2020-01"),
            SPEC,
            r"z.csv, row \d+: duplicate person.* at row \d+ of e.csv",
        ),
        (
            lambda part: part.assign(period="2020-01"),
            MicrodataSpec(person=()),
            r"z.csv, row 2: the same period.* of e.csv",
        ),
        (
            lambda part: part.assign(region=np.where(part["sex"] == 1, "1", "01")),
            SPEC,
            "differ only in padding",
        ),
        (lambda part: part[:0], SPEC, "z.csv"),
    ],
)
def test_a_fault_is_named_with_its_file(persons, tmp_path, spoil, spec, message):
    first, second, third = months(persons)[:3]
    write([first, second, spoil(second.assign(period="2020-03"))], tmp_path, "edz")
    with pytest.raises(InputError, match=message):
        tabulate_source(tmp_path, spec, rotation=3)


def test_a_notice_that_every_file_causes_is_given_once(persons, tmp_path):
    write(months(persons.rename(columns={"region": "province"})), tmp_path)
    with collect_notices(quiet=True) as notices:
        tabulate_source(tmp_path, SPEC, rotation=3)
    assert [notice for notice in notices if "province" in notice] == [
        "e.csv and 4 more files: detected 'province' as region."
    ]


@pytest.mark.parametrize("rotation", ["2-2-2", 3])
def test_interview_numbers_are_found_from_the_periods_in_which_a_dwelling_appears(rotation):
    persons = simulate_persons(
        regions=1, periods=13, dwellings=40, rotation=rotation, start="2020Q1", response=1
    ).table
    spec = MicrodataSpec(interviews_of="dwelling")
    found = read_microdata(persons.drop(columns="panel"), spec, rotation=rotation).persons
    assert found["panel"].tolist() == persons["panel"].tolist()


def test_argentine_interview_numbers_agree_with_the_prepared_ones(shared):
    columns = ["period", "dwelling", "panel", "weight", "status"]
    persons = pd.read_parquet(shared / "data/argentina/persons.parquet", columns=columns)
    persons = persons.drop_duplicates(["period", "dwelling"]).assign(status="employed")
    found = read_microdata(
        persons.drop(columns="panel"), MicrodataSpec(interviews_of="dwelling"), rotation="2-2-2"
    )
    agreement = (found.persons["panel"] == persons["panel"]).mean()
    assert agreement > 0.9, agreement


def test_the_cps_files_give_the_prepared_panel_estimates(shared):
    folder = shared / "data/us_cps"
    spec = MicrodataSpec(
        period=["HRYEAR4", "HRMONTH"],
        frequency="monthly",
        region="GESTFIPS",
        panel="HRMIS",
        weight="PWSSWGT",
        implied_decimals={"PWSSWGT": 4},
        cluster="HOUSEHOLD",
        status={"column": "PEMLR", "employed": [1, 2], "unemployed": [3, 4], "inactive": [5, 6, 7]},
    )
    found = tabulate_source(folder / "months/cps20050[1-3].parquet", spec, rotation="us-cps")
    states = pd.read_csv(folder / "states.csv", dtype=str).set_index("fips")["state"]
    found = found.assign(period=found["period"].astype(str), region=found["region"].map(states))
    both = found.merge(pd.read_csv(folder / "panels.csv"), on=["period", "region", "panel"])
    assert len(both) == 3 * 21 * 8
    # The files' weights are rounded to whole persons, and those behind panels.csv were not.
    np.testing.assert_allclose(both["estimate_x"], both["estimate_y"], atol=0.01)
    np.testing.assert_allclose(both["labour_force_x"], both["labour_force_y"], rtol=2e-3)
