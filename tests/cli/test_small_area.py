from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lfs_ssm import small_area as sa
from lfs_ssm.simulate import atlantic_example
from lfs_ssm.simulate.areas import areas_example
from tests.estimators import inputs

EXAMPLE = Path(__file__).parents[2] / "data" / "areas_simulated.csv"
FORMULA = "estimate ~ claimants + graduates"


def test_the_simulated_areas_make_up_the_atlantic_provinces():
    areas, truth = areas_example(), atlantic_example().truth
    provinces = truth[truth["period"] == truth["period"].max()].set_index("region")["estimate"]
    for name, part in areas.groupby("province"):
        assert np.average(part["truth"], weights=part["labour_force"]) == pytest.approx(provinces[name])
    assert (areas["estimate"].isna() == (areas["n"] == 0)).all()


def test_names_are_kept_as_typed_and_escaped_in_the_report(cli, tmp_path):
    data = pd.read_csv(EXAMPLE)
    data.loc[:3, "region"] = ["01", "1", "NA", "<b>$x_$"]
    data.to_csv(tmp_path / "simulated.csv", index=False)
    run = cli(
        "small-area", tmp_path / "simulated.csv", "--formula", FORMULA, "--compare", "ml", "--out", tmp_path
    )
    assert run.code == 0, run.err
    written = pd.read_csv(
        tmp_path / "areas.csv", dtype={"region": str}, keep_default_na=False, na_values=[""]
    )
    assert list(written["region"]) == list(data["region"])
    columns = ["direct", "direct_se", "estimate", "se"]
    assert_allclose(written[columns], sa.fay_herriot(data, FORMULA).table[columns])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert all(
        words in page for words in ("&lt;b&gt;", "Simulated data", "Methods compared", "data:image/png")
    )


def test_benchmarking_to_a_release_leaves_its_report_alone(cli, tmp_path):
    data = pd.read_csv(EXAMPLE)
    totals = pd.DataFrame(
        {"period": "1989-12", "region": sorted(set(data["province"])), "estimate": [13, 17, 16, 15.5]}
    )
    totals.assign(se=0.4).to_csv(tmp_path / "smoothed.csv", index=False)
    (tmp_path / "report.html").write_text("the release")
    run = cli(
        "small-area",
        EXAMPLE,
        "--formula",
        FORMULA,
        "--benchmark",
        tmp_path,
        "--within",
        "province",
        "--out",
        tmp_path,
    )
    assert run.code == 0, run.err
    counts = (
        (pd.read_csv(tmp_path / "areas.csv")["estimate"] * data["labour_force"])
        .groupby(data["province"])
        .sum()
    )
    assert_allclose(counts / data.groupby("province")["labour_force"].sum(), totals["estimate"])
    assert (tmp_path / "report.html").read_text() == "the release"
    assert "Benchmarks" in (tmp_path / "area_report.html").read_text(encoding="utf-8")


def test_a_streamed_census_gives_what_a_whole_one_does(cli, tmp_path):
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"region": rng.choice(["01", "02", "03", "1"], 2000), "x": rng.normal(size=2000)})
    census.to_csv(tmp_path / "census.csv", index=False)
    census[:200].assign(y=rng.binomial(1, 0.3, 200)).to_csv(tmp_path / "sample.csv", index=False)
    census.to_parquet(tmp_path / "census.parquet")
    common = ["small-area", tmp_path / "sample.csv", "--formula", "y ~ x", "--no-report", "--out", tmp_path]
    tables = []
    for name, *more in (
        ["census.csv"],
        ["census.csv", "--chunk-rows", 300],
        ["census.parquet", "--chunk-rows", 300],
    ):
        options = ["--method", "logistic", "--replicates", 5, "--population", tmp_path / name, *more]
        assert cli(*common, *options).code == 0
        tables.append(pd.read_csv(tmp_path / "areas.csv"))
    for streamed in tables[1:]:
        pd.testing.assert_frame_equal(streamed, tables[0])
    assert cli(*common, "--method", "calibration", "--population", tmp_path / "census.csv").code == 0
    assert pd.read_csv(tmp_path / "area_weights.csv")["01"].sum() == pytest.approx(
        (census["region"] == "01").sum()
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--formula", "estimate ~ print(1)"], "cannot hold"),
        (["--formula", "estimate ~ claimant"], "areas_simulated.csv has no column 'claimant'"),
        (["--formula", FORMULA, "--within", "province"], "need --benchmark"),
        (["--formula", FORMULA, "--exposure", "n"], "no option exposure"),
        (["--formula", FORMULA, "--benchmark", "nowhere.csv"], "nowhere.csv"),
        (["--formula", FORMULA, "--method", "rao-yu", "--error-correlation", "0,5"], "decimal points"),
    ],
)
def test_bad_input_writes_nothing(cli, tmp_path, arguments, words):
    run = cli("small-area", EXAMPLE, *arguments, "--out", tmp_path / "out")
    assert (run.code, words in run.err) == (2, True), run.err
    assert not (tmp_path / "out").exists()


def test_an_input_called_areas_csv_is_not_overwritten(cli, tmp_path):
    (tmp_path / "areas.csv").write_bytes(EXAMPLE.read_bytes())
    assert cli("small-area", tmp_path / "areas.csv", "--formula", FORMULA, "--out", tmp_path).code == 2
    assert (tmp_path / "areas.csv").read_bytes() == EXAMPLE.read_bytes()


@pytest.mark.parametrize(("term", "warned"), [("kind", True), ("C(kind)", False)])
def test_codes_used_as_numbers_get_a_notice(cli, tmp_path, term, warned):
    pd.read_csv(EXAMPLE).assign(kind=["01", "02", "10"] * 40).to_csv(tmp_path / "data.csv", index=False)
    options = ["--formula", f"estimate ~ {term}", "--method", "REML", "--no-report", "--out", tmp_path]
    run = cli("small-area", tmp_path / "data.csv", *options)
    assert run.code == 0 and ("write C(kind)" in run.err) == warned


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, areas = tmp_path_factory.mktemp("inputs"), inputs.areas()
    totals = pd.DataFrame(
        {"period": ["2024Q1", "2024Q2"], "region": "Total", "estimate": [21, 22], "se": 0.3}
    )
    tables = {
        "areas": areas.assign(cases=np.rint(areas["n"] * areas["estimate"] / 100 * (1 + areas.index % 3))),
        "years": inputs.areas(4),
        "records": inputs.records(),
        "population": inputs.census(),
        "neighbours": inputs.neighbours(),
        "totals": totals,
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        ("areas", "estimate ~ x", {"smooth": "design-effect", "scale": "arcsine", "percent": True}),
        ("areas", "estimate ~ x", {"mse": "pretest", "test_level": 1e-30}),
        ("areas", "estimate ~ x", {"neighbours": "neighbours.csv"}),
        ("areas", "estimate ~ x", {"method": "measurement-error", "covariate_se": {"x": "x_se"}}),
        (
            "areas",
            "cases ~ x",
            {"method": "logistic", "trials": "n", "fit": "pql", "replicates": 3, "seed": 4},
        ),
        ("areas", "cases ~ x", {"method": "poisson", "exposure": "n", "dispersion": 2, "replicates": 3}),
        (
            "years",
            "estimate ~ x",
            {"method": "rao-yu", "rho_range": (0.2, 0.2), "error_correlation": [0.4, 0.1]},
        ),
        ("records", "y ~ 1", {"method": "direct", "weight": "z", "cluster": "cluster"}),
        ("records", "y ~ C(group)", {"method": "synthetic", "known_sizes": True}),
        ("records", "y ~ x", {"method": "sample-size-dependent", "delta": 2}),
        ("records", "y ~ x", {"method": "calibration", "distance": "logit", "bounds": (0.1, 4)}),
    ],
)
def test_each_option_does_what_it_does_in_python(cli, files, tmp_path, monkeypatch, data, formula, options):
    monkeypatch.chdir(files)
    options, words = options | ({"population": "population.csv"} if data == "records" else {}), []
    for name, value in options.items():
        words.append(f"--{name.replace('_', '-')}")
        if isinstance(value, dict):
            words += ["=".join(*value.items())]
        elif isinstance(value, list):
            words += [",".join(map(str, value))]
        elif value is not True:
            words += value if isinstance(value, tuple) else [value]
    run = cli("small-area", f"{data}.csv", "--formula", formula, *words, "--no-report", "--out", tmp_path)
    assert run.code == 0, run.err
    tables = {name: pd.read_csv(value) for name, value in options.items() if str(value).endswith(".csv")}
    expected = sa.estimate_areas(pd.read_csv(f"{data}.csv"), formula, **options | tables).table
    assert_allclose(
        pd.read_csv(tmp_path / "areas.csv")[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--sizes n --period 2024Q1 --independent", {"weight": "n", "period": "2024Q1", "independent": True}),
        ("--sums --benchmark-method mse", {"sums": True, "method": "mse"}),
    ],
)
def test_each_benchmarking_option_does_what_it_does_in_python(cli, files, tmp_path, words, options):
    common = [
        "--formula",
        "estimate ~ x",
        "--benchmark",
        files / "totals.csv",
        "--no-report",
        "--out",
        tmp_path,
    ]
    assert cli("small-area", files / "areas.csv", *common, *words.split()).code == 0
    expected = sa.benchmark(
        sa.fay_herriot(inputs.areas(), "estimate ~ x"), pd.read_csv(files / "totals.csv"), **options
    )
    assert_allclose(
        pd.read_csv(tmp_path / "areas.csv")[["estimate", "se"]], expected.table[["estimate", "se"]]
    )


def test_totals_may_name_their_regions_as_the_areas_do(cli, tmp_path):
    areas = inputs.areas().replace({"province": {"p0": "01", "p1": "1"}})
    areas.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "totals.csv").write_text("province,estimate\n01,150\n1,130\n")
    options = ["--benchmark", tmp_path / "totals.csv", "--within", "province", "--sums", "--no-report"]
    assert (
        cli(
            "small-area", tmp_path / "data.csv", "--formula", "estimate ~ x", *options, "--out", tmp_path
        ).code
        == 0
    )
    assert_allclose(
        pd.read_csv(tmp_path / "areas.csv")["estimate"].groupby(areas["province"]).sum(), [150, 130]
    )


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_choosing_and_comparing_write_their_tables(cli, files, tmp_path, criterion):
    options = ["--choose", criterion, "--compare", "amrl", "--no-report", "--out", tmp_path]
    assert cli("small-area", files / "areas.csv", "--formula", "estimate ~ n + other", *options).code == 0
    assert list(pd.read_csv(tmp_path / "area_coefficients.csv")["term"][:3]) == [
        "Intercept",
        "other",
        "area_variance",
    ]
    assert list(pd.read_csv(tmp_path / "area_comparison.csv")["method"]) == ["reml", "amrl"]
    full = sa.fay_herriot(inputs.areas(), "estimate ~ other", method="ml").loglik
    steps = sa.select_covariates(inputs.areas(), "estimate ~ n + other", criterion=criterion).table
    assert steps[criterion].iloc[-1] == pytest.approx(
        -2 * full + 2 * {"aic": 2, "bic": np.log(13)}[criterion]
    )
