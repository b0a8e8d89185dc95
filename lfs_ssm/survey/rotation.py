"""Rotation patterns: when a panel is interviewed, and which interview came before."""

import re
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from numbers import Integral

from lfs_ssm.messages import InputError
from lfs_ssm.survey.limits import MAX_PANELS, MAX_ROTATION_SPAN
from lfs_ssm.survey.problems import quote

# A design's pattern, by the number of periods in a year of the data.
NAMED_PATTERNS: dict[str, dict[int, str]] = {
    "argentina": {4: "2-2-2"},
    "australia": {12: "8"},
    "brazil": {12: "1-2(5)", 4: "5"},
    "canada": {12: "6"},
    "netherlands": {12: "1-2(5)", 4: "5"},
    "uk": {12: "1-2(5)", 4: "5"},
    "us-cps": {12: "4-8-4"},
}
_PATTERN = re.compile(r"([0-9]{1,9}(?:-[0-9]{1,9})*)(?:\(([0-9]{1,9})\))?")
_FORMS = (
    "Write 6 (six periods in a row), 4-8-4 (in, out, in), 1-2(5) (in one, out two, five times) "
    f"or one of {', '.join(NAMED_PATTERNS)}."
)
_TOO_LARGE = f"The limits are {MAX_PANELS} interviews within {MAX_ROTATION_SPAN} periods."


@dataclass(frozen=True)
class Rotation:
    """`offsets[j]` counts the periods from a panel's first interview to interview j + 1."""

    offsets: tuple[int, ...]
    # Kept so that a design named before the data's frequency was known still gets the right pattern.
    name: str | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        offsets = tuple(int(offset) for offset in self.offsets)
        if not offsets or offsets[0] != 0 or any(b <= a for a, b in pairwise(offsets)):
            raise InputError(f"A rotation's offsets start at 0 and rise, unlike {quote(offsets)}.")
        if len(offsets) > MAX_PANELS or offsets[-1] >= MAX_ROTATION_SPAN:
            raise InputError(f"The rotation pattern is too long. {_TOO_LARGE}")
        object.__setattr__(self, "offsets", offsets)

    @classmethod
    def parse(cls, pattern: "str | int | Rotation", *, periods_per_year: int | None = None) -> "Rotation":
        """From `6`, `4-8-4`, `1-2(5)` or a design's name.

        A name depends on the data: `uk` is `1-2(5)` in months, the default, and `5` in quarters.
        """
        if isinstance(pattern, Rotation):
            if pattern.name is None or periods_per_year is None:
                return pattern
            pattern = pattern.name
        if isinstance(pattern, bool) or not isinstance(pattern, str | Integral):
            raise InputError(f"{quote(pattern)} is not a rotation pattern. {_FORMS}")
        text = re.sub(r"\s*[-_\u2010-\u2015\u2212]\s*", "-", str(pattern).strip().lower())
        text = re.sub(r"\s*([()])\s*", r"\1", text)
        name = text.replace(" ", "-")
        if name in NAMED_PATTERNS:
            return cls(cls.parse(_pattern_of(name, periods_per_year)).offsets, name)
        match = _PATTERN.fullmatch(text)
        if match is None:
            raise InputError(f"{quote(pattern)} is not a rotation pattern. {_FORMS}")
        runs = [int(run) for run in match[1].split("-")]
        repeats = int(match[2] or 1)
        # A repeated pattern ends with a spell out of the sample, and a plain one with a spell in it.
        if 0 in runs or repeats == 0 or len(runs) % 2 != (match[2] is None):
            raise InputError(f"{quote(pattern)} is not a rotation pattern. {_FORMS}")
        span = sum(runs) * repeats - (runs[-1] if match[2] else 0)
        if sum(runs[::2]) * repeats > MAX_PANELS or max(span, *runs) > MAX_ROTATION_SPAN:
            raise InputError(f"The rotation pattern {quote(pattern)} is too long. {_TOO_LARGE}")
        cycle = "".join("10"[position % 2] * run for position, run in enumerate(runs))
        return cls.from_mask(cycle * repeats)

    @classmethod
    def from_mask(cls, mask: str) -> "Rotation":
        """From one digit a period, 1 in the sample and 0 out of it, such as `1101101`."""
        digits = str(mask).strip()
        if not re.fullmatch("1[01]*", digits):
            raise InputError(
                f"{quote(mask)} is not a rotation mask. Write 1 for each period in the sample and 0 for "
                "each period out of it, starting with 1, such as 1101101."
            )
        return cls(tuple(offset for offset, digit in enumerate(digits) if digit == "1"))

    def __str__(self) -> str:
        inside = (offset in self.offsets for offset in range(self.offsets[-1] + 1))
        runs = [len(list(run)) for _, run in groupby(inside)]
        if len(runs) > 3 and len(set(runs[::2])) == len(set(runs[1::2])) == 1:
            return f"{runs[0]}-{runs[1]}({len(runs[::2])})"
        return "-".join(map(str, runs))

    @property
    def panels(self) -> int:
        return len(self.offsets)

    def predecessors(self, panel: int, count: int, *, replacement: bool) -> list[tuple[int, int]]:
        """Up to `count` earlier interviews of zero-based `panel`, nearest first, as (panel, lag).

        With `replacement`, the chain goes on from a first interview to the last one of the panel replaced.
        """
        chain: list[tuple[int, int]] = []
        lag = 0
        while len(chain) < count and (panel > 0 or replacement):
            lag += self.offsets[panel] - self.offsets[panel - 1] if panel > 0 else self.replacement_lag
            panel = (panel - 1) % self.panels
            chain.append((panel, lag))
        return chain

    @property
    def replacement_lag(self) -> int:
        """Periods from a panel's last interview to its replacement's first: the pattern's shortest step."""
        return min((b - a for a, b in zip(self.offsets, self.offsets[1:], strict=False)), default=1)

    def overlap(self, lag: int) -> float:
        """The share of the sample that is interviewed again `lag` periods later."""
        return sum(offset + lag in self.offsets for offset in self.offsets) / self.panels


def _pattern_of(name: str, periods_per_year: int | None) -> str:
    patterns = NAMED_PATTERNS[name]
    if periods_per_year is None:
        return patterns[max(patterns)]
    if periods_per_year not in patterns:
        design = "monthly" if 12 in patterns else "quarterly"
        data = {12: "months", 4: "quarters"}.get(periods_per_year, "years")
        raise InputError(
            f"The rotation {name!r} is a {design} design ({patterns[max(patterns)]}), but the data's periods "
            f"are {data}. Give the pattern in {data}, such as 5 or 2-2-2."
        )
    return patterns[periods_per_year]
