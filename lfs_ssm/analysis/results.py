"""What the analyses share: reading a fit's tables, checking options and printing results."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from html import escape
from numbers import Integral
from typing import TYPE_CHECKING

import pandas as pd

from lfs_ssm.messages import InputError
from lfs_ssm.survey.periods import UNIT_NAMES
from lfs_ssm.survey.problems import listing, quote

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit

TOTAL = "Total"
Regions = str | Iterable[str] | None
_ROWS_SHOWN = 24


class Printable(ABC):
    """A result that prints as a sentence and a table, in a terminal or a notebook."""

    table: pd.DataFrame

    @abstractmethod
    def _heading(self) -> str:
        """The sentence above the table."""

    def _shown(self) -> pd.DataFrame:
        return self.table

    def __repr__(self) -> str:
        shown = self._shown()
        if shown.empty:
            return self._heading()
        return f"{self._heading()}\n{shown.to_string(index=False, max_rows=_ROWS_SHOWN, float_format=brief)}"

    def _repr_html_(self) -> str:
        shown = self._shown()
        with pd.option_context("display.max_colwidth", None):
            body = shown.to_html(index=False, max_rows=_ROWS_SHOWN, float_format=brief, na_rep="", border=0)
        # The classes keep a notebook from typesetting names that hold dollar signs.
        heading = f"<p>{escape(self._heading())}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{"" if shown.empty else body}</div>'


def brief(value: float) -> str:
    """Three significant digits, and never a power of ten for a large value."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def choose_regions(fit: "Fit", regions: Regions) -> list[str]:
    """The named regions, or all of the fit's, aggregates included."""
    known = list(fit.smoothed["region"].unique())
    if regions is None:
        return known
    wanted = [regions] if isinstance(regions, str) or not isinstance(regions, Iterable) else list(regions)
    unknown = [quote(name) for name in wanted if name not in known]
    if unknown or not wanted:
        fault = f"The fit has no region {listing(unknown)}" if unknown else "No region was named"
        raise InputError(f"{fault}. Choose from {listing(known, 20)}.")
    return list(dict.fromkeys(wanted))


def main_region(fit: "Fit", region: str | None = None) -> str:
    """The named region, or else the aggregate, or else the only one."""
    if region is not None:
        return choose_regions(fit, [region])[0]
    known = choose_regions(fit, None)
    return TOTAL if TOTAL in known else known[0]


def wide(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """One column of a long table, as period x region."""
    return table.pivot(index="period", columns="region", values=column).astype(float)


def whole_number(name: str, value: object, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {quote(value)}. Give a whole number, {least} or more.")
    return int(value)


def one_of(name: str, value: object, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise InputError(f"{name} is {quote(value)}. Choose from {', '.join(allowed)}.")


def period_name(fit: "Fit") -> str:
    return UNIT_NAMES[fit.survey.periods_per_year]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
