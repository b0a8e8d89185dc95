"""A vintage for people to read: its latest figures as text, and its report pages."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from lfs_ssm.messages import collect_notices
from lfs_ssm.production.model_files.settings import COUNTS, FORCE, MAIN
from lfs_ssm.production.vintages.folder import REPORT
from lfs_ssm.production.vintages.vintage import Vintage, table_name
from lfs_ssm.report.figures import moves, useful_decimals
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing
from lfs_ssm.survey.validation import AGGREGATE

NOT_CONVERGED = (
    "The estimation did NOT converge, so these figures are in doubt. Check the data, or try a simpler model."
)
SHOWN = ["direct", "direct_se", "estimate", "se", "adjusted", "change", "change_se"]
KEYS = ["period", "region"]
_COMPOSITES = {"blue": "BLUE", "ak": "AK composite", "k": "K composite", "direct": "Direct estimate"}
_HEADINGS = {
    MAIN: "Unemployment rate (%)",
    "unemployed": "Unemployed",
    "employed": "Employed",
    FORCE: "Labour force",
}


def attention(vintage: Vintage) -> tuple[str, ...]:
    return (NOT_CONVERGED,) * (not vintage.summary["converged"]) + vintage.flags


def latest_figures(vintage: Vintage, series: str = MAIN) -> list[list[str]]:
    """For each region, its name, the `SHOWN` columns as published, and a star for a significant change."""
    smoothed = vintage.read(table_name(series, "smoothed"))
    exact, published = (
        table[table["period"] == table["period"].max()].set_index("region")
        for table in (smoothed, vintage.read(table_name(series, "published")))
    )
    table = published.join(exact[["direct", "direct_se"]])
    decimals, se_decimals = vintage.settings.rounding(series)
    decimals = useful_decimals(smoothed) if decimals is None else decimals
    digits = {
        name: se_decimals if name.endswith("se") and se_decimals is not None else decimals for name in SHOWN
    }
    clear = pd.Series(moves(exact["change"], exact["change_se"], smoothed), exact.index).isin(["up", "down"])
    return [
        [listing([region]), *(cell(table.at[region, name], name, digits[name]) for name in SHOWN)]
        + ["*" * bool(clear[region])]
        for region in sorted(table.index, key=lambda name: name != AGGREGATE)
    ]


def cell(value: float, column: str, decimals: int) -> str:
    return "" if pd.isna(value) else f"{value:{'+' if column == 'change' else ''}z,.{max(decimals, 0)}f}"


def aligned(rows: list[list[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows]


def composite_name(vintage: Vintage) -> str:
    assert vintage.settings.composite is not None
    return _COMPOSITES.get(vintage.settings.composite.method, "Modified regression")


def composite_rows(vintage: Vintage) -> pd.DataFrame:
    """Every region's, and then the aggregate's."""
    tables = [vintage.read(name) for name in ("composite", "composite_total") if name in vintage.names]
    return pd.concat(tables, ignore_index=True)[[*KEYS, "estimate", "se", "change", "change_se"]]


def _composite_section(vintage: Vintage) -> dict[str, Any]:
    if vintage.settings.composite is None:
        return {}
    direct = (
        _direct_of(vintage.surveys[MAIN]) if vintage.settings.models_composite else vintage.read("smoothed")
    )
    table = direct[[*KEYS, "direct", "direct_se"]].merge(composite_rows(vintage), on=KEYS)
    return {"composite": table, "composite_name": composite_name(vintage)}


def _direct_of(survey: Survey) -> pd.DataFrame:
    """For a model that was fitted to the composite, and so does not know the direct estimates."""
    from lfs_ssm.composite import composite_estimates

    with collect_notices(quiet=True):
        if not survey.has_panels:
            survey = Survey.from_table(survey.table.assign(panel=1), rotation=1, kind=survey.kind)
        result = composite_estimates(survey, method="direct", rho=0.0)
    return pd.concat([result.table, result.aggregate])


def make_pages(vintage: Vintage, name: str = REPORT) -> dict[str, bytes]:
    """The pages by file name, with the main one, `name`, last. A labour force has one for each count too."""
    from lfs_ssm.report import write_report
    from lfs_ssm.report.page import render_page

    settings, pages = vintage.settings, {}
    withdrawal = (f"This vintage was withdrawn: {vintage.record.header.reason}",) * vintage.withdrawn
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, REPORT)
        for series, fit in vintage.fitted.fits.items():
            revisions = table_name(series, "revisions")
            write_report(
                fit,
                path,
                title=": ".join(filter(None, (settings.title, series.capitalize()))) or None,
                published=vintage.read(table_name(series, "published")),
                forecast=vintage.forecast(series),
                revisions=vintage.read(revisions) if revisions in vintage.names else None,
                flags=withdrawal + vintage.flags,
                vintage=vintage.number,
                simulated=settings.simulated,
                **_composite_section(vintage),
            )
            pages[table_name(series, name)] = path.read_bytes()
    if settings.labour_force:
        pages[name] = render_page(
            "labour_force.html",
            title=settings.title or "Labour force estimates",
            simulated=settings.simulated,
            period=vintage.record.header.last_period,
            vintage=vintage.number,
            flags=withdrawal + attention(vintage),
            links={count: table_name(count, name) for count in COUNTS},
            tables={heading: latest_figures(vintage, series) for series, heading in _HEADINGS.items()},
        )
    return pages
