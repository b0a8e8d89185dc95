"""One made-up table, with its sampling errors in every form, spelling and layout."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from lfs_ssm.io import read_survey, read_table

TABLE = pd.DataFrame(
    {
        "period": ["2024Q1", "2024Q2"] * 2,
        "region": ["North", "North", "South", "South"],
        "estimate": [210.0, 220.0, 330.0, 345.0],
        "se": [10.0, 11.0, 14.0, 16.0],
    }
)
Y, SE = TABLE["estimate"], TABLE["se"]


def margin(level):
    return SE * norm.ppf(0.5 + level / 200)


def limits(lower, upper, level=95):
    return {lower: Y - margin(level), upper: Y + margin(level)}


FORMS = [
    {"Standard error": SE},
    {"Sampling variance": SE**2},
    {"RSE (%)": 100 * SE / Y},
    {"Relative standard error": 100 * SE / Y},
    {"Coeficiente de variación": 100 * SE / Y},
    {"moe": margin(95)},
    {"Margin of Error (+/-)": margin(95)},
    {"90% margin of error": margin(90)},
    {"MOE_90": margin(90)},
    {"Margin of error (99%)": margin(99)},
    {"95% CI half-width": margin(95)},
    {"Marge d'erreur": margin(95)},
    {"CI 95%": margin(95)},
    {"+/-": margin(95)},
    {"Margin of error (%)": 100 * margin(95) / Y},
    limits("lower", "upper"),
    limits("ci_low", "ci_high"),
    limits("conf.low", "conf.high"),
    limits("ci_l", "ci_u"),
    limits("LCL", "UCL"),
    limits("lower90", "upper90", 90),
    limits("Lower 90% confidence limit", "Upper 90% confidence limit", 90),
    limits("95% CI (lower)", "95% CI (upper)"),
    limits("Low_Confidence_Limit", "High_Confidence_Limit"),
    limits("Lower CI 99.8 limit", "Upper CI 99.8 limit", 99.8)
    | limits("Lower CI 95.0 limit", "Upper CI 95.0 limit"),
    limits("Límite inferior", "Límite superior"),
    limits("Borne inférieure de l'intervalle de confiance", "Borne supérieure de l'intervalle de confiance"),
    limits("Untere Grenze", "Obere Grenze"),
    limits("2.5%", "97.5%"),
]
SUFFIXES = [
    {"se": SE},
    {"moe": margin(95)},
    {"cv": 100 * SE / Y},
    limits("lower", "upper"),
    limits("lci90", "uci90", 90),
]


def check(frame, tmp_path, **options):
    frame.to_csv(tmp_path / "data.csv", index=False)
    found = read_survey(tmp_path / "data.csv", kind="total", options=options).table.sort_values(
        ["region", "period"]
    )
    np.testing.assert_allclose(found[["estimate", "se"]], TABLE[["estimate", "se"]], rtol=1e-9)
    return tmp_path / "data.csv"


def in_rows(measures, column="Statistic"):
    keys = TABLE[["period", "region"]]
    return pd.concat(keys.assign(**{column: name}, value=values) for name, values in measures.items())


@pytest.mark.parametrize("form", FORMS, ids=lambda form: next(iter(form)))
@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_every_form_gives_the_standard_error(form, layout, tmp_path):
    frame = (
        TABLE.drop(columns="se").assign(**form) if layout == "columns" else in_rows({"Estimate": Y} | form)
    )
    path = check(frame, tmp_path)
    side_file = read_table(path, text=["region"], numbers=["estimate", "se"])
    np.testing.assert_allclose(side_file[["estimate", "se"]], TABLE[["estimate", "se"]], rtol=1e-9)


@pytest.mark.parametrize("form", SUFFIXES, ids=lambda form: next(iter(form)))
def test_errors_that_are_named_after_their_estimate(form, tmp_path):
    own = {"jobless": Y} | {f"jobless_{name}": values for name, values in form.items()}
    check(TABLE[["period", "region"]].assign(**own), tmp_path)
    check(
        TABLE[["period", "region"]].assign(other=1, other_se=1, **own),
        tmp_path,
        columns={"estimate": "jobless"},
    )
    check(in_rows(own, "indicator"), tmp_path)
    wide = TABLE.assign(**form).pivot(index="period", columns="region", values=["estimate", *form])
    wide.columns = [region if name == "estimate" else f"{region} {name}" for name, region in wide]
    check(wide.reset_index(), tmp_path)


@pytest.mark.parametrize(
    "form",
    [
        {"Unemployment rate": Y, "Standard error of unemployment rate": SE},
        {"Jobless (000s)": Y, "Jobless - Relative standard error (%)": 100 * SE / Y},
        {"Tasa de paro": Y, "Coeficiente de variación de la tasa de paro": 100 * SE / Y},
        {"Percent": Y}
        | limits("Low 95% confidence interval, percent", "High 95% confidence interval, percent"),
        {"Estimate!!Total": Y, "Margin of Error!!Total": margin(90)},
        {"B23025_005E": Y, "B23025_005M": margin(90)},
        {"Persons": Y, "Standard error": SE},
    ],
    ids=lambda form: next(iter(form)),
)
def test_agencies_wordings(form, tmp_path):
    check(TABLE[["period", "region"]].assign(**form), tmp_path)
    rows = in_rows(form, "Variable")
    check(rows, tmp_path)
    check(rows.pivot(index=["region", "Variable"], columns="period", values="value").reset_index(), tmp_path)
    sdmx = rows.set_axis(["TIME_PERIOD", "REF_AREA", "MEASURE", "OBS_VALUE"], axis=1)
    check(sdmx, tmp_path, select=f"MEASURE={next(iter(form))}")


@pytest.mark.parametrize("written", ["({}, {})", "{}-{}", "[{}; {}]", "{} to {}"])
def test_an_interval_in_one_cell(written, tmp_path):
    cells = [written.format(*pair) for pair in zip(*limits("a", "b", 90).values(), strict=True)]
    check(TABLE.drop(columns="se").assign(**{"90% confidence interval": cells}), tmp_path)


def test_the_level_is_given_stated_or_assumed_aloud(tmp_path):
    frame = TABLE.drop(columns="se").assign(moe=[f"±{value}" for value in margin(90)])
    path = check(frame, tmp_path, confidence=90)
    check(frame, tmp_path, confidence="0.9")
    assert any("taken to be at the 95% level" in text for text in read_survey(path).notices)
    path.write_text('"Margins are at the 90 percent confidence level"\n' + path.read_text("utf-8"), "utf-8")
    assert read_survey(path).se[0, 0, 0] == pytest.approx(10)


def test_a_limit_that_is_cut_off_at_zero_is_not_used():
    frame = pd.DataFrame(
        {"period": ["2024Q1"], "estimate": 1.0, "lower": 0.0, "upper": 1 + 2 * norm.ppf(0.975)}
    )
    assert read_survey(frame).se.item() == pytest.approx(2)


@pytest.mark.parametrize(
    "names",
    [
        ["SE", "NO", "DK"],
        ["CI", "GH", "SN"],
        ["Lower Austria", "Upper Austria", "Tyrol"],
        ["Saxony", "Lower Saxony"],
        ["HI", "LB", "AK"],
    ],
)
def test_places_that_look_like_errors(names):
    wide = pd.DataFrame(
        {"period": ["2024Q1", "2024Q2"]} | {name: [5.0 + k, 7.5 - k * k] for k, name in enumerate(names)}
    )
    for frame in (wide, wide.melt("period", var_name="geo")):
        assert read_survey(frame).regions == tuple(sorted(names))


def test_confidence_can_be_what_is_estimated():
    assert read_survey(pd.DataFrame({"period": ["2024Q1"], "Confidence": [98.0]})).direct.item() == 98
