import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.production.model_files.model_file import read_model_file
from lfs_ssm.simulate.persons import simulate_persons
from lfs_ssm.survey import Rotation

MODELS = Path(__file__).parents[2] / "models"
NATIONAL = {
    "canada": (12, "6"),
    "us-cps": (12, "4-8-4"),
    "uk": (4, "5"),
    "netherlands": (12, "1-2(5)"),
    "australia": (12, "8"),
    "brazil": (4, "5"),
    "argentina": (4, "2-2-2"),
}


@pytest.fixture(scope="module")
def persons():
    return simulate_persons(regions=2, periods=4, dwellings=50, rotation=3).table


@pytest.fixture
def file(persons, tmp_path):
    persons.to_csv(tmp_path / "persons.csv", index=False)
    return tmp_path / "persons.csv"


def test_records_go_to_panels_and_then_to_the_blue(cli, file, tmp_path):
    assert cli("tabulate", file, "--out", tmp_path).code == 0
    done = cli("composite", tmp_path / "panels.csv", "--rotation", 3, "--rho", 0, "--out", tmp_path)
    panels, found = pd.read_csv(tmp_path / "panels.csv"), pd.read_csv(tmp_path / "composite.csv")
    precision = panels["se"] ** -2
    sums = (
        pd.DataFrame({"top": precision * panels["estimate"], "bottom": precision})
        .groupby([panels["period"], panels["region"]])
        .sum()
    )
    assert done.code == 0 and list(found.columns[:4]) == ["period", "region", "estimate", "se"]
    np.testing.assert_allclose(
        found[["estimate", "se"]], np.c_[sums["top"] / sums["bottom"], sums["bottom"] ** -0.5]
    )
    assert json.loads((tmp_path / "composite.json").read_text())["correlation"] == [1, 0, 0]


def test_modified_regression_resumes_from_its_folder(cli, persons, file, tmp_path):
    options = ["--method", "mr2", "--greg-share", 0.2, "--bootstrap", 5, "--out"]
    assert cli("composite", file, *options, tmp_path / "whole").code == 0
    persons[persons["period"] < "2020-04"].to_csv(file, index=False)
    assert cli("composite", file, *options, tmp_path / "steps").code == 0
    persons[persons["period"] == "2020-04"].to_csv(file, index=False)
    assert cli("composite", file, "--resume", *options, tmp_path / "steps").code == 0
    for name in ("composite.csv", "composite_weights/2020-02.csv", "composite_weights/2020-04.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / "steps" / name), pd.read_csv(tmp_path / "whole" / name)
        )
    again = cli("composite", file, "--resume", *options, tmp_path / "steps")
    assert again.code == 2 and "already reaches 2020-04" in again.err


def test_compare_writes_a_table_and_a_plot(cli, file, tmp_path):
    done = cli(
        "compare", file, "--persons", "--rotation", 3, "--method", "blue", "--method", "mr", "--out", tmp_path
    )
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert done.code == 0 and table["method"].tolist() == ["direct", "blue", "mr"] * 3
    assert (table.query("method != 'direct'")["change_se_ratio"] < 1).all()
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["composite", "--method", "mr1", "--rho", 0.5], "no use for --rho"),
        (["composite", "--resume"], "no use for --resume"),
        (["composite", "--rho", "high"], "not a number"),
        (["composite", "--method", "mr", "--resume"], "no stored state"),
        (["tabulate", "--measure", "mean"], "variable goes with"),
        (["tabulate", "--strata", "area"], "no column 'area'"),
        (["tabulate", "--rotation", 2], "persons.csv, row .*beyond the 2"),
        (["compare", "--persons", "--method", "x"], "no method 'x'"),
    ],
)
def test_bad_usage_writes_nothing(cli, file, tmp_path, arguments, message):
    done = cli(arguments[0], file, *arguments[1:], "--out", tmp_path / "out")
    assert done.code == 2 and re.search(message, done.err)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", NATIONAL)
def test_national_model_files_hold_with_their_examples_switched_on(name, tmp_path):
    frequency, pattern = NATIONAL[name]
    settings = read_model_file(MODELS / f"{name}.toml").settings
    assert str(Rotation.parse(settings.rotation, periods_per_year=frequency)) == pattern
    text = (MODELS / f"{name}.toml").read_text(encoding="utf-8")
    (tmp_path / "records.toml").write_text(
        re.sub(r"^#(?=\S)", "", text, flags=re.MULTILINE), encoding="utf-8"
    )
    public = name not in ("australia", "netherlands")
    assert bool(read_model_file(tmp_path / "records.toml").settings.microdata) == public
