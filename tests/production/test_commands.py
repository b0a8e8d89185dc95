"""`demo`, `fit` and `report` as a user runs them."""

import json
import subprocess
import sys

import pandas as pd
import pytest

from lfs_ssm.production import fit_release, open_vintage

FIGURES = (
    "direct direct_se estimate se trend trend_se seasonal seasonal_se adjusted adjusted_se change change_se"
)


def test_the_demo_makes_a_release_that_can_be_updated(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result, out = cli("demo"), tmp_path / "demo"
    assert result.code == 0 and "SIMULATED" in result.out
    assert "simulated" in (out / "report.html").read_text(encoding="utf-8").lower()
    summary = json.loads((out / "summary.json").read_text())
    assert summary["converged"] and summary["simulated"] and summary["loglik"] < 0
    for name in ("smoothed", "filtered"):
        table = pd.read_csv(out / f"{name}.csv")
        assert len(table) == 96 * 5 and {"period", "region", *FIGURES.split()} <= set(table)
    truth = pd.read_csv(out / "simulated/truth.csv").rename(columns={"estimate": "value"})
    both = pd.read_csv(out / "smoothed.csv").query("region != 'Total'").merge(truth, on=["period", "region"])
    assert (both["estimate"] - both["value"]).std() < 0.8 * (both["direct"] - both["value"]).std()
    suggested = result.out.partition("next month:")[2].splitlines()[0].split()[1:]
    following = cli(*suggested, "--no-report")
    assert following.code == 0 and "was removed" in following.err and not (out / "report.html").exists()


def test_the_demo_keeps_out_of_a_real_release(cli, folder, contents):
    before = contents(folder)
    assert cli("demo", "--out", folder).code == 2 and contents(folder) == before


def with_cell(table, column, value):
    table = table.astype({column: object})
    table.loc[7, column] = value
    return table


@pytest.mark.parametrize(
    ("alter", "message"),
    [
        (lambda t: pd.concat([t.iloc[:7], t.iloc[6:]]), "twice"),
        (lambda t: with_cell(t, "panel", 4), "outside the rotation"),
        (lambda t: with_cell(t, "se", -1), "negative"),
        (lambda t: with_cell(t, "estimate", "seven"), "not a number"),
        (lambda t: with_cell(t, "period", "2015-02"), "frequency"),
        (lambda t: with_cell(t, "region", "Total"), "aggregate"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_written(cli, save, history, tmp_path, alter, message):
    result = cli("fit", save(alter(history), "panels.csv"), "--rotation", 3, "--out", tmp_path / "out")
    assert result.code == 2 and "panels.csv, row 9" in result.err and message in result.err
    assert not (tmp_path / "out").exists()


def test_other_bad_input_writes_nothing_either(cli, save, history, tmp_path):
    data, out = save(history), tmp_path / "out"
    for arguments in (
        (save(history.iloc[:18], "short.csv"), "--out", out),
        (tmp_path / "absent.csv", "--out", out),
        (save("colour = 1", "m.toml"), "--out", out),
        (save("rotation = 3", "no_data.toml"), "--out", out),
        (data, "--data", data, "--out", out),
        (data, "--kind", "count", "--out", out),
        (data, "--rotation", "weekly", "--out", out),
        (data, "--out", data / "out"),
    ):
        result = cli("fit", *arguments)
        assert result.code == 2 and "Error: " in result.err and not out.exists(), arguments


def test_a_result_never_replaces_its_own_input(cli, save, history, tmp_path, contents):
    data = save(history, "published.csv")
    before = contents(tmp_path)
    assert cli("fit", data, "--rotation", 3, "--out", tmp_path).code == 2 and contents(tmp_path) == before


def test_the_same_input_gives_the_same_files(history, tmp_path, fitted, contents):
    fit_release(history, tmp_path, rotation=3, report=False)
    assert contents(tmp_path, store=False) == contents(fitted, store=False)


def test_separate_and_unbenchmarked_regions_are_fitted_as_if_alone(cli, save, history, tmp_path):
    flags = ("--rotation", 3, "--separate", "--no-benchmark", "--no-report")
    assert cli("fit", save(history), "--out", tmp_path / "all", *flags).code == 0
    assert cli("fit", save(history), "--out", tmp_path / "one", "--select", "region=NA", *flags).code == 0
    among, alone = (open_vintage(tmp_path / name).table.query("region == 'NA'") for name in ("all", "one"))
    assert among["estimate"].to_numpy() == pytest.approx(alone["estimate"].to_numpy(), abs=1e-3)


def test_a_fit_that_does_not_converge_says_so(cli, save, history, tmp_path, monkeypatch):
    from lfs_ssm.structural import Fit

    summary = Fit.summary
    monkeypatch.setattr(Fit, "summary", lambda fit: summary(fit) | {"converged": False})
    result = cli("fit", save(history), "--rotation", 3, "--out", tmp_path / "out", "--no-report")
    assert "did NOT converge" in result.out
    assert json.loads((tmp_path / "out/summary.json").read_text())["converged"] is False


def test_odd_names_stay_text_everywhere(cli, save, simulate, tmp_path):
    names, out = ("<b>x</b>", '$a_1$, "[/q]"', "=1+1"), tmp_path / "out"
    result = cli("fit", save(simulate(regions=names)), "--rotation", 3, "--out", out)
    assert result.code == 0 and result.err.count("as a formula") == 1
    assert all(name in result.out for name in names)
    assert set(pd.read_csv(out / "smoothed.csv")["region"]) == {*names, "Total"}
    assert set(open_vintage(out).fit.survey.regions) == set(names)
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<b>x</b>" not in page and "&lt;b&gt;x&lt;/b&gt;" in page


def test_report_repairs_the_folder_and_shows_any_vintage(cli, folder, save, quarter, contents):
    cli("update", folder, save(quarter(1)), "--no-report")
    before = contents(folder)
    (folder / "smoothed.csv").write_text("edited")
    assert cli("report", folder).code == 0
    after = contents(folder)
    assert b"2021Q1" in after.pop("report.html") and after == before
    assert cli("report", folder, "--vintage", 1).code == 0
    assert (folder / "report-1.html").read_bytes() != (folder / "report.html").read_bytes()
    assert cli("report", folder, "--out", folder / "vintages.sqlite").code == 2


@pytest.mark.parametrize(
    ("command", "unwanted"),
    [("--help", "numpy pandas pydantic"), ("update", "matplotlib statsmodels scipy.stats jinja2")],
)
def test_start_up_loads_nothing_that_it_does_not_need(folder, save, quarter, command, unwanted):
    arguments = (
        [command] if command == "--help" else [command, str(folder), str(save(quarter(1))), "--no-report"]
    )
    script = (
        f"import sys; from lfs_ssm.cli.app import run; assert run({arguments!r}) == 0; "
        f"print('loaded', [name for name in {unwanted.split()} if name in sys.modules])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("loaded []\n")


def test_a_page_written_again_is_the_same_with_its_title_unit_and_notices(cli, save, history, tmp_path):
    out, options = tmp_path / "out", ("--rotation", 3, "--title", "Jobless", "--unit", "%")
    assert cli("fit", save(history.assign(note="x")), "--out", out, *options).code == 0
    page = out / "report.html"
    first = page.read_text(encoding="utf-8")
    assert "<h1>Jobless</h1>" in first and "</strong>%" in first and "not used" in first
    page.write_text(first[:500], encoding="utf-8")
    assert cli("update", out, save(history)).code == 0 and page.read_text(encoding="utf-8") == first
    page.write_text("<html>edited</html>")
    assert cli("forecast", out, "--steps", 4).code == 0 and page.read_text(encoding="utf-8") == first


def test_a_wild_panel_is_said_to_move_the_benchmark(cli, save, history, tmp_path):
    table = history.copy()
    table.loc[table.index[-1], "estimate"] *= 10
    command = ("fit", save(table), "--rotation", 3, "--no-report", "--out")
    benchmarked, free = cli(*command, tmp_path / "a").out, cli(*command, tmp_path / "b", "--no-benchmark").out
    assert "was down-weighted" in benchmarked and "in full in the benchmark" in benchmarked
    assert (
        "was down-weighted" in free
        and "benchmark" not in free.partition("Needs attention")[2].split("Stored")[0]
    )


def test_no_change_gets_a_star_without_sampling_errors(history, tmp_path):
    table = history[history["panel"] == 1][["period", "region", "estimate"]]
    table = table.assign(estimate=table["estimate"] + 9 * (table["period"] == table["period"].max()))
    assert "*" not in repr(fit_release(table, tmp_path, report=False))


def test_a_read_only_folder_is_refused_before_the_fit(cli, save, history, tmp_path, monkeypatch):
    monkeypatch.setattr("os.access", lambda path, mode, **options: path != tmp_path)
    result = cli("fit", save(history), "--out", tmp_path / "new" / "out")
    assert result.code == 1 and f"{tmp_path} is read-only" in result.err and "Estimating" not in result.err


def test_a_batch_folder_is_not_taken_for_a_release(cli, save, history, tmp_path):
    data = save(history)
    save("{}", "all/batch.json")
    for command in (("fit", data, "--out", tmp_path / "all"), ("update", tmp_path / "all", data)):
        result = cli(*command)
        assert result.code == 2 and "holds a batch" in result.err
    assert [path.name for path in (tmp_path / "all").iterdir()] == ["batch.json"]


def test_the_scale_comes_from_the_option_or_else_the_model_file(cli, history, save, tmp_path):
    data = save(history.query("region == '01'").assign(sex="F"))
    model = save(f'data = "{data.name}"\nrotation = 3\n[model]\nscale = "multiplicative"', "m.toml")
    assert cli("fit", model, "--no-report", "--out", tmp_path / "one").code == 0
    assert open_vintage(tmp_path / "one").summary["scale"] == "multiplicative"
    batch = "batch", model, "--by", "sex", "--workers", 1, "--no-report", "--out", tmp_path / "all"
    assert cli(*batch, "--scale", "additive").code == 0
    assert open_vintage(tmp_path / "all/sex=F").summary["scale"] == "additive"
    wrong = cli("fit", model, "--scale", "log", "--out", tmp_path / "none")
    assert wrong.code == 2 and "multiplicative" in wrong.err


def test_a_very_short_series_is_fitted_without_a_seasonal(cli, history, save, tmp_path):
    command = (
        "fit",
        save(history[history["period"] <= "2016Q2"]),
        "--rotation",
        3,
        "--no-report",
        "--out",
        tmp_path / "out",
    )
    assert cli(*command).code == 2
    assert cli(*command, "--no-seasonal").code == 0
    smoothed = pd.read_csv(tmp_path / "out/smoothed.csv")
    assert smoothed["adjusted"].tolist() == pytest.approx(smoothed["estimate"].tolist())
