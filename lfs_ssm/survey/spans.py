"""Periods that are written as spans, such as moving quarters and five-year averages."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from lfs_ssm.survey.period_text import Reading, span_of_years

_YEAR_FIRST = re.compile(r"\s*\d{4}")
_SHORT_SECOND_YEAR = re.compile(r"(\d{4}) ?[-/_\u2013] ?(\d\d)")


def years_to_short_years(texts: Sequence[str]) -> list[Reading | None]:
    """2009-10, 2010-11 and 2011-12, which would each be a month if it stood alone."""
    matches = [_SHORT_SECOND_YEAR.fullmatch(text) for text in texts]
    gaps = {(int(match[2]) - int(match[1])) % 100 for match in matches if match}
    if sum(map(bool, matches)) < max(sum(map(bool, texts)), 3) or len(gaps) > 1 or not 0 < max(gaps) < 10:
        return []
    (gap,) = gaps
    return [span_of_years(int(match[1]), gap) if match else None for match in matches]


def with_years_settled(readings: Mapping[int, Reading], texts: Sequence[str]) -> dict[int, Reading]:
    """The one year in Nov-Jan 2024 is that of its last month to some agencies, and of its middle or first to others.

    The order of the file tells which. Failing that, a year in front is the middle month's, as in Chile.
    """
    doubtful = [code for code, reading in readings.items() if reading.one_year]

    def labelled_by(place: float) -> dict[int, Reading]:
        later = {
            code: reading._replace(year=reading.year + 1)
            for code in doubtful
            if (reading := readings[code]).number <= int(place * (reading.months - 1))
        }
        return {**readings, **later}

    def runs_evenly(choice: dict[int, Reading]) -> bool:
        return len(set(np.diff([reading.last_month for reading in choice.values()]))) == 1

    if not doubtful:
        return dict(readings)
    places = (0.5, 0, 1) if _YEAR_FIRST.match(texts[doubtful[0]]) else (0, 0.5, 1)
    choices = [labelled_by(place) for place in places]
    return next(filter(runs_evenly, choices), choices[0])


def frequency_of_spans(spans: Sequence[Reading]) -> int:
    """The periods in a year, from how far apart the spans end."""
    ends = sorted({span.last_month for span in spans})
    if len(ends) == 1:
        (span, *_) = spans
        whole_years = span.months % 12 == 0 and span.number == 12
        return 1 if whole_years else 4 if span.number % 3 == 0 == span.months % 3 else 12
    step = math.gcd(spans[0].months, *np.diff(ends).tolist())
    return 1 if step % 12 == 0 else 4 if step % 3 == 0 else 12
