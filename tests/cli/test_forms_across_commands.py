"""Each command gets the same table from every form of its file, and so writes the same results.

All the data are made up.
"""

import gzip
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import typer

from lfs_ssm.cli.app import build_app, run
from lfs_ssm.io.estimates import inspection, surveys
from lfs_ssm.io.parsing import tables
from lfs_ssm.production.release import Vintage
from tests.io.forms import (
    FORMS,
    REGIONS,
    SURVEY_FORMS,
    csv_text,
    grouped,
    made_up_survey,
    save,
    with_numbers,
    with_periods,
)

SURVEY = made_up_survey(pd.period_range("2019Q1", periods=17, freq="Q"))
PAST, LATEST = SURVEY[SURVEY["period"] < "2023"], SURVEY[SURVEY["period"] > "2023"]
MODEL = ["--rotation", "3", "--no-report"]


def persons():
    random = np.random.default_rng(0)
    rows = [
        (
            str(pd.Period("2023Q1") + entry + panel),
            REGIONS[person % 3],
            panel + 1,
            1000 * (entry + 3) + person,
        )
        + (
            round(50.5 + person, 1),
            "unemployed" if random.random() < 0.1 + 0.7 * (person % 4 == 0) else "employed",
        )
        for entry in range(-2, 3)
        for person in range(60)
        for panel in range(3)
        if 0 <= entry + panel < 3
    ]
    return pd.DataFrame(rows, columns=["period", "region", "panel", "person", "weight", "status"])


AREAS = SURVEY[:12].assign(period="2019Q1", region=[*REGIONS, *"ABCDEFGHI"]).drop(columns="panel")
COMMANDS = {
    "fit": (PAST, MODEL),
    "update": (LATEST, ["--no-report"]),
    "batch": (PAST[PAST["region"] == "NA"].assign(Sex="F"), ["--by", "sex", "--workers", "1", *MODEL]),
    "composite": (SURVEY, ["--rotation", "3", "--rho", "0.5"]),
    "small-area": (AREAS, ["--formula", "estimate ~ labour_force", "--no-report"]),
    "tabulate": (persons(), ["--rotation", "3"]),
    "flows": (persons(), ["--starts", "1"]),
    "allocate": (AREAS.assign(estimate_variance=2), ["--variables", "estimate", "--cv", "0.2"]),
}


def everything_at_once(frame, folder):
    dated = with_periods(with_numbers(frame, grouped(".", ",")), lambda period: f"{period.end_time:%d/%m/%Y}")
    if frame["period"].nunique() == 1:
        dated["period"] = frame["period"].str.replace("Q", " T")
    table = csv_text(dated.rename(columns=lambda name: f" {name.title()} "), sep=";")
    text = f"Table 1\n\n{table}\nSource: made up\n".replace("\n", "\r\n")
    return save(folder, gzip.compress(text.encode("utf-16")), "data.csv.gz")


def results(cli, command, write, fitted, folder):
    frame, options = COMMANDS[command]
    out = folder / "out"
    folder.mkdir()
    if command == "update":
        shutil.copytree(fitted, out)
        done = cli("update", out, write(frame, folder), *options)
    else:
        done = cli(command, write(frame, folder), *options, "--out", out)
    assert done.code == 0, done.err
    written = {
        str(path.relative_to(out)): pd.read_csv(
            path, keep_default_na=False, na_values=[""], dtype={"region": str}
        )
        for path in out.rglob("*.csv")
    }
    if command == "allocate":
        # It hands back the columns that it does not use as they were typed.
        written["sample.csv"] = written["sample.csv"][["region", "estimate", "probability", "selected"]]
    return {
        name: table.drop(columns=["seconds", "notices"], errors="ignore") for name, table in written.items()
    }


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    assert run(["fit", str(FORMS["clean"](PAST, folder)), *MODEL, "--out", str(folder / "out")]) == 0
    return folder / "out"


@pytest.mark.parametrize("command", COMMANDS)
def test_many_forms_at_once_change_no_result(cli, command, fitted, tmp_path):
    expected = results(cli, command, FORMS["clean"], fitted, tmp_path / "clean")
    found = results(cli, command, everything_at_once, fitted, tmp_path / "other")
    assert expected and found.keys() == expected.keys()
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, check_dtype=False, obj=name)


SHORT = SURVEY[SURVEY["period"].between("2019Q4", "2020Q3")]
FEW_PERSONS = persons()[::15]
FEW_AREAS = AREAS.assign(period=SHORT["period"].unique().repeat(3), size=np.arange(12) / 8)
RECORDS = ["period", "region", "panel", "person", "weight", "status"]
# A command's arguments after its file, the table in that file, and the columns that it uses.
READINGS = {
    "check": (["--rotation", "3"], SHORT, SHORT.columns),
    "init": (["--rotation", "3"], SHORT, SHORT.columns),
    "fit": (MODEL, SHORT, SHORT.columns),
    "update": ([], SHORT, SHORT.columns),
    "batch": (["--by", "region", "--workers", "1", *MODEL], SHORT, SHORT.columns),
    "composite": (["--rotation", "3"], SHORT, SHORT.columns),
    "compare": (["--rotation", "3"], SHORT, SHORT.columns),
    "tabulate": (["--rotation", "3"], FEW_PERSONS, RECORDS),
    "flows": ([], FEW_PERSONS, ["period", "person", "weight", "status"]),
    "small-area": (["--formula", "estimate ~ size"], FEW_AREAS, ["region", "estimate", "se", "size"]),
    "allocate": ([*COMMANDS["allocate"][1], "--domains", "region"], FEW_AREAS, ["region", "estimate"]),
}

# `batch --by region` needs a column of that name.
NO_REGION_COLUMN = ("synonyms", "merged_header", "wide_by_region", "wide_by_two")


class HasRead(BaseException):
    """Stops a command once it has its table, past any handler of errors."""


@pytest.fixture(scope="module")
def program():
    return typer.main.get_command(build_app())


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Each form of each table is written once, and read once in each way that a command asks for."""
    paths = {}

    def path_of(name, frame):
        if (name, id(frame)) not in paths:
            paths[name, id(frame)] = (FORMS | SURVEY_FORMS)[name](frame, tmp_path_factory.mktemp("form"))
        return paths[name, id(frame)]

    return SimpleNamespace(path_of=path_of, read={})


@pytest.mark.parametrize("command", READINGS)
def test_a_command_gets_the_same_table_from_every_form(
    command, program, files, fitted, tmp_path, monkeypatch
):
    options, frame, columns = READINGS[command]

    def stopping(read):
        def read_and_stop(source, *arguments):
            content = source.to_csv(index=False) if isinstance(source, pd.DataFrame) else source
            asked = repr(
                [content, *(getattr(argument, "options", argument) for argument in arguments if argument)]
            )
            if asked not in files.read:
                result = read(source, *arguments)
                files.read[asked] = result if isinstance(result, pd.DataFrame) else result.table
            raise HasRead(files.read[asked])

        return read_and_stop

    for module, name in ((surveys, "survey_from"), (inspection, "survey_from"), (tables, "table_from")):
        monkeypatch.setattr(module, name, stopping(getattr(module, name)))

    def stop_at_records(parts, *_, **__):
        raise HasRead(pd.concat(records for records, _ in parts))

    monkeypatch.setattr("lfs_ssm.production.microdata.records.tabulate_parts", stop_at_records)

    # The fitted folder does not change, so once is enough to load it.
    def load_once(*place, load=Vintage.load):
        vintage = load(*place)
        monkeypatch.setattr(Vintage, "load", lambda *_: vintage)
        return vintage

    monkeypatch.setattr(Vintage, "load", load_once)

    def table_from(name):
        path = files.path_of(name, frame)
        out = ["--out", tmp_path / ("model.toml" if command == "init" else name)]
        arguments = {"update": [fitted, path], "check": [path]}.get(command, [path, *out])
        with pytest.raises(HasRead) as stop:
            program.main([command, *map(str, arguments), *options], standalone_mode=False)
        return stop.value.args[0].rename(columns=str.lower)[list(columns)].to_numpy().ravel().tolist()

    expected = [
        pytest.approx(cell, rel=1e-12) if isinstance(cell, float) else cell for cell in table_from("clean")
    ]
    assert len(expected) >= len(frame)
    for name in [*FORMS, *(SURVEY_FORMS if frame is SHORT else ())]:
        if not (command == "batch" and name in NO_REGION_COLUMN):
            assert table_from(name) == expected, name


DIRECT = SHORT[SHORT["panel"] == 1]
PAIRS = FEW_AREAS.assign(**{"from": FEW_AREAS["region"], "to": FEW_AREAS["region"][::-1].to_numpy()})
AREA_MODEL = ["small-area", "areas.csv", "--formula", "estimate ~ size"]
# The command or the model file's entry that names a side file, the table in it, and the columns that are used.
SIDE_FILES = {
    "regressors": (
        'components = [{ type = "trend" }, { type = "regressors", data = "FILE" }]',
        DIRECT,
        ["labour_force"],
    ),
    "benchmark": ('benchmark = { data = "FILE" }', DIRECT, ["estimate", "se"]),
    "errors": ('errors = { data = "FILE" }', DIRECT, ["se"]),
    "population": ([*AREA_MODEL, "--method", "unit", "--population"], FEW_AREAS, ["size"]),
    "neighbours": ([*AREA_MODEL, "--neighbours"], PAIRS, ["from", "to"]),
    "totals": ([*AREA_MODEL, "--benchmark"], DIRECT, ["estimate", "se"]),
}


@pytest.mark.parametrize("side", SIDE_FILES)
def test_a_side_file_gives_the_same_table_in_every_form(side, program, files, tmp_path, monkeypatch):
    naming, frame, columns = SIDE_FILES[side]
    monkeypatch.chdir(tmp_path)
    save(tmp_path, csv_text(FEW_AREAS), "areas.csv")

    def read_and_stop(source, *arguments, read=tables.table_from):
        asked = repr([source, *arguments[:-1]])
        if asked not in files.read:
            files.read[asked] = read(source, *arguments)
        if source.name == "areas.csv":
            return files.read[asked].copy()
        raise HasRead(files.read[asked])

    monkeypatch.setattr(tables, "table_from", read_and_stop)

    def table_from(name):
        path = files.path_of(name, frame)
        arguments = [*naming, str(path)]
        if isinstance(naming, str):
            save(
                tmp_path,
                f'data = "areas.csv"\n[model]\n{naming.replace("FILE", path.as_posix())}\n',
                "model.toml",
            )
            arguments = ["fit", "model.toml"]
        with pytest.raises(HasRead) as stop:
            program.main([*arguments, "--out", "out"], standalone_mode=False)
        keys = ["period", "region"] if isinstance(naming, str) else ["region"] * (side != "neighbours")
        return stop.value.args[0].rename(columns=str.lower)[[*keys, *columns]].to_numpy().ravel().tolist()

    expected = [
        pytest.approx(cell, rel=1e-12) if isinstance(cell, float) else cell for cell in table_from("clean")
    ]
    assert len(expected) >= len(frame)
    # A regressor keeps the name that its file gives it.
    for name in [name for name in FORMS if (side, name) != ("regressors", "synonyms")]:
        assert table_from(name) == expected, name


def test_series_lists_the_same_from_every_form(files):
    for name in [*FORMS, *SURVEY_FORMS]:
        listed = inspection.list_series(files.path_of(name, SHORT))
        assert (sorted(listed.iloc[:, 0]), set(listed["values"])) == (sorted(REGIONS), {12}), name
