"""A survey's person files, read one at a time whenever an estimator needs them."""

import fnmatch
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lfs_ssm.composite.chain import ChainState
from lfs_ssm.composite.regression_step import CompositeControls
from lfs_ssm.io import ReadOptions, read_table
from lfs_ssm.messages import InputError, collect_notices, notify
from lfs_ssm.production.microdata import interviews, links
from lfs_ssm.production.microdata.columns import ColumnReader, needed_columns, period_in_name
from lfs_ssm.production.microdata.ordering import OutOfOrder, in_order, naming
from lfs_ssm.production.microdata.scope import in_scope, report_left_out
from lfs_ssm.production.microdata.spec import STATUSES, MicrodataSpec
from lfs_ssm.production.sources import FileNotices, Progress, source_name
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.survey.periods import frequency_of
from lfs_ssm.weighting import PanelDesign, records
from lfs_ssm.weighting.adjustments.steps import apply_steps
from lfs_ssm.weighting.waves import Part, split_by_period, totals_of_weights

Result = TypeVar("Result")
_REPLICATES = 200
_FIRST_ROWS = 100


class PersonFiles:
    """Gives the prepared records in parts, so that memory does not grow with the number of files."""

    def __init__(
        self,
        files: Sequence[Any],
        spec: MicrodataSpec,
        rotation: str | int | Rotation | None,
        options: ReadOptions,
        like: Survey | None = None,
    ) -> None:
        self.files, self.source, self.links = (
            list(files),
            source_name(files),
            pd.DataFrame(columns=links.COLUMNS),
        )
        self._options, self._like = options, like
        folder = files[0].parent if isinstance(files[0], Path) else Path()
        tables = spec.calibration.totals if spec.calibration else ()
        self._totals = [read_table(folder / name, numbers=["total"]) for name in tables]
        with collect_notices(quiet=True):
            names = ColumnReader(spec, options, {}).names(files[0])
        self.spec = spec.completed(names)
        # Each file's first period, which its first rows suggest, and its last once it has been read.
        self._first = self._first_periods(rows=_FIRST_ROWS)
        self._last: dict[int, pd.Period] = {}
        self._frequency = frequency = frequency_of(self._first[0])
        self.rotation = None if rotation is None else Rotation.parse(rotation, periods_per_year=frequency)
        if spec.interviews_of and self.rotation is None:
            raise InputError("interviews_of needs the rotation pattern. Give rotation too.")

    def _run(self, estimator: Callable[[], Result]) -> Result:
        with naming(self.files):
            try:
                return estimator()
            except OutOfOrder:
                self._first = self._first_periods(rows=None)
                return estimator()

    def _first_periods(self, *, rows: int | None) -> dict[int, pd.Period]:
        """From each file's name or its first `rows`, which is quick, or from all its rows, which is sure."""
        reader, first = ColumnReader(self.spec, self._options, {}), dict[int, pd.Period]()
        names = [period_in_name(source_name([file])) if rows else None for file in self.files]
        for at, file in enumerate(self.files):
            # Names are trusted once the first file's has proved right.
            if at and (named := names[at]) and str(first[0]) == str(names[0]) and named.freq == first[0].freq:
                first[at] = named
                continue
            with collect_notices(quiet=True):
                periods = reader.read(file, rows=rows)["period"]
            if len(periods):
                first[at] = periods.min()
            elif rows:
                raise InputError(f"{source_name([file])} has no records.")
        return first

    def _reader(self, regions: Iterable[str]) -> ColumnReader:
        spec = self.spec
        spellings = {"region": [*regions]}
        for table in self._totals:
            for name in table.columns.difference(["total", "variable", "period"]):
                spellings.setdefault(name, []).extend(filter(None, pd.unique(records.text(table[name]))))
        spellings[spec.status.column] = [code for name in STATUSES for code in getattr(spec.status, name)]
        if spec.first_interview:
            spellings[spec.place["panel"]] = list(spec.first_interview)
        return ColumnReader(spec, self._options, spellings)

    def _parts(
        self,
        progress: Progress,
        *,
        controls: CompositeControls | None = None,
        state: ChainState | None = None,
        after: pd.Period | None = None,
        every_column: bool = False,
    ) -> Iterator[Part]:
        """The prepared records, a few periods at a time. With `controls` they are for modified regression."""
        spec, notices, left_out = self.spec, FileNotices(), Counter[str]()
        known = state.history["region"].unique() if state else self._like.regions if self._like else ()
        reader, linking = self._reader(known), self._linking(controls, state)
        labels, numbers = needed_columns(spec, self._totals, chain=controls is not None)
        labels += ["*"] if every_column else []
        appearances = self._appearances(progress) if spec.interviews_of else {}
        starts = {
            at: period.ordinal
            for at, period in self._first.items()
            if after is None or at not in self._last or self._last[at] > after
        }
        places: list[set[str]] = []

        def load(at: int) -> pd.DataFrame:
            if progress:
                progress(
                    "Weighting the records" if controls else "Reading the records", len(places) / len(starts)
                )
            with notices.of(self.files[at]):
                frame = reader.read(self.files[at], labels, numbers)
            places.append({"region", "panel"} & set(frame.columns))
            for name in places[0] ^ places[-1]:
                raise InputError(
                    f"{source_name([self.files[at]])}: only some of the files have a column for {name}."
                )
            if len(frame):
                self._last[at] = frame["period"].array.max()
                if frequency_of(self._last[at]) != self._frequency:
                    raise InputError(
                        f"{source_name([self.files[at]])} has another frequency than {source_name(self.files[:1])}."
                    )
            return frame if after is None else frame[frame["period"] > after]

        counted = 0
        for frame in in_order(starts, load, identified=bool(spec.person)):
            with notices.of(self.source):
                data = self._prepare(frame, appearances, left_out)
            if len(data):
                counted += len(data)
                design = self._design(data, chain=controls is not None)
                if linking is not None:
                    _follow(linking, data, design, stored=state is not None)
                yield data, design
        notices.give()
        report_left_out(left_out)
        if not counted:
            raise InputError(
                f"{self.source}: no record is left. Check the selection, minimum_age and the codes of status."
            )
        for name in sorted({"region", "panel"} - places[0] - ({"panel"} if spec.interviews_of else set())):
            notify(f"The records have no column {name!r}, so they are taken as one {name}.")
        if linking is not None and not (table := linking.table)["period"].isin(self.links["period"]).all():
            # A chain that goes on sees only its new periods, but also their links to the stored one.
            known_links = [part for part in (self.links, table) if len(part)]
            self.links = (
                pd.concat(known_links)
                .drop_duplicates("period", keep="last")
                .sort_values("period", ignore_index=True)
            )
            for sentence in (links.describe(table), *links.doubts(table)):
                notify(sentence)

    def _linking(self, controls: CompositeControls | None, state: ChainState | None) -> links.Links | None:
        if not self.spec.person or self.rotation is None:
            return None
        if controls is None:
            return links.Links(self.rotation, least=self.spec.minimum_link_rate or 0.0)
        least = links.LEAST_FOR_CHAIN if self.spec.minimum_link_rate is None else self.spec.minimum_link_rate
        linking = links.Links(self.rotation, controls.lag, least=least)
        for link in state.links if state else ():
            linking.remember(int(link.ordinal), link.persons)
        return linking

    def _appearances(self, progress: Progress) -> dict[int, np.ndarray]:
        """Each period's dwellings. A selection is left out, since the periods around it tell the interviews."""
        reader = ColumnReader(self.spec, self._options.model_copy(update={"select": ()}), {})
        design, seen = PanelDesign(identifiers=self.spec.identifiers), dict[int, np.ndarray]()
        for at, file in enumerate(self.files):
            if progress:
                progress("Following the dwellings", at / len(self.files))
            with naming([file]), collect_notices(quiet=True):
                frame = reader.read(file, self.spec.interviews_of)
                keys = design.keys(frame, self.spec.interviews_of, stored=False)
            ordinals = frame["period"].array.asi8
            for ordinal in np.unique(ordinals):
                seen[ordinal] = np.union1d(seen.get(ordinal, keys[:0]), keys[ordinals == ordinal])
        return seen

    def _prepare(
        self, persons: pd.DataFrame, appearances: dict[int, np.ndarray], left_out: Counter[str]
    ) -> pd.DataFrame:
        spec, rotation = self.spec, self.rotation
        sampling: dict[str, Any] = {"weight": spec.weight, "strata": spec.strata, "cluster": spec.cluster}
        persons = apply_steps(
            persons, spec.preparation, replicates=self._replicate_columns(persons), **sampling
        )
        persons = in_scope(persons, spec, left_out)
        if persons.empty:
            return persons
        if spec.first_interview:
            return persons.assign(panel=interviews.from_labels(persons, spec.first_interview, rotation))
        if rotation is not None and appearances:
            design = PanelDesign(identifiers=spec.identifiers)
            keys = design.keys(persons, spec.interviews_of, stored=False)
            return interviews.with_inferred(persons, keys, appearances, rotation, self._like)
        if rotation is not None and "panel" in persons and not _within(persons["panel"], rotation.panels):
            panel = records.numbers(persons, "panel")
            remedy = "Correct the rotation, or set first_interview if the column holds labels."
            beyond = f"the panel is beyond the {rotation.panels} of the rotation"
            records.refuse(persons, panel > rotation.panels, beyond, remedy)
            records.refuse(
                persons, panel < 1, "panel is not an interview number", "Count the interviews from 1."
            )
        return persons

    def _replicate_columns(self, persons: pd.DataFrame) -> list[str] | None:
        if not (pattern := self.spec.replicate_weights):
            return None
        names = [
            name
            for name in persons.columns
            if name != self.spec.weight and fnmatch.fnmatchcase(name, pattern)
        ]
        if len(names) < 2:
            raise InputError(f"replicate_weights = {pattern!r} matches fewer than two columns.")
        return names

    def _design(self, persons: pd.DataFrame, *, chain: bool) -> PanelDesign:
        spec = self.spec
        weighting: dict[str, Any] = {}
        if (calibration := spec.calibration) is not None:
            weighting = {
                "totals": self._totals + totals_of_weights(persons, calibration.margins, spec.weight),
                "method": calibration.method,
                "bounds": calibration.bounds,
                "household": calibration.equal_within,
            }
        return PanelDesign(
            weight=spec.weight,
            strata=spec.strata,
            cluster=spec.cluster,
            person=spec.person,
            replicates=self._replicate_columns(persons) or spec.bootstrap or (_REPLICATES if chain else None),
            replicate_factor=spec.replicate_factor,
            single_cluster=spec.single_cluster,
            seed=spec.seed,
            identifiers=spec.identifiers,
            **weighting,
        )


def _within(column: pd.Series, top: int) -> bool:
    values = column.to_numpy()
    return values.dtype.kind == "i" and 1 <= values.min() <= values.max() <= top


def _follow(linking: links.Links, data: pd.DataFrame, design: PanelDesign, *, stored: bool) -> None:
    for _, own in split_by_period(data):
        linking.see(own["period"].array[0], design.keys(own, design.person, stored=stored), own)
