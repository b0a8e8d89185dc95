"""Aggregate rows and changing borders. All data are made up or simulated, but for the real downloads."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.cli.reading import read_options
from lfs_ssm.io import read_survey
from lfs_ssm.messages import InputError

CASES = Path(__file__).parents[1] / "cases" / "geography"
PERIODS = pd.period_range("2010Q1", periods=48, freq="Q")
SIZES = {"a": 900, "b": 500, "c": 300, "d": 700, "e": 200, "f": 400}


def counts(seed=0):
    """Each region's unemployed and labour force."""
    random = np.random.default_rng(seed)
    cycle = np.cumsum(random.normal(0, 0.15, len(PERIODS)))
    parts = []
    for k, (name, size) in enumerate(SIZES.items()):
        force = size * 1000 * (1 + random.normal(0, 0.003, len(PERIODS)))
        rate = 6 + 1.5 * k + cycle + random.normal(0, 0.4, len(PERIODS))
        parts.append(
            pd.DataFrame({"period": PERIODS, "region": name, "u": force * rate / 100, "labour_force": force})
        )
    return pd.concat(parts)


def union(frame, name, members):
    return (
        frame[frame["region"].isin(list(members))]
        .groupby("period", as_index=False)[["u", "labour_force"]]
        .sum()
        .assign(region=name)
    )


def published(frame, form):
    estimate = (
        frame["u"].round(-2) if form == "total" else (100 * frame["u"] / frame["labour_force"]).round(2)
    )
    table = frame[["period", "region"]].assign(estimate=estimate, labour_force=frame["labour_force"].round())
    return (table if form == "weighted" else table.drop(columns="labour_force")).reset_index(drop=True)


def read(frame, form, like=None, **options):
    return read_survey(
        published(frame, form), kind="total" if form == "total" else "rate", options=options, like=like
    )


def headline(survey):
    if survey.kind == "total":
        return np.nansum(survey.direct, axis=0)
    weight = survey.weight.sum(axis=2)
    return np.nansum(weight * survey.direct, axis=0) / weight.sum(axis=0)


def truth(frame, form):
    return published(union(frame, "", SIZES), form)["estimate"]


FORMS = ["total", "weighted", "unweighted"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(3))
def test_aggregates_at_two_levels_are_found_from_their_numbers_in_any_order(form, seed):
    frame = counts(seed)
    assert read(frame, form).annotations == {}
    whole = pd.concat([frame, union(frame, "x", SIZES), union(frame, "y", "ace"), union(frame, "z", "bdf")])
    survey = read(whole.sample(frac=1, random_state=seed), form)
    assert (survey.regions, survey.aggregate.name) == (tuple(SIZES), "x")
    np.testing.assert_array_equal(survey.aggregate.estimate, truth(frame, form))
    np.testing.assert_allclose(
        headline(survey), truth(frame, form), rtol=1e-9 if form == "unweighted" else 2e-3
    )
    if form == "unweighted":
        np.testing.assert_allclose(
            survey.weight[:, :, 0].mean(axis=1), np.array([*SIZES.values()]) / 3000, atol=0.01
        )
    else:
        assert {whole.name: "".join(whole.members) for whole in survey.aggregates} == {
            "x": "abcdef",
            "y": "ace",
            "z": "bdf",
        }
    assert len(read(whole, form, aggregate="none").regions) == 9


def test_a_group_of_one_region():
    frame = counts()
    groups = [union(frame, "x", SIZES), union(frame, "y", "abcde"), union(frame, "z", "f")]
    survey = read(pd.concat([*groups, frame]), "total")
    assert (survey.regions, survey.aggregate.name) == (tuple(SIZES), "x")


@pytest.mark.parametrize(
    "name", ["Total", "Total Nacional", "Insgesamt", "00 Riket", "All regions", "EU27_2020"]
)
@pytest.mark.parametrize("form", FORMS)
def test_a_name_is_enough_in_a_short_file(name, form):
    frame = counts().query("period <= '2010Q2'")
    table = published(pd.concat([union(frame, name, SIZES), frame]), form)
    if form == "weighted":
        table.loc[table["region"] == name, "labour_force"] = np.nan
    survey = read_survey(table, kind="total" if form == "total" else "rate")
    assert (survey.regions, survey.aggregate.name) == (tuple(SIZES), name)
    np.testing.assert_allclose(headline(survey), truth(frame, form), rtol=2e-3)


@pytest.mark.parametrize(
    "names", [["Canada", "Korea", "Israel"], ["R", "S", "T"], ["AT", "UK", "BE"], ["G6", "G7", "G8"]]
)
def test_regions_that_only_sound_like_aggregates(names):
    frame = counts().query("region <= 'c'").replace({"region": dict(zip("abc", names, strict=True))})
    for form in FORMS:
        assert read(frame, form).regions == tuple(sorted(names))


def test_a_sum_among_rates_shows_that_they_are_counts():
    frame = counts()
    with pytest.raises(InputError, match="'x' is the sum.*--kind total"):
        read_survey(published(pd.concat([frame, union(frame, "x", SIZES)]), "total"))


def test_an_aggregate_that_the_user_names_may_have_more_regions_than_the_file():
    frame = counts()
    some = pd.concat([frame.query("region <= 'c'"), union(frame, "Land", SIZES)])
    survey = read(some, "total", aggregate="land")
    assert survey.regions == ("Rest of Land", "a", "b", "c")
    np.testing.assert_allclose(headline(survey), truth(frame, "total"))
    assert read(some.query("period >= '2021Q4'"), "total", like=survey).regions == survey.regions
    with pytest.raises(InputError, match="'Lund' is not among the regions"):
        read(some, "total", aggregate="Lund")
    with pytest.raises(InputError, match="do not add up to 'a'"):
        read(some, "total", aggregate="a")


def test_an_update_keeps_the_stored_weights_and_meets_its_own_aggregate():
    frame = counts()
    whole = pd.concat([frame, union(frame, "x", SIZES)])
    stored = read(whole.query("period < '2021Q4'"), "unweighted")
    for delivery in (whole, whole.query("period >= '2021Q4'")):
        new = read(delivery, "unweighted", like=stored)
        assert new.regions == stored.regions and new.columns == stored.columns
        assert headline(new)[-1] == pytest.approx(truth(frame, "unweighted").iloc[-1])
    np.testing.assert_array_equal(read(whole, "unweighted", like=stored).weight[:, :-1], stored.weight)
    bare = read(frame.query("period >= '2021Q4'"), "unweighted", like=stored)
    assert headline(bare)[0] == pytest.approx(truth(frame, "unweighted").iloc[-1], abs=0.03)


def test_without_weights_or_an_aggregate_the_total_is_called_unweighted():
    assert any("unweighted mean" in text for text in read(counts(), "unweighted").notices)


@pytest.mark.parametrize(
    ("name", "nation"), [("national_row_ine.csv", "Total Nacional"), ("national_column_canada.csv", "Canada")]
)
def test_a_national_row_is_the_total(name, nation):
    survey = read_survey(CASES / name)
    assert (len(survey.regions), survey.aggregate.name) == (3, nation)
    assert headline(survey)[0] == pytest.approx(7.53 if "ine" in name else 7.5)
    np.testing.assert_allclose(headline(survey), survey.aggregate.estimate)


@pytest.mark.parametrize("name", ["eurostat_codes.csv", "eurostat_labels.csv"])
def test_the_union_and_the_trend_cycle_by_code_or_label(name, cli):
    survey = read_survey(CASES / name, kind="total")
    assert (len(survey.regions), len(survey.aggregates), survey.seasonally_adjusted) == (2, 1, True)
    (notice,) = (text for text in survey.notices if "counts twice" in text)
    hint = shlex.split(notice.partition("figure, set ")[2].partition(". To keep")[0])
    assert "Rest of E" in cli("check", CASES / name, "--kind", "total", *hint).out


@pytest.mark.parametrize(
    ("name", "nation", "first", "largest", "share"),
    [
        ("ine_4247.csv", "Total Nacional", 11.55, "01 Andalucía", 0.17),
        ("statcan_rates_wide.csv", "Canada", 8.1, "Ontario", 0.39),
    ],
)
def test_real_downloads_give_their_own_national_figure(shared, name, nation, first, largest, share):
    survey = read_survey(shared / "data" / "agency_files" / name)
    assert (survey.aggregate.name, survey.aggregate.estimate[0]) == (nation, first)
    np.testing.assert_allclose(headline(survey), survey.aggregate.estimate, atol=1e-9)
    assert survey.weight[survey.regions.index(largest)].mean() == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(
    ("name", "kind", "last"), [("merged_counts.csv", "total", 19_982), ("merged_rates.csv", "rate", 7.26)]
)
def test_a_merged_region_counts_once(name, kind, last):
    survey = read_survey(CASES / name, kind=kind)
    assert survey.regions == ("EastWest", "North") and not np.isnan(survey.direct).any()
    assert headline(survey)[-1] == pytest.approx(last, rel=0.02)


def redrawn(frame, before, after, overlap=0):
    """The regions that each mapping makes of others, before 2018 and from then on."""
    cut = pd.Period("2018Q1")
    old = pd.concat(union(frame[frame["period"] < cut + overlap], *item) for item in before.items())
    return pd.concat([old, *(union(frame[frame["period"] >= cut], *item) for item in after.items())])


APART = {name: name for name in SIZES}
MERGED = {"ab": "ab", **{name: name for name in "cdef"}}


@pytest.mark.parametrize("form", ["total", "weighted"])
@pytest.mark.parametrize(("before", "after"), [(APART, MERGED), (MERGED, APART)], ids=["merge", "split"])
def test_a_merger_or_a_split_is_continued(form, before, after):
    frame = counts()
    table = redrawn(frame, before, after)
    survey = read(table, form)
    assert survey.regions == tuple(MERGED)
    np.testing.assert_allclose(headline(survey), truth(frame, form), rtol=2e-3)
    np.testing.assert_array_equal(
        read(table.query("period >= '2021Q4'"), form, like=survey).direct, survey.direct[:, -1:]
    )


def test_old_and_new_regions_may_overlap_for_a_time():
    frame = counts()
    table = pd.concat(
        [
            frame.query("region > 'b' or period < '2018Q3'"),
            union(frame.query("period >= '2018Q1'"), "ab", "ab"),
        ]
    )
    np.testing.assert_allclose(headline(read(table, "total")), truth(frame, "total"), rtol=2e-3)


@pytest.mark.parametrize("span", ["period < '2018Q1'", "period >= '2018Q1'"])
@pytest.mark.parametrize("form", ["total", "weighted"])
def test_parts_that_are_given_for_a_time_beside_their_union(span, form):
    frame = counts()
    survey = read(pd.concat([frame.query(f"region > 'b' or {span}"), union(frame, "ab", "ab")]), form)
    assert survey.regions == tuple(MERGED)
    np.testing.assert_allclose(headline(survey), truth(frame, form), rtol=2e-3)


def test_a_merger_over_a_period_with_no_survey():
    table = redrawn(counts(), APART, MERGED).query("period < '2018Q1' or period > '2018Q2'")
    assert read(table, "total").regions == tuple(MERGED)


def test_the_standard_errors_of_merged_regions():
    table = pd.DataFrame(
        {"period": "2024Q1", "region": ["a", "b"], "estimate": [4, 8], "se": [3, 4], "labour_force": [3, 1]}
    )
    options = {"merge": {"ab": ["a", "b"]}}
    total, rate = (read_survey(table, kind=kind, options=options) for kind in ("total", "rate"))
    assert (total.direct.item(), total.se.item(), rate.direct.item()) == (12, 5, 5)
    assert rate.se.item() == pytest.approx(np.hypot(0.75 * 3, 0.25 * 4))


ABSORBED = {"a": "ab", **{name: name for name in "cdef"}}


@pytest.mark.parametrize(
    ("before", "after", "form"),
    [
        (APART, ABSORBED, "total"),
        (ABSORBED, APART, "weighted"),
        (APART, {"ab": "ab", "cd": "cd", "e": "e", "f": "f"}, "total"),
        (APART, MERGED, "unweighted"),
    ],
)
def test_other_changes_are_refused_by_name_with_a_hint_that_works(before, after, form):
    frame = counts()
    table = redrawn(frame, before, after)
    with pytest.raises(InputError, match="'b'.*2018Q1") as refusal:
        read(table, form)
    survey = read(table, form, **read_options(refusal.value.arguments[1:]).model_dump())
    assert not np.isnan(survey.direct).any()
    if form != "unweighted":
        np.testing.assert_allclose(headline(survey), truth(frame, form), rtol=2e-3)
    assert "b" in read(table, form, borders="keep").regions


@pytest.mark.parametrize("form", FORMS)
def test_regions_that_merely_start_late_or_stop_early_stay(form):
    frame = counts().query("(region != 'a' or period < '2019Q1') and (region != 'e' or period > '2012Q1')")
    assert read(frame, form).regions == tuple(SIZES)
