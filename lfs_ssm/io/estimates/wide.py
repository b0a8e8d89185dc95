"""Wide tables, with a column for each panel, region or period, as long ones."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Table, cell_text, distinct_cells, text_column
from lfs_ssm.io.estimates.wide_names import (
    Spread,
    is_beside_estimates,
    panel_number,
    spread_of,
    stem_and_panel,
    stem_and_period,
)
from lfs_ssm.io.parsing.columns import (
    best_worded,
    fill_down,
    holds_periods,
    read_argument,
    refuse_unmarked_new_year,
)
from lfs_ssm.io.parsing.error_rows import names_errors
from lfs_ssm.io.parsing.flags import FLAG, holds_flags
from lfs_ssm.io.parsing.names import (
    ERRORS,
    INTERVALS,
    MEASURES,
    PERIOD_PART_NAMES,
    YEAR_NAMES,
    is_part_of_year,
    name_key,
)
from lfs_ssm.io.parsing.number_text import is_missing_mark, read_number
from lfs_ssm.io.parsing.sampling_errors import holds_intervals
from lfs_ssm.io.parsing.selection import group_count, is_geography
from lfs_ssm.survey.problems import NeedsArguments, listing, quote

_VARIABLE_WORDS = re.compile(
    r"employ|population|emplo[iy]|chom|ocupad|arbeitslos|erwerbs|werklo|\b(rate|count|share|level\b|total_)"
    r"|adjusted|(\b|_)nsa$|^(number|%|per ?cent|sd|change|trend)$|[_.](se|sd|cv)$|^(se|sd|cv)[_.\d]",
    re.IGNORECASE,
)
# 2015, as R, Stata and the World Bank also write it: X2015, y2015, "2015 [YR2015]".
_YEAR_COLUMN = re.compile(r"(?:[XxYyF_]|YR|yr)?((?:19|20)\d\d)(?:\.0| ?\[\w+\]| ?\(\w\)|\*+)?")
_RECORDS_PER_CELL = 10
_COUNT_WORDS = re.compile(r"^pop|count$|size$|^id$|^row|^index$", re.IGNORECASE)
_COMPASS = {"nord", "sud", "ouest", "ovest", "vest"}


def lengthen(table: Table, found: dict[str, str], context: Context) -> dict[str, str]:
    """Give the table a period and an estimate column if it lacks them, and return its columns' names."""
    found = _without_lookalikes(table, found, context)
    if "estimate" not in found and (by_year := _years_by_parts(table, found, context)):
        found = by_year
    if "period" not in found:
        found = _find_periods(table, found, context)
    if "period" in found and "region" not in found:
        found = _find_places(table, found, context)
    if "period" in found and "estimate" not in found:
        return _find_estimates(table, found, context)
    context.unused("wide", reason="the table has one column of estimates")
    return found


def _find_places(table: Table, found: dict[str, str], context: Context) -> dict[str, str]:
    """Less usual names for regions, such as LOCATION and GEOGRAPHY_NAME, count where periods repeat."""
    frame = table.frame
    places = [name for name in _free(table, found) if is_geography(name) and frame[name].nunique() > 1]
    if len(places := best_worded(frame, places)) != 1 or not frame[found["period"]].duplicated().any():
        return found
    context.detected(f"{quote(places[0])} as region")
    return found | {"region": places[0]}


def _free(table: Table, found: dict[str, str]) -> list[str]:
    return [name for name in table.frame if name not in found.values()]


def _numeric(table: Table, found: dict[str, str]) -> list[str]:
    """The columns that have no part yet and could hold estimates."""
    return [
        name
        for name in _free(table, found)
        if name_key(name) not in PERIOD_PART_NAMES
        and _holds_numbers(table.frame[name])
        and not is_beside_estimates(name, table.frame[name])
    ]


def _without_lookalikes(table: Table, found: dict[str, str], context: Context) -> dict[str, str]:
    """Est beside Nord and Sud is a region, as is SE beside DK and FI; and Mean may sum up a wide table."""
    for ours in INTERVALS:
        # Confidence may be what is estimated, and Low and High may be kinds of something.
        if ours in found and ours not in context.options.columns:
            alone = "estimate" not in found and "period" in found and not _numeric(table, found)
            if alone or not (
                _holds_numbers(table.frame[found[ours]]) or holds_intervals(table.frame[found[ours]])
            ):
                context.facts.pop(f"{quote(found[ours])} as {ours}", None)
                found = {k: v for k, v in found.items() if k != ours}
    guesses = {
        k: v for k, v in found.items() if k in MEASURES and k != v and k not in context.options.columns
    }
    if context.options.wide == "region":
        return {k: v for k, v in found.items() if k not in guesses}
    others = _numeric(table, found) if guesses and "period" in found else []
    if len(others) < 2:
        return found
    estimate = name_key(guesses.get("estimate", ""))
    variables = any(map(_VARIABLE_WORDS.search, others))
    if estimate == "mean" and not variables and _is_mean_of(table.frame, found["estimate"], others):
        context.detected(f"{quote(found['estimate'])} as the mean of the other columns, which is left out")
        table.frame = table.frame.drop(columns=found["estimate"])
        return {k: v for k, v in found.items() if k != "estimate"}
    compass = estimate == "est" and not _COMPASS.isdisjoint(map(name_key, others))
    codes = not estimate and all(re.fullmatch("[A-Z]{1,2}", name) for name in (*others, *guesses.values()))
    if "region" in found or not (compass or (codes and "estimate" not in found)):
        return found
    for ours, theirs in guesses.items():
        context.facts.pop(f"{quote(theirs)} as {ours}", None)
    return {k: v for k, v in found.items() if k not in guesses}


def _is_mean_of(frame: pd.DataFrame, column: str, others: list[str]) -> bool:
    def number(cell: object) -> float:
        written = read_number(cell)
        return np.fmin(written.with_point, written.with_comma) if written else np.nan

    values = frame[[column, *others]].iloc[:20].astype(object).map(number).astype(float).dropna()
    return bool(len(values)) and np.allclose(values[column], values[others].mean(axis=1), rtol=0.02)


def _years_by_parts(table: Table, found: dict[str, str], context: Context) -> dict[str, str] | None:
    """A row for each year and a column for each month or quarter, or the other way round."""
    frame, free = table.frame, _free(table, found)
    side = next((name for name in free if name_key(name) in YEAR_NAMES), None)
    spread = spread_of(free, lambda text: text if is_part_of_year(text) else None)
    if side is None or len(spread) < 4 or "period" in found:
        side = found.get("period")
        across = [name for name in free if re.fullmatch(r"X?(19|20)\d\d", name)]
        if side is None or not across or not all(map(is_part_of_year, text_column(frame[side][:12]))):
            return None
        table.frame = frame = frame.rename(columns={side: "part"})
        side, spread = "part", {name: {"estimate": name} for name in across}
    found = _melt(
        table, {k: v for k, v in found.items() if k != "period"} | {"side": side}, "period", spread, context
    )
    del found["side"]
    frame = table.frame
    down, along = text_column(frame[side]).to_numpy(), frame["period"].to_numpy()
    frame["period"] = along + " " + down if side == "part" else down + " " + along
    parts = down[:: len(spread)][:12] if side == "part" else spread
    refuse_unmarked_new_year([f"2000 {part}" for part in parts], context)
    # The rest of the last year has not happened yet.
    table.frame = frame[~text_column(frame["estimate"]).isin(["", "NA"]).to_numpy()].drop(columns=side)
    if table.frame.empty:
        raise context.error("every estimate is blank.")
    return found


def _find_periods(table: Table, found: dict[str, str], context: Context) -> dict[str, str]:
    frame, free = table.frame, _free(table, found)
    if "estimate" not in found:
        spread = spread_of(free, lambda text: text if stem_and_period(text) else None)
        parts = [stem_and_period(label) or ("", "") for label in spread]
        alone = {
            period: columns
            for (stem, period), columns in zip(parts, spread.values(), strict=True)
            if not stem
        }
        if not alone and len(spread) > 1 and len({stem for stem, _ in parts}) == 1:
            table.titles.append(parts[0][0])
            alone = {period: columns for (_, period), columns in zip(parts, spread.values(), strict=True)}
        if alone:
            refuse_unmarked_new_year(list(alone), context)
            return _melt(table, found, "period", alone, context)
    dated = [name for name in free if frame[name].dtype.kind != "f" and holds_periods(frame[name])]
    dated = [name for name in dated if name == free[0] or not _holds_numbers(frame[name])]
    if len(dated) == 1:
        context.detected(f"{quote(dated[0])} as period")
        return found | {"period": dated[0]}
    return found if dated else _find_years(table, found, context)


def _find_years(table: Table, found: dict[str, str], context: Context) -> dict[str, str]:
    """Bare years could be any numbers, so they are the periods only where nothing else is."""
    frame, free = table.frame, _free(table, found)
    named = [name for name in free if name_key(name) in YEAR_NAMES]
    if not named and "estimate" not in found:
        spread = spread_of(free, lambda text: match[1] if (match := _YEAR_COLUMN.fullmatch(text)) else None)
        if spread:
            return _melt(table, found, "period", spread, context)
    for name in named or free[:1]:
        years = text_column(frame[name].iloc[:500])
        if named or (years.nunique() > 2 and years.str.fullmatch(r"(19|20)\d\d").all()):
            context.detected(f"{quote(name)} as period")
            return found | {"period": name}
    return found


def _holds_numbers(cells: pd.Series) -> bool:
    values = [value for value in distinct_cells(cells.iloc[:: len(cells) // 200 + 1])[1] if cell_text(value)]
    numbers = [read_number(value) is not None for value in values if not is_missing_mark(cell_text(value))]
    return 2 * sum(numbers) >= len(numbers)


def _unnamed_values(table: Table, found: dict[str, str]) -> list[str]:
    """Where no other column has numbers, one with no name that follows the periods does not count rows."""
    names = list(table.frame)
    later = [name for name in names[names.index(found["period"]) :] if name in _free(table, found)]
    return [
        name
        for name in later
        if re.fullmatch(r"column \d+|Unnamed: \d+", name) and any(map(read_number, table.frame[name][:200]))
    ]


def _find_estimates(table: Table, found: dict[str, str], context: Context) -> dict[str, str]:
    asked = context.options.wide
    free = _numeric(table, found) or _unnamed_values(table, found)
    if asked in found:
        raise context.error(f"wide is {asked}, but {quote(found[asked])} is already the column of {asked}s.")
    if "panel" not in found and asked != "region":
        spread = _panels_of_one_variable(free, found, asked is not None) or spread_of(
            free, (lambda text: panel_number(text) or text) if asked else panel_number
        )
        bare = all(label.isdigit() and label == columns.get("estimate") for label, columns in spread.items())
        counted = sorted(spread) == sorted(str(number + 1) for number in range(len(spread)))
        zeros = any(re.fullmatch(r"0\d+", name) for name in free)
        if (asked and spread) or (len(spread) > 1 and (counted or not bare) and not zeros):
            if bare and not asked and "region" not in found:
                context.notify(
                    "the numbered columns are read as panels. If they are regions, set --read wide=region."
                )
            return _melt(table, found, "panel", spread, context)
    spread = spread_of(free, lambda text: text)
    shared = any(measure in found for measure in MEASURES)
    # Beside an se or a labour_force, a lone count is likelier a by-product than the estimate.
    label = next(iter(spread), "")
    by_product = _COUNT_WORDS.search(label) or (
        "labour_force" in found and name_key(label).endswith("employed")
    )
    if len(spread) == 1 and not asked and not (shared and by_product):
        columns = next(iter(spread.values()))
        context.detected(", ".join(f"{quote(theirs)} as {ours}" for ours, theirs in columns.items()))
        return found | columns
    variables = shared or any(_VARIABLE_WORDS.search(label) for label in spread)
    if spread and "region" not in found and (asked or not variables):
        return _split_off_panels(table, _melt(table, found, "region", spread, context), list(spread), context)
    if spread:
        if hint := _other_kind_of_file(table, found, spread):
            hint = f" {hint}"
        key = "panel" if "region" in found else "region"
        remedy = (
            "" if key in found or len(spread) < 2 else f", or --read wide={key} if each column is a {key}"
        )
        choices = [columns["estimate"] for columns in spread.values()]
        raise NeedsArguments(
            f"{context.name}: there is no column 'estimate'. Choose among {listing(map(quote, choices))}, as in "
            f"{read_argument('estimate', choices[0])}{remedy}.{hint}",
            [] if hint else ["--read", f"estimate={choices[0]}"],
        )
    return found


def _panels_of_one_variable(names: list[str], found: dict[str, str], asked: bool) -> Spread:
    """jobless_w1, jobless_w2 and so on; y1, y2; or u1, u2 that have their own errors and cannot be regions."""
    spread = spread_of(names, lambda text: text)
    parts = [stem_and_panel(label) for label in spread]
    if not all(parts):
        matches = [re.fullmatch(r"(\D+)([1-9]\d?)", label) for label in spread]
        likely = asked or ("region" in found and all(len(columns) > 1 for columns in spread.values()))
        parts = [(m[1], m[2]) if m and (likely or m[1] == "y") else None for m in matches]
    numbered = [part for part in parts if part]
    if len(numbered) < max(len(spread), 2) or len({stem for stem, _ in numbered}) > 1:
        return {}
    return {panel: columns for (_, panel), columns in zip(numbered, spread.values(), strict=True)}


def _split_off_panels(
    table: Table, found: dict[str, str], labels: list[str], context: Context
) -> dict[str, str]:
    """Columns such as "North wave 1" name a region and a panel."""
    parts = {label: part for label in labels if (part := stem_and_panel(label))}
    if len(parts) < len(labels) or "panel" in found:
        return found
    context.detected("a panel in the name of each column")
    names = table.frame["region"]
    for at, key in enumerate(("region", "panel")):
        table.frame[key] = names.map({label: part[at] for label, part in parts.items()})
    return found | {"panel": "panel"}


def _other_kind_of_file(table: Table, found: dict[str, str], spread: Spread) -> str:
    """The way in for files that hold no single column of estimates."""
    keys = [found[name] for name in ("period", "region", "panel") if name in found]
    if keys and len(table.frame) > _RECORDS_PER_CELL * group_count(table.frame, keys):
        return "If these are person records, start with `lfs-ssm init FILE --microdata` instead."
    if {"unemployed", "employed"} <= set(map(name_key, spread)):
        return "A count also needs --kind total. For both and their rate, use `lfs-ssm init FILE --labour-force`."
    return ""


def _melt(table: Table, found: dict[str, str], key: str, spread: Spread, context: Context) -> dict[str, str]:
    frame = table.frame
    context.detected(f"a column for each {key} ({listing(spread, 3)})")
    used = {name for columns in spread.values() for name in columns.values()}
    # A spreadsheet keeps each column's flags in a column with no name beside it.
    following = dict(pairwise(frame.columns))
    for columns in spread.values():
        beside = following.get(columns["estimate"], "")
        if re.fullmatch(r"column \d+", beside) and beside not in used and holds_flags(beside, frame[beside]):
            columns[FLAG] = beside
            used.add(beside)
    measures = [
        measure for measure in (*MEASURES, FLAG) if any(measure in columns for columns in spread.values())
    ]
    if key == "period":
        _refuse_stray_periods([name for name in _free(table, found) if name not in used], frame, context)
    shared = [ours for ours in found if ours in MEASURES and ours not in measures]
    if key != "period" and set(shared) - {"labour_force"} or (shared and key == "region"):
        raise context.error(
            f"the estimates have a column for each {key}, but {quote(found[shared[-1]])} has only one. "
            f"Give it one for each {key} too, named like {shared[-1]}_{next(iter(spread))}, or remove it."
        )
    rest = frame[[name for name in frame if name not in used and name not in (key, *measures)]]
    if context.options.fill_down:
        labels = [name for name in rest if name not in (found[ours] for ours in shared)]
        rest = rest.assign(**{name: fill_down(rest[name]) for name in labels})
    long = rest.iloc[np.repeat(np.arange(len(frame)), len(spread))].copy()
    long[key] = np.tile(np.array(list(spread), dtype=object), len(frame))
    blank = np.full(len(frame), "", dtype=object)
    for measure in measures:
        cells = [frame[c[measure]].to_numpy(dtype=object) if measure in c else blank for c in spread.values()]
        long[measure] = pd.Series(np.stack(cells, axis=1).ravel(), index=long.index, dtype=object)
    for measure in set(measures) & set(ERRORS):
        table.headers[measure] = next(columns[measure] for columns in spread.values() if measure in columns)
    if shared and key == "panel":
        context.notify(
            f"{quote(found['labour_force'])} is given once for all panels, so they get equal weights."
        )
    table.frame = long
    kept = {ours: theirs for ours, theirs in found.items() if theirs in rest}
    found = kept | {name: name for name in (key, *measures) if name != FLAG}
    if "region" not in found and key == "period":
        names = [n for n in rest if n not in found.values() and not _holds_numbers(frame[n])]
        names = [name for name in names if not names_errors(frame[name])]
        names = [name for name in names if group_count(frame, [name]) > 1] or names
        names = best_worded(frame, names)
        if len(names) == 1:
            context.detected(f"{quote(names[0])} as region")
            found["region"] = names[0]
    return found


def _refuse_stray_periods(names: list[str], frame: pd.DataFrame, context: Context) -> None:
    """A mistyped period in the header must not lose its column without a word."""
    for name in names:
        dated = re.search(r"\d{3}", name) and not is_beside_estimates(name, frame[name])
        if dated and not re.fullmatch(r"\d{4}", name) and _holds_numbers(frame[name]):
            raise context.error(
                f"the column {quote(name)} stands among periods but is not one. Correct or remove it."
            )
