"""Estimates in several files, and options that are given twice."""

import pandas as pd
import pytest

from lfs_ssm import InputError
from lfs_ssm.production import fit_batch, fit_release, open_vintage, read_model_file
from lfs_ssm.production.sources import data_files


@pytest.fixture
def years(history, save, tmp_path):
    for year, rows in history.groupby(history["period"].dt.year):
        save(rows.assign(sex="F"), f"years/{year}.csv")
    return tmp_path / "years"


@pytest.mark.parametrize(
    "data", ['"years"', '"years/20*.csv"', '["years/2020.csv", "years/201?.csv", "years/2015.csv"]']
)
def test_a_model_file_names_a_folder_a_pattern_or_a_list(years, fitted, save, data):
    survey = read_model_file(save(f"data = {data}\nrotation = 3", "m.toml")).read_survey()
    pd.testing.assert_frame_equal(survey.table, open_vintage(fitted).surveys[""].table)


def test_an_update_takes_several_files(folder, cli, save, quarter):
    done = cli(
        "update", folder, save(quarter(2), "b.csv"), "--data", save(quarter(1), "a.csv"), "--no-report"
    )
    assert done.code == 0 and open_vintage(folder).summary["last_period"] == "2021Q2"


def test_a_batch_is_split_across_files(years, fitted, tmp_path):
    batch = fit_batch(years / "*.csv", tmp_path / "all", by="sex", rotation=3, workers=1, report=False)
    assert batch.table["status"].tolist() == ["stored"]
    pd.testing.assert_frame_equal(open_vintage(tmp_path / "all/sex=F").table, open_vintage(fitted).table)


def test_files_that_overlap_or_differ_in_form_are_refused(years, history, save, tmp_path):
    save(history[-3:], "years/late.csv")
    with pytest.raises(InputError, match="2020.csv and late.csv both have period 2020Q4"):
        fit_release(years, tmp_path / "out", rotation=3)
    save(history.query("panel == 1")[-3:].drop(columns="panel"), "years/late.csv")
    with pytest.raises(InputError, match="Only one of 2015.csv and late.csv has a column for panel"):
        fit_release(years, tmp_path / "out", rotation=3)


def test_results_do_not_go_into_the_folder_of_data(years):
    with pytest.raises(InputError, match="would be read as data"):
        fit_release(years, years, rotation=3, report=False)


def test_nothing_to_read_is_an_error_and_brackets_in_a_name_are_no_pattern(tmp_path, save):
    for data, message in (
        (tmp_path, "no data files"),
        (tmp_path / "*.csv", "No file matches"),
        ([], "empty"),
    ):
        with pytest.raises(InputError, match=message):
            data_files(data)
    path = save("", "[old]/a[1].csv")
    assert data_files(path) == data_files(path.with_name("*.csv")) == [path]


@pytest.mark.parametrize("command", ["fit", "composite", "tabulate", "batch", "small-area", "flows", "init"])
def test_an_option_given_twice_is_never_ignored(command, cli):
    done = cli(command, "data.csv", "--out", "a", "--out=b")
    assert done.code == 2 and "--out is given twice, as 'a' and 'b'" in done.err
    assert "twice" not in cli(command, "data.csv", "--out", "a", "--out", "a").err
