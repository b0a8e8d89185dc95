"""Runs the recursions over a tape's segments, and owns their working memory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfs_ssm.kalman.graph import Numbers
from lfs_ssm.kalman.kernels.recursions import PENDING, differentiate_steps, filter_steps, smooth_steps
from lfs_ssm.kalman.kernels.steps import Steps
from lfs_ssm.kalman.kernels.vectors import padded_zeros, room
from lfs_ssm.kalman.tape import NONE, Segment, Tape

EMPTY = np.empty((0, 0))


class DegenerateError(ArithmeticError):
    """Something that must vary has no variance: an observation, or a sum that is to be constrained."""


@dataclass(frozen=True)
class Output:
    """For each output row of a segment: its mean in every column, its variance, and its covariance with the slots.

    Both matrices are padded on the right.
    """

    rows: np.ndarray
    variance: np.ndarray
    gains: np.ndarray


class Record(NamedTuple):
    """For a term whose derivative is wanted, `row[term]` of P and A holds its parent's rows at the time."""

    row: np.ndarray = NONE
    P: np.ndarray = EMPTY
    A: np.ndarray = EMPTY


NO_RECORD = Record()


class Filter:
    """The variances P and the means A of some blocks' slots."""

    def __init__(self, steps: Steps, slots: np.ndarray, width: int, terms: int) -> None:
        """`slots` has an entry for each block, and `terms` is the most that a step has."""
        self.steps, self.slots, self.width = steps, int(slots.max()), width
        self.origins = slots.cumsum() - slots
        self.P, self.A = (padded_zeros(slots.sum() + PENDING, columns) for columns in (self.slots, width))
        self._room = room(terms + PENDING)

    @classmethod
    def of(cls, tape: Tape, blocks: slice = slice(None)) -> "Filter":
        return cls(tape.steps, tape.slots[blocks], tape.columns.width, tape.most_terms)

    def by_block(self, matrix: np.ndarray) -> np.ndarray:
        """A view [block, slot, column] of P or A, where all blocks have as many slots."""
        return matrix[:-PENDING].reshape(len(self.origins), self.slots, -1)

    def run(
        self, segment: Segment, loaded: Numbers, *, keep_gains: bool = False, record: Record = NO_RECORD
    ) -> Output:
        count = len(segment.row_step)
        gains = padded_zeros(count, self.slots) if keep_gains else EMPTY
        output = Output(padded_zeros(count, self.width), np.empty(count), gains)
        filter_steps(
            *(self.steps, segment.first, segment.last, self.origins, segment.output),
            *(loaded.coefficient, loaded.variance, self.P, self.A, *self._room),
            *(output.rows, output.variance, gains, *record),
        )
        if not output.variance[segment.observed].all():
            raise DegenerateError("an observation has no variance")
        return output

    def smooth(self, segment: Segment, loaded: Numbers) -> Output:
        """Filter a whole block from its start, then smooth its readings."""
        output = self.run(segment, loaded, keep_gains=True)
        smooth_steps(
            *(self.steps, segment.first[0], segment.last[0], segment.output, loaded.coefficient),
            *(output.rows, output.variance, output.gains, padded_zeros(self.slots + 1, self.width)),
            *(padded_zeros(self.slots + 1, self.slots), np.arange(self.slots)),
        )
        return output

    def run_backwards(
        self,
        segment: Segment,
        loaded: Numbers,
        output: Output,
        record: Record,
        d_rows: np.ndarray,
        gradient: Numbers,
    ) -> None:
        """With P and A holding derivatives, take them back over a segment and fill in its part of `gradient`."""
        differentiate_steps(
            *(self.steps, segment.first, segment.last, self.origins, segment.output, loaded.coefficient),
            *(output.rows, output.variance, output.gains, *record, d_rows, self.P, self.A),
            *(padded_zeros(PENDING, self.slots), gradient.coefficient, gradient.variance),
        )
