"""The national model files, switched on, with made-up records in the agencies' own forms."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CASES = Path(__file__).with_name("cases")
MODELS = Path(__file__).parents[3] / "models"


@pytest.fixture
def run(cli, tmp_path):
    def call(*data, country="us-cps", command=("tabulate",), table="direct", edit=str):
        text = (MODELS / f"{country}.toml").read_text("utf-8")
        (tmp_path / "model.toml").write_text(edit(re.sub(r"^#(?=\S)", "", text, flags=re.M)), "utf-8")
        files = [word for name in data for word in ("--data", CASES / name)]
        result = cli(command[0], tmp_path / "model.toml", *files, *command[1:], "--out", tmp_path / "out")
        if result.code == 0:
            result.table = pd.read_csv(tmp_path / "out" / f"{table}.csv", dtype={"region": str})
        return result

    return call


def by_hand(name, status="PEMLR", weight="PWSSWGT", unemployed=(3, 4), active=(1, 2, 3, 4), **reading):
    rows = (pd.read_stata if name.endswith("dta") else pd.read_csv)(CASES / name, **reading)
    weights = rows[weight].astype(float)
    return 100 * weights[rows[status].isin(unemployed)].sum() / weights[rows[status].isin(active)].sum()


@pytest.mark.parametrize("data", ["months", "months/*20pub.csv"])
def test_a_folder_or_a_pattern_gives_its_months_in_order(run, data):
    total = run(data).table.query("region == 'Total'")
    assert total["period"].tolist() == ["2020-01", "2020-02", "2020-03"]
    np.testing.assert_allclose(
        total["estimate"], [by_hand(f"months/{m}20pub.csv") for m in ("jan", "feb", "mar")]
    )


@pytest.mark.parametrize(
    "data",
    [
        ("months/feb20pub.csv", "months/jan20pub.csv"),
        ("plain_jan_feb.csv",),
        ("stacked_mixed_ids.csv",),
        ("stacked_mixed_states.csv",),
        ("cps_labelled.dta", "months/feb20pub.csv"),
        ("implied_decimals.csv", "months/feb20pub.csv"),
        ("peage.csv", "months/feb20pub.csv"),
    ],
)
def test_january_links_to_february_in_every_form(run, data, tmp_path):
    table = run(*data).table
    assert table["region"].nunique() == 3
    np.testing.assert_allclose(table[["change", "change_se"]].iloc[-1], [4.059, 3.253], atol=5e-4)
    assert pd.read_csv(tmp_path / "out" / "links.csv")["link_rate"].tolist() == [1.0]


def test_a_pattern_that_the_shell_has_expanded_is_read_whole(run):
    result = run("months/jan20pub.csv", command=("tabulate", CASES / "months/feb20pub.csv"))
    assert result.table["period"].unique().tolist() == ["2020-01", "2020-02"]


def test_fixed_width_records_are_read_by_the_layout(run):
    lines = (CASES / "jan20pub.dat").read_text().splitlines()
    expected = sum(int(line[612:622]) for line in lines if int(line[179:181]) in (3, 4)) / 1e4
    found = run("jan20pub.dat", command=("tabulate", "--measure", "unemployed")).table
    assert expected > 0 and found["estimate"].iloc[-1] == pytest.approx(expected)
    bare = run("jan20pub.dat", edit=lambda text: text.partition("[microdata.layout]")[0])
    assert bare.code == 2 and "layout" in bare.err


@pytest.mark.parametrize("name", ["implied_decimals.csv", "months/jan20pub.csv"])
def test_decimals_are_implied_only_where_no_point_is_written(run, name):
    found = run(name, command=("tabulate", "--measure", "unemployed")).table
    assert round(found["estimate"].iloc[-1]) == 106_811


def test_a_weight_without_its_point_is_questioned(run):
    result = run("implied_decimals.csv", edit=lambda text: re.sub("implied_decimals.*", "", text))
    assert "implied_decimals = { PWSSWGT = N }" in result.err


@pytest.mark.parametrize(
    "codes", ["employed = 1, unemployed = 2", 'employed = "in employment", unemployed = "ILO unemployed"']
)
def test_codes_and_labels_both_match(run, codes):
    edit = lambda text: text.replace("employed = 1, unemployed = 2", codes)  # noqa: E731
    table = run("uk_labelled.dta", country="uk", edit=edit).table
    assert table["region"].tolist() == ["London", "North East", "Total"]
    expected = by_hand("uk_labelled.dta", "ILODEFR", "PWT22", [2], [1, 2], convert_categoricals=False)
    assert table["estimate"].iloc[-1] == pytest.approx(expected)


def test_canadas_public_file_gives_direct_estimates(run):
    table = run("pub0124.csv", country="canada", table="panels").table
    assert "panel" not in table
    rate = np.average(table["estimate"], weights=table["labour_force"])
    assert rate == pytest.approx(by_hand("pub0124.csv", "LFSSTAT", "FINALWT", [3], [1, 2, 3]))


def test_one_argentine_quarter_gives_direct_estimates_and_says_why(run):
    result = run("eph.txt", country="argentina")
    assert "One period cannot tell a dwelling's interview number" in result.err
    expected = by_hand("eph.txt", "ESTADO", "PONDERA", [2], [1, 2], sep=";")
    assert result.table["estimate"].iloc[-1] == pytest.approx(expected)


def test_a_chain_goes_on_when_identifiers_lose_their_zeros(run):
    chain = ("composite", "--method", "mr", "--bootstrap", 10)
    found = []
    for march in ("mar_ids_padded.csv", "mar_ids_unpadded.csv"):
        assert run("padded_ids_jan_feb.csv", command=chain, table="composite").code == 0
        found.append(run(march, command=(*chain, "--resume"), table="composite").table)
    pd.testing.assert_frame_equal(*found)
    assert found[1].query("region == '1'")["estimate"].iloc[-1] == pytest.approx(27.804, abs=5e-4)


def test_a_chain_stops_when_half_of_its_links_are_lost(run):
    def as_typed(text):
        return text.replace("[microdata]\n", '[microdata]\nidentifiers = "as typed"\n')

    chain = {"command": ("composite", "--method", "mr", "--bootstrap", 10), "table": "composite"}
    files = "padded_ids_jan_feb.csv", "mar_ids_unpadded.csv"
    stopped = run(*files, edit=as_typed, **chain)
    assert stopped.code == 2 and re.search(
        r"2020-03: only \d+ of the \d+ people .* minimum_link_rate", stopped.err
    )
    lenient = run(
        *files,
        edit=lambda text: as_typed(text).replace("minimum_age", "minimum_link_rate = 0.2\nminimum_age"),
        **chain,
    )
    for warned in (lenient, run(*files, edit=as_typed)):
        assert (
            warned.code == 0
            and "Far fewer people are linked than the rotation implies in 2020-03" in warned.err
        )
