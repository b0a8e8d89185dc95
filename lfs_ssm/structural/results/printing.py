"""A fit in a few lines, for people and for `summary.json`."""

import json
from typing import Any

import pandas as pd

_SHOWN_REGIONS = 15
_SHOWN_EVENTS = 6


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    labelled = table.astype({"period": str}) if "period" in table else table
    return list(json.loads(labelled.to_json(orient="records", double_precision=15)))


def describe(summary: dict[str, Any], table: pd.DataFrame) -> str:
    """From a fit's summary and its smoothed table."""
    count = len(summary["regions"])
    how = [
        f"{count} regions fitted {'jointly' if summary['joint'] else 'separately'}"
        if count > 1
        else "One region"
    ]
    how += [f"{summary['first_period']} to {summary['last_period']}"]
    how += ["benchmarked" if summary["benchmarked"] else "not benchmarked"]
    lines = [", ".join(how) + "."]
    outcome = "Converged" if summary["converged"] else "DID NOT CONVERGE"
    lines.append(f"{outcome}; log-likelihood {summary['loglik']:,.2f}.")
    regional = table[table["region"].isin(summary["regions"]) & (table["direct_se"] > 0)]
    if len(regional) and regional["se"].gt(0).any():
        ratio = (regional["se"] / regional["direct_se"]).median()
        lines.append(f"The smoothed standard error is typically {ratio:.2f} of the direct estimate's.")
    latest = table[table["period"] == table["period"].max()].set_index("region").rename_axis(index=None)
    latest = latest[["direct", "direct_se", "estimate", "se", "adjusted", "change", "change_se"]]
    size = latest["estimate"].abs().max()
    digits = 0 if size >= 1e4 else 1 if size >= 200 else 2 if size >= 1 else 4
    text = latest.to_string(float_format=f"{{:,.{digits}f}}".format, na_rep="", max_rows=_SHOWN_REGIONS)
    lines += ["", summary["last_period"], text]
    if events := summary["events"]:
        lines += ["", *(f"{event['period']}: {event['description']}" for event in events[-_SHOWN_EVENTS:])]
        if len(events) > _SHOWN_EVENTS:
            lines.append(f"There are {len(events) - _SHOWN_EVENTS} earlier events too.")
    return "\n".join(lines)
