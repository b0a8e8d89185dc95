"""How a file is understood and what is in it, without fitting anything."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lfs_ssm.io.context import text_column
from lfs_ssm.io.estimates.series import extra_dimensions
from lfs_ssm.io.estimates.surveys import long_table, survey_from
from lfs_ssm.io.parsing.names import name_key
from lfs_ssm.io.parsing.number_text import is_missing_mark
from lfs_ssm.io.parsing.selection import labelled_text
from lfs_ssm.io.parsing.sources import Options, Source, announcing, context_for
from lfs_ssm.io.parsing.tables import table_from
from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.periods import FREQUENCY_NAMES, UNIT_NAMES
from lfs_ssm.survey.problems import TableError, listing

_DETAILS = {"vector", "vecteur", "seriesid", "seriestype", "title", "unit", "uom", "scalarfactor"}


@dataclass(frozen=True, repr=False)
class FileCheck:
    """What `check_file` found. `table` is the data as read, or None if there are problems."""

    source: str
    detected: tuple[str, ...]
    notices: tuple[str, ...]
    problems: tuple[str, ...]
    table: pd.DataFrame | None = None
    survey: Survey | None = None
    # Further command-line arguments that would settle the problems, if any are known.
    arguments: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [self.source, *(f"  Detected {fact}" for fact in self.detected)]
        if self.survey is not None:
            lines += ["", *(f"  {label:<10}{text}" for label, text in _summary(self.survey).items())]
        if self.table is not None:
            preview = self.table.head(5).to_string(index=False, na_rep="", max_cols=12)
            lines += ["", f"{len(self.table):,} rows, which begin:", preview]
        for title, items in (("Notices", self.notices), ("Problems", self.problems)):
            if items:
                lines += ["", f"{title}:", *(f"  {item}" for item in items)]
        return "\n".join(lines if self.problems else [*lines, "", "No problems found."])


def check_file(
    source: Source,
    *,
    rotation: str | int | Rotation | None = None,
    kind: str = "rate",
    options: Options = None,
    survey: bool = True,
) -> FileCheck:
    """Read survey estimates, or with `survey=False` any table, and return the problems instead of raising."""
    context = context_for(source, options)
    table, read = None, None
    problems: tuple[str, ...] = ()
    arguments: tuple[str, ...] = ()
    with collect_notices(quiet=True) as notices:
        try:
            read = survey_from(source, rotation, kind, context) if survey else None
            table = read.table if read else table_from(source, [], [], [], [], context)
        except InputError as error:
            own = error.problems if isinstance(error, TableError) else [str(error)]
            problems = tuple(dict.fromkeys([*context.problems.found, *own]))
            arguments = getattr(error, "arguments", ())
    others = tuple(text for text in notices if not text.startswith(f"{context.name}: detected "))
    return FileCheck(context.name, tuple(context.facts), others, problems, table, read, arguments)


def _summary(survey: Survey) -> dict[str, str]:
    periods, observed = survey.periods, survey.estimate[~np.isnan(survey.estimate)]
    panels = str(survey.estimate.shape[2]) if survey.has_panels else "none: one direct estimate a period"
    frequency = FREQUENCY_NAMES[survey.periods_per_year]
    with_se = np.count_nonzero(~np.isnan(survey.se + survey.estimate))
    return {
        "Periods": f"{len(periods):,} {frequency}, {periods[0]} to {periods[-1]}"
        + f", each the average of {survey.window} {UNIT_NAMES[survey.periods_per_year]}s"
        * (survey.window > 1),
        "Regions": f"{len(survey.regions):,}: {listing(survey.regions, 12)}",
        **({"Total": survey.aggregate.name} if survey.aggregate else {}),
        "Panels": panels + (f", rotation {survey.rotation}" if survey.rotation else ""),
        "Estimates": f"{observed.size:,} of {survey.estimate.size:,} possible, {with_se:,} with an se",
        "Values": f"{observed.min():,.6g} to {observed.max():,.6g}"
        + (f" ({survey.unit})" if survey.unit else "")
        + (", totals" if survey.kind == "total" else ", rates or means")
        + ", seasonally adjusted" * survey.seasonally_adjusted,
    }


def list_series(source: Source, *, options: Options = None) -> pd.DataFrame:
    """One row for each series in a file: the values that `select` can name, and the periods covered."""
    with announcing(context_for(source, options)) as context:
        table, found = long_table(source, context)
    frame = table.frame
    if table.dimensions is None:
        extra = extra_dimensions(table, found)
        names, details = [found["region"], *extra] if "region" in found else extra, []
    else:
        names = [found["region"]] if "region" in found else []
        names += table.dimensions
        details = [name for name in frame if name_key(name) in _DETAILS and name not in names]
    values, periods = text_column(frame[found["estimate"]]), text_column(frame[found["period"]])
    absent = [text for text in values.unique() if not text or is_missing_mark(text)]
    series = pd.DataFrame(
        {name: labelled_text(table, name).to_numpy() for name in names + details}
        or {"region": ["All"] * len(frame)}
    )
    columns = list(series.columns)
    in_order = sorted(periods.unique(), key=_end_of)
    rank = np.where(values.isin(absent), np.nan, pd.Index(in_order).get_indexer(periods))
    spans = (
        pd.Series(rank).groupby([series[name] for name in columns], sort=False).agg(["min", "max", "count"])
    )
    shown = np.array([*in_order, ""], dtype=object)
    return pd.DataFrame(
        {
            "first": shown[spans["min"].fillna(-1).to_numpy(int)],
            "last": shown[spans["max"].fillna(-1).to_numpy(int)],
            "values": spans["count"].to_numpy(),
        },
        index=spans.index,
    ).reset_index(allow_duplicates=True)


def _end_of(text: str) -> tuple[int, int]:
    reading = read_cell(text)
    if reading is None:
        return 0, 0
    if reading.kind == "either_order" and not reading.is_at_month_edge():
        reading = reading.swapped()
    return reading.last_month, -reading.length
