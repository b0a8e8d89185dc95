"""Agencies' own downloads, as long tables with `period`, `estimate` and the columns that name a series."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Grid, Table, cell_text, text_column
from lfs_ssm.io.parsing.names import name_key, standard_name
from lfs_ssm.io.parsing.number_text import is_missing_mark, read_number
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.problems import listing

_TOP_ROWS = 40
_STATCAN_TABLE = re.compile(r"(Table|Tableau)\s?: \d\d-\d\d-\d{4}")
_STATCAN_FOOTNOTES = re.compile(r"(?:Footnotes|Renvois?(?:\(s\))?|Notes?)\s?:")
_NOT_DIMENSIONS = re.compile(
    "dataflow|structure(id|name)?|action|lastupdate|dguid|uom(id)?|unitedemesure|scalar(factor|id)|"
    "identificateurdunitedemesure|(facteur|identificateur)scalaire|coordinate|coordonnees?|key|serieskey|"
    "status|statut|symbole?|terminated|termine|decimale?s|timeperiod|obs.*|confstatus|note.*"
)
# After the value come mostly attributes, though SDMX lets a dimension stand there too.
_ATTRIBUTES = re.compile(
    ".*(unit|comment|title|source|decimals|format|break|compil|coverage|base|collection|flag|status|note|date|"
    "disseminat|publ|method|powercode|referenceperiod|value|vector|vecteur).*"
)


def agency_table(grids: list[Grid], context: Context) -> Table | None:
    """The table of a download whose layout is more than a header and rows; None for any other file."""
    if sheets := [grid for grid in grids if {"Series ID", "Series Type"} <= set(_first_column(grid))]:
        context.detected("an ABS time series workbook")
        parts = [_series_in_columns(grid, _abs_details(grid), context) for grid in sheets]
        return Table(pd.concat(parts), dimensions=["series", "Series Type", "Series ID"])
    for grid in grids:
        labels = _first_column(grid)
        if labels[:2] == ["Title", "CDID"]:
            context.detected("an ONS time series download")
            details = {"series": 1, "Title": 0} | {
                name: at for at, name in enumerate(labels) if name == "Unit"
            }
            frame = _series_in_columns(grid, details, context)
            return Table(frame.assign(CDID=frame["series"].to_numpy()), dimensions=["series"])
        if labels[:2] == ["Libellé", "idBank"] or labels[:2] == ["Label", "idBank"]:
            context.detected("an INSEE time series download")
            frame = _series_in_columns(grid, {"idBank": 1, "series": 0}, context)
            return Table(frame[(frame["idBank"] != "").to_numpy()], dimensions=["series"])
        if any(_STATCAN_TABLE.match(label) for label in labels):
            context.detected("a Statistics Canada table")
            return _statcan_as_displayed(grid, context)
        if labels and re.fullmatch(r"[\w,]+\\(TIME_PERIOD|time)", labels[0]):
            context.detected("a Eurostat table")
            return _eurostat(grid, context)
    return None


def describe_long_download(table: Table, context: Context) -> Table:
    """Recognises SDMX-CSV, Statistics Canada's database layout and FRED's, which are ordinary tables."""
    frame = table.frame
    # With labels, SDMX writes "TIME_PERIOD: Time period".
    codes = {name: name.partition(": ")[0] for name in frame}
    if {"TIME_PERIOD", "OBS_VALUE"} <= set(codes.values()) and len(set(codes.values())) == len(codes):
        context.detected("SDMX-CSV")
        frame, period, value = frame.rename(columns=codes), "TIME_PERIOD", "OBS_VALUE"
    elif {"REF_DATE", "VALUE"} <= set(frame):
        context.detected("Statistics Canada's database layout")
        period, value = "REF_DATE", "VALUE"
    elif {"PÉRIODE DE RÉFÉRENCE", "VALEUR"} <= set(frame):
        context.detected("Statistics Canada's database layout")
        period, value = "PÉRIODE DE RÉFÉRENCE", "VALEUR"
    elif _is_fred(list(frame.columns)):
        context.detected("FRED's layout")
        cells = frame.iloc[:, 1:].to_numpy(dtype=object).T
        periods = frame.iloc[:, 0].to_numpy(dtype=object)
        long = _stack(cells, {"series": list(frame.columns[1:])}, periods, frame.index.to_numpy()[None, :])
        return Table(long, titles=table.titles, dimensions=["series"])
    else:
        return table
    table.positions = {codes.get(name, name): at for name, at in table.positions.items()}
    table.positions["period"] = table.positions.get(period, 0)
    names = list(frame.columns[: frame.columns.get_loc(value)])
    names += [
        name
        for name in frame.columns[len(names) + 1 :]
        if not _ATTRIBUTES.fullmatch(name_key(name))
        and (text_column(frame[name].drop_duplicates()) != "").all()
    ]
    table.dimensions = [n for n in names if n != period and not _NOT_DIMENSIONS.fullmatch(name_key(n))]
    table.frame = frame.drop(columns=["period", "estimate"], errors="ignore").rename(
        columns={period: "period", value: "estimate"}
    )
    return table


def _is_fred(names: list[str]) -> bool:
    identifiers = all(re.fullmatch("[A-Z][A-Z0-9_]+", name) and not standard_name(name) for name in names[1:])
    return len(names) > 1 and identifiers and (names[0] == "observation_date" or names[0] == "DATE")


def _first_column(grid: Grid) -> list[str]:
    return [cell_text(cell) for cell in grid.cells[:_TOP_ROWS, 0]]


def _stack(
    cells: np.ndarray, details: Mapping[str, Sequence[str]], periods: np.ndarray, rows: np.ndarray
) -> pd.DataFrame:
    """One row for each cell of [series, period]. `rows` holds the file's row numbers, to broadcast."""
    columns = {
        name: np.repeat(np.array(labels, dtype=object), len(periods)) for name, labels in details.items()
    }
    columns |= {"period": np.tile(periods, len(cells)), "estimate": cells.ravel()}
    return pd.DataFrame(columns, index=np.broadcast_to(rows, cells.shape).ravel(), dtype=object)


def _abs_details(grid: Grid) -> dict[str, int]:
    wanted = ("Unit", "Series Type", "Series ID")
    return {"series": 0} | {label: row for row, label in enumerate(_first_column(grid)) if label in wanted}


def _series_in_columns(grid: Grid, detail_rows: dict[str, int], context: Context) -> pd.DataFrame:
    """Rows of details, then one row a period."""
    start = next((row for row, cell in enumerate(grid.cells[:_TOP_ROWS, 0]) if read_cell(cell)), None)
    columns = 1 + np.flatnonzero(grid.filled[detail_rows["series"], 1:])
    if start is None or not len(columns):
        raise context.error("no periods and values follow the details of the series. Download it again.")
    rows = start + np.flatnonzero(grid.filled[start:, columns].any(axis=1))
    details = {
        name: [_tidy_label(cell) for cell in grid.cells[at, columns]] for name, at in detail_rows.items()
    }
    return _stack(grid.cells[np.ix_(rows, columns)].T, details, grid.cells[rows, 0], rows[None, :] + 1)


def _tidy_label(cell: object) -> str:
    """The ABS writes "Employed total ;  > Males ;"."""
    return "; ".join(filter(None, (part.strip(" >") for part in cell_text(cell).split(" ;"))))


def _eurostat(grid: Grid, context: Context) -> Table:
    names = cell_text(grid.cells[0, 0]).partition("\\")[0].split(",")
    rows, columns = 1 + np.flatnonzero(grid.filled[1:, 0]), 1 + np.flatnonzero(grid.filled[0, 1:])
    if grid.lengths is not None and len(short := rows[grid.lengths[rows] <= columns.max(initial=0)]):
        context.notify(
            f"row {listing(short + 1, 3)} ends early. If the download was cut short, fetch it again."
        )
    keys = [cell_text(cell).split(",") + [""] * len(names) for cell in grid.cells[rows, 0]]
    details = {name: [key[at] for key in keys] for at, name in enumerate(names)}
    frame = _stack(grid.cells[np.ix_(rows, columns)], details, grid.cells[0, columns], rows[:, None] + 1)
    return Table(frame, dimensions=names)


def _statcan_as_displayed(grid: Grid, context: Context) -> Table:
    """A cross-table. Dimensions run along the top or down the side, and a blank label repeats the last."""
    counts = grid.filled.sum(axis=1)
    top = int(np.argmax(counts > 1))
    bottom = top + int(np.argmin(np.append(counts[top:], 0) > 0))
    labels = [cell_text(cell) for cell in grid.cells[:, 0]]
    notes = next(
        (row for row in range(bottom, len(labels)) if _STATCAN_FOOTNOTES.match(labels[row])), len(labels)
    )
    footnotes = {label for label in labels[notes:] if label.isdigit()}

    def label(cell: object) -> str:
        words = cell_text(cell).split()
        while len(words) > 1 and words[-1] in footnotes:
            words.pop()
        return " ".join(words)

    def repeated(cells: np.ndarray) -> list[str]:
        texts = [label(cell) for cell in cells]
        for at in range(1, len(texts)):
            texts[at] = texts[at] or texts[at - 1]
        return texts

    # The first row names a dimension in the last column of the side, and its members follow.
    side = int(np.argmax(grid.filled[top])) + 1
    first = next((row for row in range(top + 1, bottom) if _holds_values(grid, row, side)), None)
    if first is None:
        raise context.error("no rows of values were found. Download the table again, as CSV.")
    heads = [row for row in range(top, first) if grid.filled[row, side - 1]]
    columns = side + np.flatnonzero(grid.filled[top:bottom, side:].any(axis=0))
    across = {label(grid.cells[row, side - 1]): repeated(grid.cells[row, columns]) for row in heads[:-1]}
    across["series"] = repeated(grid.cells[heads[-1], columns])
    rows = np.arange(heads[-1] + 1, bottom)
    down = {label(grid.cells[heads[-1], at]): repeated(grid.cells[rows, at]) for at in range(side)}
    # A row of units comes before the rows that it holds for.
    is_data = np.array([grid.filled[row, :side].any() for row in rows])
    units = np.full((len(rows), len(columns)), "", dtype=object)
    for at in np.flatnonzero(~is_data):
        units[at:] = repeated(grid.cells[rows[at], columns])
    shape = int(is_data.sum()), len(columns)
    long = {name: np.tile(np.array(texts, dtype=object), shape[0]) for name, texts in across.items()}
    long |= {
        name: np.repeat(np.array(texts, dtype=object)[is_data], shape[1]) for name, texts in down.items()
    }
    period = next((name for name, texts in (across | down).items() if read_cell(texts[-1])), None)
    if period is None:
        raise context.error("the table has no reference periods along its top or down its side.")
    long["period"] = long.pop(period)
    dimensions = [name for name in long if name != "period"]
    titles = [label(text) for text in labels[:top] if text]
    scale = re.search(r"\(x [\d, \xa0]+\)", titles[0]) if titles else None
    long["Unit"] = units[is_data].ravel() + (f" {scale[0]}" if scale else "")
    long["estimate"] = grid.cells[np.ix_(rows[is_data], columns)].ravel()
    frame = pd.DataFrame(long, index=np.repeat(rows[is_data] + 1, shape[1]), dtype=object)
    return Table(frame, titles=titles, dimensions=dimensions)


def _holds_values(grid: Grid, row: int, side: int) -> bool:
    cells = text_column(pd.Series(grid.cells[row, side : side + 20], dtype=object))
    values = [text for text in cells if text]
    numbers = all(read_number(text) or is_missing_mark(text) for text in values)
    return bool(values) and numbers and not all(map(read_cell, values))
