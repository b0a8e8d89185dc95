"""Finds the table in a grid of cells: its header, and the titles, units and notes around it."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd

from lfs_ssm.io.context import Context, Grid, Table, cell_text, distinct_cells
from lfs_ssm.io.parsing.headers import column_names, header_rows
from lfs_ssm.io.parsing.names import name_key, split_unit
from lfs_ssm.io.parsing.number_text import is_missing_mark, read_number
from lfs_ssm.survey.period_text import read_cell
from lfs_ssm.survey.problems import listing, quote

_HEADER_SEARCH_ROWS = 200
_NOTE_SEARCH_ROWS = 2_000
_PROFILE_ROWS = 30
_WIDEST_LOOK = 60
_NOTE_START = re.compile(
    r"[#*©†`]|_{5}|(special value|available flags|sources?|notes?|footnotes?|"
    r"fontes?|fuentes?|notas?|quelle|bron|renvois?)\b ?\d* ?([:.]|$)",
    re.I,
)
_SUM_LABEL = re.compile(r"(grand )?totals?:?|sum|average|mean", re.IGNORECASE)


def is_period(value: object) -> bool:
    reading = read_cell(value)
    return reading is not None and reading.kind != "year"


@lru_cache(maxsize=4096, typed=True)
def _kind(value: object) -> str:
    if isinstance(value, str) and is_missing_mark(value):
        return "mark"
    if read_cell(value) is not None:
        return "period"
    return "text" if read_number(value) is None else "number"


def _is_prose(values: list[object]) -> bool:
    texts = [cell_text(value) for value in values[:_WIDEST_LOOK]]
    return bool(_NOTE_START.match(texts[0])) or any(
        len(text.split()) > 5 or text.endswith(":") or ": " in text or "://" in text for text in texts
    )


def _names_periods(values: list[object]) -> bool:
    periods = {str(value) for value in values[:_WIDEST_LOOK] if is_period(value)}
    return len(periods) > 1 and 2 * len(periods) >= len(values[:_WIDEST_LOOK])


@dataclass
class _Finder:
    grid: Grid
    keys: frozenset[str]
    context: Context

    def kinds(self, row: int) -> dict[int, str]:
        columns = np.flatnonzero(self.grid.filled[row])[:_WIDEST_LOOK]
        return {int(column): _kind(self.grid.cells[row, column]) for column in columns}

    def has_values(self, row: int) -> bool:
        return not {"number", "period"}.isdisjoint(self.kinds(row).values())

    def known_names(self, row: int) -> int:
        values = self.grid.values(row)[:_WIDEST_LOOK]
        names = {name_key(split_unit(cell_text(value))[0]) for value in values}
        return len(names & self.keys) + 2 * _names_periods(values)

    def header(self, rows: np.ndarray) -> int:
        """The row that has most known names, among the rows as wide as the table and not below its data."""
        counts = self.grid.filled[rows[: 2 * _HEADER_SEARCH_ROWS]].sum(axis=1)
        tally = Counter(counts.tolist())
        width = max(tally, key=lambda count: count * count * tally[count])
        scores = {}
        for at, (row, count) in enumerate(zip(rows[:_HEADER_SEARCH_ROWS], counts, strict=False)):
            values = self.grid.values(row)
            corner = int(np.argmax(self.grid.filled[row]))
            blank_corner = corner in (1, 2) and corner + count == width and not self.has_values(row)
            # Row numbers and flags often have no name, so a first row with a known one may be sparser.
            least = 0.5 if at == 0 and count > 1 and self.known_names(row) else 0.6
            narrow = count < max(min(2, width), least * width) and not blank_corner
            if narrow or str(values[0]).startswith("# "):
                continue
            known, has_values, prose = self.known_names(row), self.has_values(row), _is_prose(values[:1])
            # Details of an export, such as "Year,2024", can be as wide as a narrow table.
            heads_series = (
                count == 2 and not has_values and at + 1 < len(rows) and self.is_dated(rows[at + 1])
            )
            scores[int(row)] = (
                known * (known > 1),
                heads_series,
                count + corner >= width and not has_values and not prose,
                known,
                not has_values,
                not prose,
                count > 1,
            )
            if has_values and not prose and (count > 2 or self.is_dated(row)):
                break
        return max(scores, key=lambda row: scores[row], default=int(rows[0]))

    def is_dated(self, row: int) -> bool:
        return is_period(self.grid.values(row)[0])

    def profile(self, body: np.ndarray) -> dict[int, set[str]]:
        """The kinds of cell that fit each column of numbers or periods."""
        seen: dict[int, Counter[str]] = {}
        widths = self.grid.filled[body[: 10 * _PROFILE_ROWS]].sum(axis=1)
        for row in body[: len(widths)][2 * widths > widths.max(initial=0)][:_PROFILE_ROWS]:
            for column, kind in self.kinds(row).items():
                seen.setdefault(column, Counter())[kind] += 1
        return {
            column: {"number", "period", "mark"} if tally["number"] else {"period"}
            for column, tally in seen.items()
            if tally["number"] + tally["period"] >= max(tally["text"], 1)
        }

    def fit(self, row: int, profile: dict[int, set[str]]) -> tuple[int, int]:
        """How many of the row's cells suit their columns of numbers or periods, and how many do not."""
        suits = [kind in profile[column] for column, kind in self.kinds(row).items() if column in profile]
        return sum(suits), len(suits) - sum(suits)

    def later_headers(self, header: int, body: np.ndarray) -> list[int]:
        """The headers of further tables: rows of names that follow a blank row or a title."""
        counts = self.grid.filled.sum(axis=1)
        after_gap = body[1:-1][(counts[body[1:-1] - 1] <= 1) & (counts[body[1:-1]] > 1)]
        found: list[int] = []
        profile = self.profile(body[body < after_gap[0]]) if len(after_gap) else {}
        for row in after_gap[:_NOTE_SEARCH_ROWS]:
            values = self.grid.values(row)
            good, bad = self.fit(row, profile)
            names = not self.has_values(row) and not good and not _is_prose(values)
            same_stub = values[0] == self.grid.values(header)[0] and _kind(values[0]) != "period"
            below = body[np.searchsorted(body, row) + 1]
            if (same_stub or (names and (bad or self.known_names(row) > 1))) and self.has_values(below):
                found.append(int(row))
        return found

    def start_of_notes(self, body: np.ndarray, profile: dict[int, set[str]]) -> int:
        """Where a heading such as "Source" follows a blank row and no whole row of data comes later."""
        start = len(body)
        for at in range(len(body) - 1, max(len(body) - _HEADER_SEARCH_ROWS, 0), -1):
            good, bad = self.fit(body[at], profile)
            values = self.grid.values(body[at])
            if not profile or (good and not bad) or is_period(values[0]):
                break
            if body[at] > body[at - 1] + 1 and _NOTE_START.match(cell_text(values[0])):
                start = at
        return start

    def without_notes(self, header: int, body: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of data, and the rows of notes below them."""
        profile, grid = self.profile(body), self.grid
        width = grid.filled[header].sum()
        last = self.start_of_notes(body, profile)
        while last > max(len(body) - _NOTE_SEARCH_ROWS, 0):
            row = body[last - 1]
            good, bad = self.fit(row, profile)
            values = grid.values(row)
            first = int(np.argmax(grid.filled[row]))
            labelled = _NOTE_START.match(cell_text(values[0])) and _kind(values[0]) == "text"
            footnote = len(values) == 2 < width and good == 1 and _is_prose(values[1:])
            total = _SUM_LABEL.fullmatch(cell_text(values[0])) and profile.get(first) == {"period"}
            full = len(values) >= width and row == (body[last - 2] if last > 1 else header) + 1
            if not (total or (labelled and (first in profile or good < 2))):
                if (good and not (footnote and not is_period(values[0]))) or (full and not _is_prose(values)):
                    break
                if full and not profile:
                    break
            last -= 1
        # A row with only a name, such as an area with no sample, is data unless it reads like a note.
        while last < len(body):
            row = body[last]
            cut_short = grid.lengths is not None and grid.lengths[row] < grid.lengths[header]
            apart = row > (body[last - 1] if last else header) + 1
            values = grid.values(row)
            cut_off = not apart and re.fullmatch(r"\d\d\S*", cell_text(values[0]))
            if _is_prose(values) or (cut_short and apart) or (any(self.fit(row, profile)) and not cut_off):
                break
            last += 1
        return body[:last], body[last:]


def find_table(grid: Grid, keys: frozenset[str], context: Context) -> Table:
    """`keys` are the column names to look for, as `name_key` gives them."""
    finder = _Finder(grid, keys, context)
    rows = np.flatnonzero(grid.filled.any(axis=1))
    if not len(rows):
        raise context.error("it is empty. Save the table again.")
    if (asked := context.options.header_row) is not None and asked - 1 not in rows:
        raise context.error(f"header_row is {asked}, but that row is blank.")
    header = finder.header(rows) if asked is None else asked - 1
    headers = [header, *finder.later_headers(header, rows[rows > header])]
    if asked is not None and context.options.table is None:
        headers = headers[:2]
    parts = [
        (top, bottom, columns)
        for top, bottom in list(pairwise([*headers, len(grid.filled)]))[: 1 if asked else None]
        for columns in _side_by_side(grid, top, bottom)
    ]
    number = context.options.table or 1
    if number > len(parts) or (len(parts) > 1 and context.options.table is None):
        places = listing(f"row {top + 1} (column {columns[0] + 1})" for top, _, columns in parts)
        raise context.ask(
            f"it holds {len(parts)} table{'s' * (len(parts) > 1)}, starting at {places}. "
            "Choose one, counted from 1, as in",
            "--read",
            "table=1",
        )
    top, bottom, columns = parts[number - 1]
    if len(parts) > 1:
        filled = np.zeros_like(grid.filled)
        filled[:, columns] = grid.filled[:, columns]
        finder = _Finder(Grid(grid.cells, filled, grid.lengths), keys, context)
    above = rows[rows < top] if top == header else rows[rows < top][-1:]
    return _cut(finder, top, bottom, columns, above)


def _side_by_side(grid: Grid, top: int, bottom: int) -> list[np.ndarray]:
    """The columns of each table. Blank columns divide tables only where the same name comes again."""
    used = np.flatnonzero(grid.filled[top:bottom].any(axis=0))
    tables: list[np.ndarray] = []
    seen: set[str] = set()
    for block in np.split(used, np.flatnonzero(np.diff(used) > 1) + 1):
        names = {name_key(cell_text(cell)) for cell in grid.cells[top, block]} - {""}
        if not tables or (names & seen and len(block) > 1 and len(tables[-1]) > 1):
            tables.append(block)
        else:
            tables[-1] = np.concatenate([tables[-1], block])
        seen |= names
    return tables


def _cut(finder: _Finder, header: int, bottom: int, columns: np.ndarray, above: np.ndarray) -> Table:
    grid, context = finder.grid, finder.context
    body = header + 1 + np.flatnonzero(grid.filled[header + 1 : bottom].any(axis=1))
    if context.options.header_row is None and not finder.known_names(header):
        kinds = finder.kinds(header)
        numbers = [cell_text(grid.cells[header, at]) for at in kinds if kinds[at] == "number"]
        if any(not number.isdigit() for number in numbers) or kinds.get(columns[0]) == "period":
            raise context.error(
                "this looks like data, and no row of column names stands above it. Add one, such as "
                "period,region,estimate, or give its row with the option header_row.",
                row=header + 1,
            )
    levels = header_rows(grid, header, columns)
    above, body = above[above < levels[0]], body[body > levels[-1]]
    if len(levels) > 1:
        context.detected(f"names that span rows {levels[0] + 1} to {levels[-1] + 1}")
    elif len(above):
        context.detected(f"the header in row {header + 1}")
    header = max(reversed(levels), key=lambda row: grid.filled[row].sum())
    named = int(np.flatnonzero(grid.filled[levels].any(axis=0))[-1]) + 1
    units: dict[int, str] = {}
    if len(body) > 1 and _is_units_row(finder, body):
        units = {int(at): cell_text(grid.cells[body[0], at]) for at in np.flatnonzero(grid.filled[body[0]])}
        context.detected(f"units in row {body[0] + 1}")
        body = body[1:]
    body, notes = finder.without_notes(header, body)
    if len(notes):
        first = quote(" ".join(map(cell_text, grid.values(notes[0]))))
        context.detected(f"notes from row {notes[0] + 1} on ({first}), which are left out")
    body = _without_interruptions(finder, header, body)
    if not len(body):
        raise context.error("there are no rows of data below the header.", row=header + 1)
    _check_lengths(grid, header, named, body, context)

    columns = columns[grid.filled[header, columns] | grid.filled[np.ix_(body, columns)].any(axis=0)]
    names = column_names(grid, levels, columns, body)
    frame = pd.DataFrame({at: grid.column(body, at) for at in columns}, copy=False).set_axis(names, axis=1)
    titles = [" ".join(map(cell_text, grid.values(row))) for row in (*above, *levels[:-1])]
    short_notes = [" ".join(map(cell_text, grid.values(row))) for row in notes]
    titles += [note for note in short_notes if len(note.split()) <= 6]
    by_name = {
        name: units[at] for name, at in zip(names, columns, strict=True) if units.get(at, "").strip("-=:")
    }
    return Table(
        frame, titles=titles, units=by_name, positions=dict(zip(names, map(int, columns), strict=True))
    )


def _is_units_row(finder: _Finder, body: np.ndarray) -> bool:
    profile, kinds = finder.profile(body[1:]), finder.kinds(body[0])
    texts = {column: cell_text(finder.grid.cells[body[0], column]) for column in kinds}
    values = [text for column, text in texts.items() if column in profile and kinds[column] != "mark"]
    first_is_name = int(np.argmax(finder.grid.filled[body[1]])) in kinds.keys() - profile.keys()
    if {"period"} in profile.values() and not finder.has_values(body[0]) and not first_is_name:
        return True
    if not values or any(_kind(text) != "text" and not re.fullmatch("'?000s?", text) for text in values):
        return False
    # A name with text for its only number is a bad row of data, unless the text is plainly a unit.
    return not first_is_name or len(values) > 1 or bool(re.search(r"%|^[(\[]", values[0]))


def _without_interruptions(finder: _Finder, header: int, body: np.ndarray) -> np.ndarray:
    """Leaves out comment lines, and the header where joined files or printed pages repeat it."""
    grid = finder.grid
    first = int(np.argmax(grid.filled[header]))
    codes, values = distinct_cells(grid.column(body, first))
    starts = ("# ", "\ufeff")
    name = grid.cells[header, first]
    odd = [code for code, value in enumerate(values) if value == name or str(value).startswith(starts)]
    skipped = []
    for row in body[np.isin(codes, odd)][:_NOTE_SEARCH_ROWS]:
        cells = grid.values(row)
        repeated = [str(cells[0]).lstrip("\ufeff"), *cells[1:]] == grid.values(header)
        if repeated or (str(cells[0]).startswith("# ") and 2 * len(cells) <= grid.filled[header].sum()):
            skipped.append(row)
    if skipped:
        rows = listing((row + 1 for row in skipped), 3)
        finder.context.detected(f"comments or the header again in row {rows}, which are left out")
    return body[~np.isin(body, skipped)]


def _check_lengths(grid: Grid, header: int, named: int, body: np.ndarray, context: Context) -> None:
    """`named` counts the fields up to the last one with a name."""
    if grid.lengths is None:
        return
    lengths = grid.lengths
    # With a separator at the end of every line, a stray one shows only against the header's own length.
    spilled = grid.filled[body, named:].any(axis=1) & (lengths[body] > lengths[header])
    # A stray separator can also push the row along into a last column that is blank.
    longer = lengths[body] > max(lengths[header], np.median(lengths[body]))
    long = body[spilled | (longer & grid.filled[body, named - 1])]
    if context.separator == "," and named < grid.filled.shape[1] and not len(long):
        # Unquoted decimal commas, under a header that a spreadsheet padded out to the same length.
        pairs = grid.cells[body[:_PROFILE_ROWS], named - 1 : named + 1]
        if all(whole.isdecimal() and (not rest or rest.isdecimal()) for whole, rest in pairs) and any(
            pairs[:, 1]
        ):
            raise context.error(
                "digits follow the last named column, as if a decimal comma had split a number. Save the "
                "table with another separator, or name that column.",
                row=body[np.argmax(pairs[:, 1] != "")] + 1,
            )
    context.problems.add_each(
        np.arange(len(long)),
        long + 1,
        lambda at: (
            f"there are {lengths[long[at]]} fields, but the header has {lengths[header]}. Put quotes round "
            f"any name or number that holds {context.separator!r}, or save with another separator."
        ),
    )
    context.problems.raise_if_any()
    if len(short := body[lengths[body] < named]):
        context.notify(
            f"row {listing(short + 1, 3)} has fewer fields than the header, so its last columns are taken as "
            "blank. Check that nothing was cut off or left out."
        )
