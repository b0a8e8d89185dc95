"""The validated survey: estimates on a full grid of regions, periods and panels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.survey.aggregate import Aggregate
from lfs_ssm.survey.limits import MAX_WINDOW
from lfs_ssm.survey.periods import FREQUENCY_NAMES, UNIT_NAMES, frequency_of, parse_period
from lfs_ssm.survey.problems import Problems, listing, quote
from lfs_ssm.survey.rotation import Rotation
from lfs_ssm.survey.validation import ONLY_REGION, check_table, typed_table

_ARRAYS = ("estimate", "se", "weight", "n", "listed")


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """Survey estimates as read-only arrays of shape [region, period, panel].

    Build one with `read_survey` or `Survey.from_table`.

    Attributes
    ----------
    periods : PeriodIndex
        Every month, quarter or year from the first to the last, observed or not.
    regions : tuple of str
        Sorted, and without the file's aggregates.
    rotation : Rotation or None
    kind : {"rate", "total"}
    estimate, se, n : ndarray
        As given, and NaN where blank or absent.
    weight : ndarray
        `labour_force`, or what was recovered from the aggregate, or else 1. It is 0 where the estimate is missing.
    listed : ndarray of bool
        The cells that had a row.
    columns : tuple of str
        The columns of `table`.
    seasonally_adjusted : bool
    unit : str or None
    source : str
        The name that messages use.
    notices : tuple of str
        What was guessed or treated in reading.
    window : int
        How many periods each estimate averages, up to and including its own: 3 for moving quarters.
    breaks : tuple of (str, Period)
        Each region and first period on a new basis, as the file flags them.
    aggregates : tuple of Aggregate
        The file's rows for several regions together, each with `name`, `members`, `estimate` and `se`.
    mergers : tuple of (str, tuple of str)
        Each region that continues through a change of borders, and the file's regions that are added up in it.
    recovered_weights : bool
        Whether `weight` was recovered from the aggregate.
    """

    periods: pd.PeriodIndex
    regions: tuple[str, ...]
    rotation: Rotation | None
    kind: str
    estimate: np.ndarray
    se: np.ndarray
    weight: np.ndarray
    n: np.ndarray
    listed: np.ndarray
    columns: tuple[str, ...]
    seasonally_adjusted: bool = False
    unit: str | None = None
    source: str = "data"
    notices: tuple[str, ...] = ()
    window: int = 1
    breaks: tuple[tuple[str, pd.Period], ...] = ()
    aggregates: tuple[Aggregate, ...] = ()
    mergers: tuple[tuple[str, tuple[str, ...]], ...] = ()
    recovered_weights: bool = False

    def __post_init__(self) -> None:
        if self.window not in range(1, MAX_WINDOW + 1):
            raise InputError(
                f"{self.source}: each estimate averages {self.window} periods, but a window is a whole number "
                f"from 1 to {MAX_WINDOW}. Give estimates for shorter spans."
            )
        for name in _ARRAYS:
            array = np.array(getattr(self, name), order="C")
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    @classmethod
    def from_table(
        cls,
        frame: pd.DataFrame,
        *,
        rotation: str | int | Rotation | None = None,
        kind: str = "rate",
        source: str = "data",
        seasonally_adjusted: bool = False,
        unit: str | None = None,
        window: int | None = None,
    ) -> "Survey":
        """Validate a long table with the standard column names. Every region is taken as it stands.

        Parameters
        ----------
        frame : DataFrame
            `period` and `estimate`, and any of `region`, `panel`, `se`, `labour_force` and `n`. Messages cite
            its index as row numbers.
        rotation : str, int or Rotation, optional
            By default, panels are interviews in consecutive periods.
        kind : {"rate", "total"}, default "rate"
            Whether panels and regions are averaged or added up.
        source : str, default "data"
            The name for messages.
        seasonally_adjusted : bool, default False
        unit : str, optional
        window : int, optional
            The periods that each estimate averages. By default 1, or what spans such as `Nov-Jan 2024` show.

        Returns
        -------
        Survey

        Raises
        ------
        InputError
            With every problem of the table.
        """
        check_kind(kind)
        problems = Problems(source)
        table, spanned = typed_table(frame, problems)
        problems.raise_if_any()
        pattern = rotation_for(table, rotation)
        check_table(table, pattern, kind, problems)
        problems.raise_if_any()
        with collect_notices() as notices:
            if pattern is None and "panel" in table:
                pattern = Rotation.parse(int(table["panel"].max()))
                notify(
                    f"{source}: no rotation pattern was given, so the {pattern.panels} panels are taken as "
                    "interviews in consecutive periods. Set --rotation if they are not."
                )
            fields = _on_grid(_settle_weights(table, kind, source), pattern)
            fields["se"] = _without_rounding_errors(fields["se"], fields["estimate"])
            _describe_gaps(fields, source)
        return cls(
            rotation=pattern,
            kind=kind,
            seasonally_adjusted=seasonally_adjusted,
            unit=unit,
            source=source,
            notices=tuple(notices),
            window=spanned if window is None else window,
            **fields,
        )

    @property
    def periods_per_year(self) -> int:
        return frequency_of(self.periods)

    @property
    def has_panels(self) -> bool:
        return "panel" in self.columns

    @property
    def aggregate(self) -> Aggregate | None:
        """The file's own figure for all the regions together, if it has one."""
        return next((whole for whole in self.aggregates if set(whole.members) == set(self.regions)), None)

    @property
    def annotations(self) -> dict[str, Any]:
        """What the file said beyond `table`, as plain JSON for `annotated`. It is empty for most surveys."""
        said = {
            "window": self.window if self.window > 1 else None,
            "breaks": [[region, str(period)] for region, period in self.breaks],
            "aggregates": [whole.as_json() for whole in self.aggregates],
            "mergers": {name: list(parts) for name, parts in self.mergers},
            "recovered_weights": self.recovered_weights,
        }
        return {key: value for key, value in said.items() if value}

    def annotated(self, annotations: Mapping[str, Any]) -> "Survey":
        """This survey with the `annotations` of one that has the same periods and regions."""
        return replace(
            self,
            window=annotations.get("window", 1),
            breaks=tuple(
                (region, pd.Period(period, self.periods.freq))
                for region, period in annotations.get("breaks", ())
            ),
            aggregates=tuple(map(Aggregate.from_json, annotations.get("aggregates", ()))),
            mergers=tuple((name, tuple(parts)) for name, parts in annotations.get("mergers", {}).items()),
            recovered_weights=annotations.get("recovered_weights", False),
        )

    def inheriting(self, old: "Survey", new: "Survey") -> "Survey":
        """This survey, which joins the tables of `old` and `new`, with the annotations of both.

        Raises
        ------
        InputError
            If `new` averages over another window. One that states none is taken to have that of `old`.
        """
        if new.window not in (1, old.window):
            raise InputError(
                f"{new.source}: each estimate averages {new.window} {UNIT_NAMES[new.periods_per_year]}s, but "
                f"each earlier one covers {old.window}. Give the same series as before, or fit anew."
            )
        aggregates: dict[str, Aggregate] = {}
        for survey in (old, new):
            for whole in survey.aggregates:
                moved = whole.moved(survey.periods, self.periods)
                aggregates[whole.name] = aggregates.get(whole.name, moved).overlaid(moved)
        # A file of one region need not name it as the earlier one did.
        renamed = {new.regions[0]: self.regions[0]} if len(self.regions) == 1 else {}
        breaks = {*old.breaks, *((renamed.get(region, region), period) for region, period in new.breaks)}
        return replace(
            self,
            window=old.window,
            breaks=tuple(sorted(breaks)),
            aggregates=tuple(aggregates.values()),
            mergers=old.mergers,
            recovered_weights=old.recovered_weights,
        )

    @property
    def table(self) -> pd.DataFrame:
        """The rows and columns that were given, sorted by period, region and panel."""
        rows = self.listed | ~np.isnan(self.estimate)
        period, region, panel = np.nonzero(rows.transpose(1, 0, 2))
        cells = region, period, panel
        columns = {
            "period": self.periods[period],
            "region": np.array(self.regions, dtype=object)[region],
            "panel": panel + 1,
            "estimate": self.estimate[cells],
            "se": self.se[cells],
            "labour_force": np.where(np.isnan(self.estimate[cells]), np.nan, self.weight[cells]),
            "n": self.n[cells],
        }
        return pd.DataFrame({name: columns[name] for name in self.columns})

    @property
    def direct(self) -> np.ndarray:
        """The direct estimates, [region, period]; NaN where no panel was observed.

        Rates are the weighted mean of the panels. Totals are their sum, scaled up for missing panels.
        """
        observed = ~np.isnan(self.estimate)
        weight = self.weight if self.kind == "rate" else observed
        total = weight.sum(axis=2, keepdims=True)
        shares = weight / np.where(total > 0, total, np.nan)
        mean = (np.where(observed, self.estimate, 0) * shares).sum(axis=2)
        return mean if self.kind == "rate" else mean * self.estimate.shape[2]

    def until(self, period: str | pd.Period) -> "Survey":
        """The survey up to and including `period`. Every region is kept, even one that starts later."""
        last = parse_period(period, periods_per_year=self.periods_per_year)
        if last < self.periods[0]:
            raise InputError(f"{self.source} starts in {self.periods[0]}, so it has nothing up to {last}.")
        count = int((self.periods <= last).sum())
        arrays = {name: getattr(self, name)[:, :count] for name in _ARRAYS}
        return replace(
            self,
            periods=self.periods[:count],
            breaks=tuple(flagged for flagged in self.breaks if flagged[1] <= last),
            aggregates=tuple(whole.moved(self.periods, self.periods[:count]) for whole in self.aggregates),
            **arrays,
        )

    def select(self, regions: str | Iterable[str]) -> "Survey":
        """The named regions, in the survey's own order and over the same periods."""
        wanted = {regions} if isinstance(regions, str) else set(regions)
        unknown = sorted(map(quote, wanted - set(self.regions)))
        if unknown or not wanted:
            fault = f"has no region {listing(unknown)}" if unknown else "needs at least one region"
            raise InputError(f"{self.source} {fault}. Choose from {listing(self.regions, 20)}.")
        kept = [at for at, name in enumerate(self.regions) if name in wanted]
        arrays = {name: getattr(self, name)[kept] for name in _ARRAYS}
        return replace(
            self,
            regions=tuple(self.regions[at] for at in kept),
            breaks=tuple(flagged for flagged in self.breaks if flagged[0] in wanted),
            aggregates=tuple(whole for whole in self.aggregates if wanted.issuperset(whole.members)),
            mergers=tuple(merger for merger in self.mergers if merger[0] in wanted),
            **arrays,
        )

    def __repr__(self) -> str:
        parts = [
            f"{len(self.regions):,} region{'s' * (len(self.regions) != 1)}",
            f"{FREQUENCY_NAMES[self.periods_per_year]} from {self.periods[0]} to {self.periods[-1]}",
            f"{self.estimate.shape[2]} panels" if self.has_panels else "no panels",
        ]
        if self.rotation is not None:
            parts.append(f"rotation {self.rotation}")
        if self.window > 1:
            parts.append(f"averages of {self.window} {UNIT_NAMES[self.periods_per_year]}s")
        return f"Survey({self.source}: {', '.join(parts)})"


def check_kind(kind: str) -> None:
    if kind not in ("rate", "total"):
        raise InputError(f"kind is {quote(kind)}. Use 'rate' for rates and means, or 'total' for counts.")


def rotation_for(table: pd.DataFrame, rotation: str | int | Rotation | None) -> Rotation | None:
    """The pattern at the frequency of a typed table."""
    if rotation is None:
        return None
    frequency = frequency_of(table["period"].array)
    known = table["period"].notna().any()
    return Rotation.parse(rotation, periods_per_year=frequency if known else None)


def _settle_weights(table: pd.DataFrame, kind: str, source: str) -> pd.DataFrame:
    observed = table["estimate"].notna()
    if "labour_force" in table and table["labour_force"][observed].isna().any():
        # Validation leaves only a wholly blank column here, or gaps beside totals, which need no weights.
        if kind == "total":
            notify(f"{source}: labour_force has blanks and is left out; totals add up without it.")
        table = table.drop(columns="labour_force")
    if kind == "total":
        return table
    if "labour_force" not in table:
        several = "region" in table and table["region"].nunique() > 1
        if "panel" in table or several:
            notify(
                f"{source}: there is no labour_force, so all rows of a period get equal weights"
                + ", and Total is their unweighted mean, not a published figure" * several
                + "."
            )
        return table
    empty = (observed & (table["labour_force"] == 0)).to_numpy()
    if empty.sum() == observed.sum():
        raise InputError(f"{source}: labour_force is 0 in every row. Give the weights or remove the column.")
    if empty.any():
        notify(
            f"{source}: a rate for a labour_force of 0 means nothing, so it is taken as missing in row "
            f"{listing(table.index[empty])}."
        )
    return table.assign(estimate=np.where(empty, np.nan, table["estimate"]))


def _on_grid(table: pd.DataFrame, rotation: Rotation | None) -> dict[str, Any]:
    first = table["period"].min()
    periods = pd.period_range(first, table["period"].max())
    regions = sorted(table["region"].unique()) if "region" in table else [ONLY_REGION]
    shape = len(regions), len(periods), rotation.panels if rotation and "panel" in table else 1
    cells = (
        pd.Index(regions).get_indexer(table["region"]) if "region" in table else 0,
        table["period"].array.asi8 - first.ordinal,
        table["panel"].to_numpy().astype(int) - 1 if "panel" in table else 0,
    )

    def spread(values: Any, fill: Any = np.nan) -> np.ndarray:
        grid = np.full(shape, fill)
        grid[cells] = values
        return grid

    return {
        "periods": periods,
        "regions": tuple(regions),
        "columns": tuple(table.columns),
        "listed": spread(True, False),
        "weight": spread(np.where(table["estimate"].isna(), 0, table.get("labour_force", 1.0)), 0.0),
        **{name: spread(table.get(name, np.nan)) for name in ("estimate", "se", "n")},
    }


def _without_rounding_errors(se: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """A cell of one cluster gets a standard error such as 2e-15, which means what 0 does."""
    by_region = pd.DataFrame(np.where(se > 0, se, np.nan).reshape(len(se), -1))
    usual = by_region.median(axis=1).to_numpy()[:, None, None]
    return np.where((se <= 1e-12 * abs(estimate)) | (se < 1e-7 * usual), 0.0, se)


def _describe_gaps(fields: dict[str, Any], source: str) -> None:
    observed = ~np.isnan(fields["estimate"])
    for axes, label, names in (
        ((0, 2), "", fields["periods"]),
        ((1, 2), "region ", fields["regions"]),
        ((0, 1), "panel ", range(1, observed.shape[2] + 1)),
    ):
        if empty := [names[at] for at in np.flatnonzero(~observed.any(axis=axes))]:
            notify(f"{source}: there are no estimates for {label}{listing(empty)}.")
