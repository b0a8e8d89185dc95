"""Formulas such as `estimate ~ log(x) + C(kind)`, and the design matrices that they give.

formulaic evaluates its input as Python, so it never sees the user's text. The text is split into names,
numbers, operators and a few known functions, and every name is replaced by one of ours.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from lfs_ssm.checks import as_labels
from lfs_ssm.messages import InputError, notify
from lfs_ssm.small_area.shared.arrays import Array, qr_triangle
from lfs_ssm.small_area.shared.columns import Table
from lfs_ssm.survey.problems import listing, quote

_FUNCTIONS = ("log", "sqrt", "exp", "center", "scale", "I")
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"\s*(?:(?:C|factor)\(\s*(?P<category>{_NAME})\s*\)|(?P<call>{_NAME})\s*\(|(?P<name>{_NAME})"
    r"|(?P<power>\*\*|\^)\s*[2-4](?![\w.]|\s*(?:\*\*|\^))|(?P<number>[0-9]+\.?[0-9]*)|(?P<sign>\*(?!\*)|[-+/:()]))"
)
_STAND_IN = re.compile(r"_column(\d+)_")
_MOST_CROSSINGS, _MOST_LEVELS, _LONGEST = 6, 500, 4000
_HELP = (
    "Write it like 'estimate ~ x1 + log(x2) + C(kind)', with + - * : and the functions C, "
    f"{', '.join(_FUNCTIONS)}. Put a name with spaces between backquotes."
)


@dataclass(frozen=True)
class Formula:
    """`variables` pairs each column with whether it stood inside C(); `safe` names them by number."""

    text: str
    response: str
    variables: tuple[tuple[str, bool], ...]
    safe: str
    nests: bool = False

    @classmethod
    def parse(cls, text: str) -> "Formula":
        sides = re.fullmatch(rf"\s*({_NAME})\s*~(.*\S)\s*", str(text), re.DOTALL)
        if sides is None or len(text) > _LONGEST:
            raise InputError(f"The formula {quote(text)} needs one column, ~ and the covariates. {_HELP}")
        variables: dict[tuple[str, bool], int] = {}
        pieces: list[str] = []
        in_function: list[bool] = []
        right, at, crossings = sides[2], 0, 0
        ends_group = nests = False
        while at < len(right):
            token = _TOKEN.match(right, at)
            if token is None or (token["call"] and token["call"] not in _FUNCTIONS):
                raise InputError(f"The formula cannot hold {quote(right[at:].strip())}. {_HELP}")
            at, piece = token.end(), token[0].strip()
            closes_group = piece == ")" and in_function[-1:] == [False]
            if name := token["category"] or token["name"]:
                key = (name.strip("`"), bool(token["category"]))
                piece = f"_column{variables.setdefault(key, len(variables))}_"
            elif token["call"] or piece == "(":
                in_function.append(bool(token["call"]))
                piece = (token["call"] or "") + "("
            elif piece == ")" and in_function:
                in_function.pop()
            elif token["power"]:
                if not any(in_function) and not ends_group:
                    raise InputError(
                        f"In the formula {quote(text)}, the power would be ignored, since outside a function "
                        "it only crosses terms. For a square, write I(x^2)."
                    )
                piece = f"** {piece[-1]}"
            elif token["number"] and any(in_function):
                piece = repr(float(piece))  # powers of floats overflow at once; those of integers never end
            elif token["number"] and piece not in ("0", "1"):
                raise InputError(f"The formula cannot hold the number {piece} outside I(...). {_HELP}")
            if not any(in_function):
                crossings += 3 if token["power"] else piece in ("*", "/")
                nests |= piece == "/"
            ends_group = closes_group
            pieces.append(piece)
        if crossings > _MOST_CROSSINGS:
            raise InputError("The formula crosses too many terms. Name the interactions wanted with a:b.")
        formula = cls(text.strip(), sides[1].strip("`"), tuple(variables), " ".join(pieces), nests)
        if formula.response in formula.columns:
            raise InputError(
                f"{quote(formula.response)} is on both sides of the formula. Remove it on the right."
            )
        if not formula.parsed():
            raise InputError(f"The formula {quote(text)} has no terms. Write '~ 1' for a constant alone.")
        return formula

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.variables))

    def parsed(self) -> Any:
        import formulaic

        try:
            return formulaic.Formula(self.safe)
        except Exception:  # formulaic passes on Python's own syntax errors too
            raise InputError(f"The formula {quote(self.text)} is incomplete. {_HELP}") from None

    def terms(self) -> list[str]:
        """Each term as a user would write it; the constant is `1`."""

        def written(match: re.Match[str]) -> str:
            name, category = self.variables[int(match[1])]
            return f"C({quoted(name)})" if category else quoted(name)

        return [_STAND_IN.sub(written, str(term)) for term in self.parsed()]

    def curved_columns(self) -> list[str]:
        """Columns inside a function or a product: the mean of such a term is not the term of the means."""
        curved = [str(term) for term in self.parsed() if not _STAND_IN.fullmatch(str(term))]
        return list(dict.fromkeys(self.variables[int(k)][0] for k in _STAND_IN.findall(" ".join(curved))))


def quoted(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


class Regressors:
    """A formula's right side, with categories and centring learnt from one table for use on others."""

    def __init__(self, formula: Formula, table: Table) -> None:
        self.formula, self.source = formula, table.name
        if formula.nests:
            notify("In a formula, a / b means a + a:b. For a quotient, write I(a / b).")
        self.levels = {
            number: _levels(table, name)
            for number, (name, category) in enumerate(formula.variables)
            if category or _is_text(table, name)
        }
        matrix = self._evaluate(formula.parsed(), table, {})
        self._spec = matrix.model_spec
        self.names = [
            _STAND_IN.sub(lambda match: formula.variables[int(match[1])][0], str(name))
            for name in self._spec.column_names
        ]
        self.x = self._checked(matrix, table)

    def apply(self, table: Table, *, fixed: Mapping[str, str] | None = None) -> Array:
        """The design matrix of another table; `fixed` gives some categorical columns one level throughout."""
        return self._checked(self._evaluate(self._spec, table, fixed or {}), table)

    def require_estimable(self, table: Table, sampled: Array, rows: str, *, spare: int = 1) -> None:
        """As `check_rank` on the `sampled` rows, but name an unsampled area that none of them resembles."""
        for number in self.levels if sampled.any() else ():
            name = self.formula.variables[number][0]
            labels = table.labels(name)
            unseen = ~pd.Index(labels).isin(labels[sampled])
            table.refuse(
                unseen,
                f"{quote(name)} is {quote(labels[np.argmax(unseen)])}, a category with no sampled area, so its "
                "effect cannot be estimated. Merge it with a similar category.",
            )
        lengths = np.linalg.norm(self.x, axis=0)
        if sampled.sum() >= len(lengths) + spare and lengths.all():
            x = self.x / lengths
            unknown = null_space(qr_triangle(x[sampled]), rcond=1e-12)
            table.refuse(
                ~sampled & (np.abs(x @ unknown) > 1e-6 * np.linalg.norm(x, axis=1)[:, None]).any(axis=1),
                "the area has no sample, and the sampled ones say nothing of its mix of covariates. Merge "
                "categories, or leave out the term that sets it apart.",
            )
        check_rank(self.x[sampled], self.names, rows, spare=spare)

    def _evaluate(self, maker: Any, table: Table, fixed: Mapping[str, str]) -> Any:
        columns: dict[str, Any] = {}
        for number, (name, _) in enumerate(self.formula.variables):
            if number not in self.levels:
                columns[f"_column{number}_"] = table.numbers(name)
                continue
            levels = pd.Index(self.levels[number])
            codes, labels = (np.zeros(len(table), int), [fixed[name]]) if name in fixed else table.coded(name)
            codes = levels.get_indexer(labels)[codes]
            if (codes < 0).any():
                level = quote(table[name].iloc[np.argmin(codes)])
                table.refuse(
                    codes < 0,
                    f"{quote(name)} is {level}, which never occurs in {self.source}. "
                    "Merge it with another level.",
                )
            columns[f"_column{number}_"] = pd.Categorical.from_codes(codes, levels)
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
        try:
            with np.errstate(all="ignore"):
                return maker.get_model_matrix(
                    frame, context={"sqrt": np.sqrt}, output="numpy", na_action="ignore"
                )
        except MemoryError:
            raise
        except Exception:  # whatever arithmetic on a category, say, happens to raise
            raise InputError(
                f"The formula {quote(self.formula.text)} cannot be computed on {table.name}. "
                "Apply its functions to numeric columns only."
            ) from None

    def _checked(self, matrix: Any, table: Table) -> Array:
        x = np.asarray(matrix, dtype=float)
        if not x.shape[1]:
            raise InputError(f"The formula {quote(self.formula.text)} gives no covariates. Add one, or '1'.")
        bad = ~(np.abs(x) < 1e150)
        if bad.any():
            column = int(np.argmax(bad.any(axis=0)))
            table.refuse(
                bad[:, column], f"{self.names[column]} is not finite. Correct the value or the formula."
            )
        return x


def mostly_numbers(column: pd.Series) -> bool:
    """In such a column a stray word is an error, not a level."""
    labels = pd.Series(as_labels(column)[1], dtype=object)
    return 2 * labels.str.fullmatch(r"\s*[-+]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*%?").sum() >= len(labels)


def _is_text(table: Table, name: str) -> bool:
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "iuf":
        notify(
            f"{table.name}: {quote(name)} is categorical, so its numbers are labels, as in C({quoted(name)})."
        )
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return True
    if column.dtype.kind in "biuf" or mostly_numbers(column):
        return False
    notify(f"{table.name}: {quote(name)} holds text, so it is a category. Write C({quoted(name)}) to say so.")
    return True


def _levels(table: Table, name: str) -> list[str]:
    labels = table.coded(name)[1]
    if len(labels) > _MOST_LEVELS:
        raise InputError(
            f"{table.name}: {quote(name)} has {len(labels):,} categories. Group them into fewer."
        )
    return sorted(labels, key=lambda label: (0, len(label), label) if label.isdigit() else (1, 0, label))


def check_rank(x: Array, names: list[str], rows: str, *, spare: int = 1) -> None:
    """Refuse too few `rows`, an all-zero column or collinear columns, by name."""
    if len(x) < x.shape[1] + spare:
        raise InputError(
            f"This method needs at least {x.shape[1] + spare} {rows} for the formula's {x.shape[1]} "
            f"coefficients, but there are {len(x)}. Use fewer covariates or more data."
        )
    lengths = np.linalg.norm(x, axis=0)
    if not lengths.all():
        empty = listing(np.array(names)[lengths == 0])
        raise InputError(f"{empty} is zero in all the {rows}. Leave it out, or merge it with another level.")
    triangle = qr_triangle(x / lengths)
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < 1e-8)
    if len(dependent):
        k = dependent[0]
        shares = np.abs(np.linalg.solve(triangle[:k, :k], triangle[:k, k]))
        partners = listing(np.array(names[:k])[shares > 1e-6 * shares.max()])
        raise InputError(
            f"The covariates are collinear: in the {rows}, {names[k]} follows from {partners}. Leave one out."
        )
