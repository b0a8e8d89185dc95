import os
import sys

import pandas as pd
import pytest

from lfs_ssm.cli.reading import read_options
from lfs_ssm.io import ReadOptions
from tests.io.forms import FORMS, csv_text, made_up_survey, save

FRAME = made_up_survey()


def test_check_shows_how_a_file_was_read_and_saves_it_clean(cli, tmp_path):
    done = cli(
        "check",
        FORMS["thousands_points"](FRAME, tmp_path),
        "--rotation",
        "3",
        "--out",
        tmp_path / "clean.csv",
    )
    assert done.code == 0
    for text in (
        "semicolons",
        "decimal commas",
        "14 monthly, 2023-09 to 2024-10",
        "01, NA, Tri",
        "No problems",
    ):
        assert text in done.out
    assert (tmp_path / "clean.csv").read_text("utf-8") == csv_text(FRAME.astype({"labour_force": float}))


def test_check_lists_every_problem_and_writes_nothing(cli, tmp_path):
    path = save(tmp_path, csv_text(FRAME.assign(se=FRAME["se"].where(FRAME.index % 10 > 0, -1))))
    done = cli("check", path, "--out", tmp_path / "clean.csv")
    assert (done.code, done.out.count("cannot be negative"), list(tmp_path.iterdir())) == (2, 13, [path])
    assert "13 problems" in done.err


def test_check_reads_any_table_when_told(cli, tmp_path):
    path = save(tmp_path, "person;age\nA;30\n")
    assert "--any-table" in cli("check", path).err
    assert cli("check", path, "--any-table").code == 0


def test_series_lists_what_select_can_name(cli, tmp_path):
    path = save(tmp_path, "observation_date,CAUR,TXUR\n2024-01-01,5.1,.\n2024-02-01,5.2,4.1\n")
    lines = [line.split() for line in cli("series", path).out.splitlines()]
    assert lines[1:3] == [
        ["CAUR", "2024-01-01", "2024-02-01", "2"],
        ["TXUR", "2024-02-01", "2024-02-01", "1"],
    ]
    assert cli("check", path, "--select", "series=TXUR").code == 0


def test_excel_gathers_results_with_names_as_text(cli, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    save(tmp_path, "period,region,code,estimate\n2024-01,7,01,1.5\n2024-01,8,=A1,\n", "smoothed.csv")
    save(tmp_path, "step\n1\n", "forecast.csv")
    assert cli("excel", tmp_path).code == 0
    book = openpyxl.load_workbook(tmp_path / "results.xlsx")
    assert book.sheetnames == ["smoothed", "forecast"]
    assert list(book.active.values)[1:] == [("2024-01", "7", "01", 1.5), ("2024-01", "8", "=A1", None)]
    assert cli("excel", tmp_path / "nowhere").code == 2


def test_read_options_lie_over_a_model_files():
    base = ReadOptions(decimal=",", columns={"se": "error"}, select=["sex=F"])
    options = read_options(
        ["day-first=yes", "estimate=rate", "missing=-9", "first_interview.A=2024-01"], "2", base=base
    )
    assert options == ReadOptions(
        decimal=",",
        columns={"se": "error", "estimate": "rate"},
        select=["sex=F"],
        day_first=True,
        missing=["-9"],
        first_interview={"A": "2024-01"},
        sheet="2",
    )


@pytest.mark.parametrize(
    "item", ["decimal", "decimals=,", "decimal=;", "columns=x", "table=0", "separator=ab"]
)
def test_a_bad_read_option(cli, item, tmp_path):
    done = cli("check", FORMS["clean"](FRAME, tmp_path), "--read", item)
    assert (done.code, "--read" in done.err) == (2, True)


def test_an_option_given_twice_is_refused(cli, tmp_path):
    path = FORMS["clean"](FRAME, tmp_path)
    for twice in (["--read", "se=a", "--read", "columns.se=b"], ["--sheet", "1", "--read", "sheet=2"]):
        assert "given twice" in cli("check", path, *twice).err


def test_excel_keeps_codes_apart_that_are_the_same_number(cli, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    save(tmp_path, "class,estimate\n10.1,10.0\n10.10,1e-07\n", "figures.csv")
    assert cli("excel", tmp_path).code == 0
    rows = list(openpyxl.load_workbook(tmp_path / "results.xlsx").active.values)
    assert rows[1:] == [("10.1", 10), ("10.10", 1e-07)]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
@pytest.mark.parametrize("form", ["clean", "stata"])
def test_a_file_name_in_latin_1(form, cli, tmp_path):
    quarters = made_up_survey(pd.period_range("2019Q1", periods=12, freq="Q"))
    path = FORMS[form](quarters, tmp_path).rename(tmp_path / os.fsdecode("chômage".encode("latin-1")))
    assert cli("check", path).out.startswith("chômage\n")
    assert "chômage2 does not exist" in cli("check", f"{path}2").err
    assert cli("fit", path, "--no-report", "--out", tmp_path / "out").code == 0
