"""What a release command returns, and how it prints."""

from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pandas as pd

from lfs_ssm.production.vintages.display import (
    SHOWN,
    aligned,
    attention,
    cell,
    composite_name,
    composite_rows,
    latest_figures,
)
from lfs_ssm.production.vintages.vintage import Vintage
from lfs_ssm.report.figures import useful_decimals
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.validation import AGGREGATE

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit, LabourForce

_MOST_ROWS = 24


@dataclass(frozen=True, repr=False)
class Release:
    """The vintage that a run leaves current, or with `dry_run` the one that it would store."""

    vintage: Vintage
    folder: Path
    status: Literal["stored", "unchanged", "dry run"]
    repaired: tuple[str, ...] = ()
    report: Path | None = None
    report_error: str | None = None

    @property
    def table(self) -> pd.DataFrame:
        """The published figures of the latest period."""
        published = self.vintage.table
        return published[published["period"] == published["period"].max()].reset_index(drop=True)

    @property
    def fit(self) -> "Fit | LabourForce":
        return self.vintage.fit

    @property
    def flags(self) -> tuple[str, ...]:
        """What needs attention before publishing."""
        return attention(self.vintage)

    def __repr__(self) -> str:
        number, summary = self.vintage.number, self.vintage.summary
        if self.status == "unchanged":
            lines = [f"Nothing new: vintage {number}, to {summary['last_period']}, stands in {self.folder}."]
            return "\n".join(lines + [f"Repaired {listing(self.repaired, 20)}."] * bool(self.repaired))
        estimated = summary["estimated_in_vintage"]
        parameters = "estimated" if estimated == number else f"held from vintage {estimated}"
        state = "converged" if summary["converged"] else "NOT converged"
        likelihood = "" if summary["loglik"] is None else f", log-likelihood {summary['loglik']:,.2f}"
        lines = [
            f"{'SIMULATED data. ' * summary['simulated']}{self.vintage.settings.title or summary['source']}: "
            f"figures for {summary['last_period']}",
            "",
            *self._figures(),
            "",
            f"Parameters {parameters} ({state}{likelihood}).",
            *self._revisions(),
        ]
        if self.flags:
            lines += ["", "Needs attention:", *(f"  - {flag}" for flag in self.flags), ""]
        if self.status == "dry run":
            return "\n".join([*lines, f"Dry run: this would be vintage {number}. Nothing was stored."])
        lines.append(f"Stored as vintage {number} in {self.folder}.")
        return "\n".join(lines + [f"Open {self.report} to read the release."] * bool(self.report))

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _figures(self) -> list[str]:
        rows = latest_figures(self.vintage)
        lines = aligned([["region", *SHOWN, ""], *rows[:_MOST_ROWS]])
        if len(rows) > _MOST_ROWS:
            lines.append(f"... and {len(rows) - _MOST_ROWS} more in published.csv")
        if any(row[-1] for row in rows[:_MOST_ROWS]):
            lines.append("* a significant change in the adjusted series, at 95%")
        if self.vintage.settings.composite:
            lines.append(self._composite())
        if self.vintage.settings.labour_force:
            lines.append(
                "This is the unemployment rate. The counts are in files such as employed_published.csv."
            )
        return lines

    def _composite(self) -> str:
        rows = composite_rows(self.vintage)
        row, decimals = rows.iloc[-1], useful_decimals(self.vintage.read("smoothed"))
        estimate, se = (cell(row[name], name, decimals) for name in ("estimate", "se"))
        return (
            f"{composite_name(self.vintage)} for {listing([row['region']])}: {estimate}, se {se}. "
            "composite.csv has each region."
        )

    def _revisions(self) -> list[str]:
        if "revisions" not in self.vintage.names:
            return []
        rows = self.vintage.read("revisions")
        rows = rows[(rows["table"] == "published") & (rows["column"] == "estimate")].dropna(subset="revision")
        if rows.empty:
            return ["No published estimate was revised."]
        top = rows.loc[rows["revision"].abs().idxmax()]
        size = f"{top['revision']:+,.0f}" if abs(top["revision"]) >= 100 else f"{top['revision']:+.2g}"
        return [
            f"Published estimates revised: {len(rows):,}, the most by {size} "
            f"({listing([top['region']])}, {top['period']})."
        ]


@dataclass(frozen=True, repr=False)
class Forecast:
    """The content of forecast.csv, which is at `path`."""

    table: pd.DataFrame
    path: Path
    report_error: str | None = None

    def __repr__(self) -> str:
        regions = set(self.table["region"])
        region = AGGREGATE if AGGREGATE in regions else self.table["region"].iloc[0]
        own = self.table[self.table["region"] == region]
        decimals, columns = useful_decimals(own.head(1)), ["estimate", "se", "lower", "upper", "trend"]
        rows = [
            [str(row["period"]), *(cell(row[name], name, decimals) for name in columns)]
            for row in own.head(_MOST_ROWS).to_dict("records")
        ]
        return "\n".join(
            [
                f"Forecast for {listing([region])}, with 95% limits",
                "",
                *aligned([["period", *columns], *rows]),
                "",
                f"{self.path} has every region, to {own['period'].max()}.",
            ]
        )
