"""What in the new periods surprised the model."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

_FALSE_ALARMS = 0.02
_LEAST_SURPRISE = 3.0
_MOST_LISTED = 12


def surprises(fit: "Fit", periods: pd.PeriodIndex) -> list[str]:
    """The shocks and wild panels found in `periods`, then other estimates far from their one-step forecasts.

    The limit rises with the number of estimates, so that about one calm period in fifty is flagged.
    """
    if periods.empty:
        return []
    sentences = events_found(fit, periods)
    rows = fit.innovations
    rows = rows[rows["period"].isin(periods)].dropna(subset="standardised")
    counts = rows.groupby("period")["standardised"].transform("size")
    limits = [max(_LEAST_SURPRISE, -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / count)) for count in counts]
    rows = rows[rows["standardised"].abs() > limits].sort_values("standardised", key=abs, ascending=False)
    for row in rows.itertuples():
        what = f"panel {row.panel}" if row.panel else "the direct estimate"
        sentences.append(
            f"Surprising in {row.period}: {row.region}, {what}, is {_brief(row.observed)} where "
            f"{_brief(row.predicted)} was expected, {abs(row.standardised):.1f} standard errors away."
        )
    return shortened(sentences)


def events_found(fit: "Fit", periods: pd.PeriodIndex) -> list[str]:
    """The shocks and wild panels of `periods`."""
    events = fit.events
    events = events[events["period"].isin(periods) & ~events["declared"]]
    # The report lists the last period's events in the model's own words, and shows a repeated sentence once.
    sentences = [
        row.description if row.period == periods[-1] else f"In {row.period}: {row.description}"
        for row in events.itertuples()
    ]
    benchmark = fit.model.benchmark
    uncleaned = benchmark is not None and benchmark.data is None and not benchmark.cleaned
    if (events["kind"] == "wild panel").any() and uncleaned and len(fit.survey.regions) > 1:
        warning = (
            "A down-weighted panel still counts in full in the benchmark, so it moves Total and every region. "
            "If it is wrong, correct it with --revise, or set cleaned = true under [model.benchmark]."
        )
        sentences.insert(min(len(sentences), _MOST_LISTED - 1), warning)
    return sentences


def shortened(sentences: list[str]) -> list[str]:
    rest = len(sentences) - _MOST_LISTED
    return sentences[:_MOST_LISTED] + [f"There are {rest} more surprises; see also events.csv."] * (rest > 0)


def _brief(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
