import re
from dataclasses import replace
from html import escape, unescape

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import analysis, report
from lfs_ssm.analysis import misfits
from lfs_ssm.analysis.cycles import revision_se
from lfs_ssm.messages import InputError
from lfs_ssm.report import write_report
from lfs_ssm.report.figures import rounded_decimals, useful_decimals
from lfs_ssm.simulate import AutoregressiveErrors, Simulator, StructuralTruth
from lfs_ssm.structural import Fit, LevelShift, Model, Trend
from lfs_ssm.survey import Survey


def words(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


@pytest.fixture
def sections(tmp_path):
    """Write a report and give each section's text by its id."""

    def write(fit, **options):
        html = write_report(fit, tmp_path / "report.html", **options).read_text(encoding="utf-8")
        assert not re.search(r"\b(nan|NaN|inf|NaT|None)\b|&lt;NA&gt;", html)
        found = re.findall(r'<section[^>]*? id="([^"]+)"[^>]*>(.*?)</section>', html, re.DOTALL)
        return {name: words(body) for name, body in found}

    return write


def test_the_page_opens_with_the_latest_figures(awkward_fit, sections):
    page = sections(awkward_fit, flags=["Panel <i>2</i> is surprising."], forecast=awkward_fit.forecast(4))
    assert list(page)[:4] == ["summary", "attention", "latest", "why"]
    assert "Panel <i>2</i> is surprising." in page["attention"]
    for row in awkward_fit.smoothed.tail(4).itertuples():
        assert (
            f"{row.region} {row.direct:.2f} ({row.direct_se:.2f}) {row.estimate:.2f} ({row.se:.2f})"
            in page["latest"]
        )
    total = awkward_fit.smoothed.query("region == 'Total'")["adjusted"]
    assert f"on the year, {total.iloc[-1] - total.iloc[-5]:+.2f},".replace("-", "−") in page["summary"]
    last = awkward_fit.forecast(4).query("region == 'Total'").iloc[-1]
    assert f"2024Q4 {last.estimate:.2f} {last.lower:.2f} to {last.upper:.2f}" in page["region-0"]


def test_a_jump_is_called_significant_in_its_own_direction(awkward, awkward_fit, sections):
    table = awkward.table
    jump = 3 * (table["period"] == "2023Q4") * table["region"].map({"<b>x</b>": 1, "$a_1$": -1}).fillna(0)
    page = sections(
        awkward_fit.apply(Survey.from_table(table.assign(estimate=table["estimate"] + jump), rotation=3))
    )
    assert (
        "rose significantly in <b>x</b>." in page["summary"]
        and "fell significantly in $a_1$" in page["summary"]
    )


def test_published_figures_and_revisions_are_shown_as_given(awkward_fit, sections):
    published = awkward_fit.smoothed[["period", "region", "estimate", "adjusted"]].round(
        {"estimate": 1, "adjusted": 1}
    )
    published.loc[published["period"] == "2023Q3", "estimate"] = 77.7
    revision = {"period": "2023Q2", "region": "Total", "table": "published", "column": "estimate"}
    revisions = pd.DataFrame([{**revision, "previous": 9.9, "current": 9.7, "revision": -0.2}])
    page = sections(awkward_fit, published=published.astype({"period": str}), revisions=revisions)
    assert f"is {published['estimate'].iloc[-1]:.1f} ," in page["summary"]
    assert " 77.7 (" in page["region-0"]
    assert "Total 2023Q2 Estimate 9.9 9.7 −0.2" in page["revisions"]
    assert "No earlier figure was revised" in sections(awkward_fit, revisions=revisions[:0])["revisions"]


def test_tables_of_another_release_are_refused(awkward_fit, tmp_path):
    earlier = awkward_fit.apply(awkward_fit.survey.until("2023Q3"))
    for options, message in (
        ({"published": earlier.smoothed}, "one row for each region in 2023Q4"),
        ({"forecast": earlier.forecast(2)}, "run on from 2024Q1"),
        ({"revisions": pd.DataFrame({"period": []})}, "no column region"),
    ):
        with pytest.raises(InputError, match=message):
            write_report(awkward_fit, tmp_path / "report.html", **options)
    assert not list(tmp_path.iterdir())


def test_a_region_missing_from_the_last_period_needs_attention(awkward, awkward_fit, sections):
    rows = awkward.table.query("region != '$a_1$' or period < '2023Q4'")
    page = sections(awkward_fit.apply(Survey.from_table(rows, rotation=3)))
    assert "no survey estimate in 2023Q4 for $a_1$" in page["attention"]


def test_failed_estimation_events_and_notices_are_listed(awkward, awkward_fit, sections):
    model = Model((*awkward_fit.model.components, LevelShift(period="2020Q2", region="<b>x</b>")))
    survey = Survey.from_table(awkward.table.drop(columns="labour_force"), rotation=3)
    state = awkward_fit.apply(survey, model=model).state() | {"converged": False}
    page = sections(Fit.restore(state, survey))
    assert page["attention"].startswith("What needs attention The estimation did not converge")
    assert "2020Q2 level shift, declared" in page["events"] and "<b>x</b>" in page["events"]
    assert "equal weights" in page["notices"] and "Regression effects" in page["model"]


def test_one_region_with_no_survey_error(awkward, sections):
    rows = awkward.truth.query("region == 'Total'")[["period", "estimate"]]
    page = sections(Model(errors=None).fit(Survey.from_table(rows)))
    assert f"{rows['estimate'].iloc[-1]:.2f}" in page["summary"] and "standard error" not in page["summary"]
    assert "region-1" not in page and "Other regions" not in page["why"]


@pytest.mark.parametrize("adjusted", [False, True])
def test_no_change_is_called_significant_without_sampling_errors(awkward, sections, adjusted):
    rows = awkward.truth.query("region != 'Total'")[["period", "region", "estimate"]]
    rows = rows.assign(estimate=rows["estimate"] + 3 * (rows["period"] == "2023Q4"))
    page = sections(Model().fit(Survey.from_table(rows, seasonally_adjusted=adjusted)))
    assert "no change is tested" in page["summary"] and "the quarter before is +" in page["summary"]
    assert not re.search(r"significant|▲|\(0\.00\)", page["summary"] + page["latest"])


def test_the_page_says_when_parameters_are_held_and_figures_rounded(awkward, awkward_fit, sections):
    earlier = Model().fit(awkward.survey.until("2023Q2"))
    held = earlier.apply(awkward.survey)
    page = sections(held, published=held.smoothed.round({"estimate": 1}))
    assert "to 2023 Q2, and have been held since" in page["model"] and "rounded" in page["latest"]
    page = sections(awkward_fit, published=awkward_fit.smoothed)
    assert "held since" not in page["model"] and "rounded" not in page["latest"]


def test_direct_totals_in_persons(awkward, sections):
    table = awkward.direct_survey.table
    persons = table.assign(estimate=1e5 * table["estimate"], se=1e5 * table["se"])
    fit = Model().fit(Survey.from_table(persons, kind="total"))
    rounded = fit.smoothed[["period", "region", "estimate"]].round({"estimate": -3})
    assert ",000, is" in sections(fit, published=rounded)["summary"].split("on the year")[1]
    page = sections(fit)
    assert f"is {persons['estimate'][-3:].sum():,.0f} ," in page["summary"]
    assert "Interview" not in page["region-1"]


def test_unidentified_values_are_blank_and_said_to_be(awkward, awkward_fit, sections):
    table = awkward.table
    table = table.assign(estimate=np.where(table["region"] == "$a_1$", np.nan, table["estimate"]))
    page = sections(awkward_fit.apply(Survey.from_table(table, rotation=3)))
    assert "do not yet identify every figure for $a_1$" in page["attention"]
    assert "$a_1$ – – –" in page["latest"]


def test_a_wrong_model_is_said_first_and_once(awkward, sections):
    fit = Model(Trend(), shocks=None).fit(awkward.survey)
    [message] = misfits(fit).messages
    page = sections(fit, flags=[message])
    assert list(page)[:2] == ["faults", "summary"]
    assert words(escape(message)) in page["faults"] and "Nothing else was flagged" in page["attention"]


def test_large_unrounded_figures_do_not_pass_for_rounded_ones():
    se = pd.DataFrame({"se": 1000 + np.random.default_rng(0).random(50)})
    assert rounded_decimals(se) is None
    assert [rounded_decimals(se.round(decimals)) for decimals in (0, 3)] == [0, 3]


def test_the_headline_says_what_the_total_is_and_where_the_source_breaks(awkward, awkward_fit, sections):
    assert "unweighted" not in sections(awkward_fit)["summary"]
    survey = Survey.from_table(awkward.table.drop(columns="labour_force"), rotation=3)
    survey = replace(survey, breaks=(("$a_1$", survey.periods[20]),))
    summary = sections(awkward_fit.apply(survey))["summary"]
    assert "Total is the unweighted mean" in summary and "a break in 2019 Q1 for $a_1$" in summary


@pytest.mark.parametrize(("slope", "said"), [(1.5, "very likely rising"), (-1.5, "very likely falling")])
def test_the_headline_gives_the_direction_and_the_revision_to_expect(awkward, sections, slope, said):
    table = awkward.table
    climb = slope * (table["period"].array.asi8 - table["period"].max().ordinal)
    fit = Model().fit(Survey.from_table(table.assign(estimate=table["estimate"] + 60 + climb), rotation=3))
    latest = fit.smoothed.assign(revision_se=revision_se(fit.smoothed, 4)).query("region == 'Total'").iloc[-1]
    # A vintage stored before there was a trend-cycle publishes no such columns.
    summary = sections(fit, published=fit.smoothed[["period", "region", "estimate", "trend"]])["summary"]
    decimals = useful_decimals(fit.smoothed)
    assert f"The trend-cycle, at {latest.trend_cycle:.{decimals}f}, is {said}" in summary
    assert "last 2 quarters are provisional" in summary
    assert f"revised by ±{1.96 * latest.revision_se:.{decimals}f}" in summary


def test_a_composite_is_shown_between_the_direct_and_the_model(awkward_fit, sections):
    composite = awkward_fit.smoothed.assign(estimate=55.5, se=0.25).astype({"period": str})
    page = sections(awkward_fit, composite=composite, composite_name="<BLUE>")
    assert "Direct <BLUE> Model" in page["composite"] and "fitted to" not in page["composite"]
    for row in awkward_fit.filtered.tail(4).itertuples():
        assert f"({row.direct_se:.2f}) 55.50 (0.25) {row.estimate:.2f} ({row.se:.2f})" in page["composite"]
    assert "Three estimators" in page["region-1"]
    page = sections(awkward_fit, composite=composite.assign(estimate=composite["direct"]))
    assert "fitted to the composite" in page["composite"]
    with pytest.raises(InputError, match="up to 2023Q4"):
        sections(awkward_fit, composite=composite[:-4])


def test_annual_data_get_every_analysis_and_no_word_of_seasons(sections):
    truth = StructuralTruth(labour_force={"A": 300, "B": 200}, start="1995", periods=28, level_sd=0.5)
    fit = Model().fit(Simulator(truth, AutoregressiveErrors(se=0.4), rotation=2).run(0).survey)
    page = sections(fit, forecast=fit.forecast(2))
    assert "The estimate for 2022 is" in page["summary"] and "change on the year before" in page["summary"]
    assert "eason" not in " ".join(page.values())
    assert len(report.plot_decomposition(fit).axes) == 2
    assert len(analysis.turning_points(fit, count=20).table) > 0
    assert "leftover seasonality" not in set(analysis.diagnose(fit).table["check"])
    assert set(analysis.backtest(fit, origins=1).table["horizon"]) == {1}
