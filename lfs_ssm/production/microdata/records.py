"""The estimators on person records."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lfs_ssm.composite.chain import ChainState
from lfs_ssm.composite.regression import ModifiedRegression, run_chain
from lfs_ssm.composite.regression_step import CompositeControls
from lfs_ssm.io import ReadOptions
from lfs_ssm.production.microdata.files import PersonFiles
from lfs_ssm.production.microdata.spec import MicrodataSpec
from lfs_ssm.production.sources import Progress, data_files
from lfs_ssm.survey import Rotation, Survey
from lfs_ssm.weighting import PanelDesign
from lfs_ssm.weighting.tabulation import OnWeights, Tabulation, panel_estimates, tabulate_parts
from lfs_ssm.weighting.waves import Wave


class Microdata(PersonFiles):
    """Person records and their design. Make one with `read_microdata`.

    Attributes
    ----------
    spec : MicrodataSpec
        With the keys that were taken from the columns' names.
    rotation : Rotation or None
    source : str
        The files' name in messages.
    links : DataFrame
        After an estimator has run: period, expected, linked and link_rate, where people are identified.
    """

    def panel_estimates(self, progress: Progress = None) -> pd.DataFrame:
        """The input of `fit`: period, region, panel, estimate, se, labour_force and n."""
        known = self._like.regions if self._like else ()
        return self._run(lambda: panel_estimates(self._parts(progress), self.spec.statistic, regions=known))

    def tabulate(self, progress: Progress = None) -> Tabulation:
        """Panel and direct estimates with their covariances. `weights` are kept only for a single file."""
        weights = _Weights(len(self.files) == 1)
        result = self._run(
            lambda: tabulate_parts(self._parts(progress), self.spec.statistic, on_weights=weights)
        )
        return replace(result, weights=weights.series)

    def survey(self, tabulation: Tabulation | pd.DataFrame) -> Survey:
        table = tabulation if isinstance(tabulation, pd.DataFrame) else tabulation.table
        unit = "%" if self.spec.statistic.percent else None
        return Survey.from_table(
            table, rotation=self.rotation, kind=self.spec.kind, source=self.source, unit=unit
        )

    def modified_regression(
        self,
        *,
        resume: Any = None,
        only_new: bool = False,
        changes: Mapping[str, Any] | None = None,
        on_weights: OnWeights | None = None,
        progress: Progress = None,
    ) -> ModifiedRegression:
        """Run the chain, or go on with `resume`, a state or its file. `only_new` skips the periods that it has.

        `changes` override keys of `spec.modified_regression`. Unless they go to `on_weights`, a single file's
        weights are in the result.
        """
        state = resume if resume is None or isinstance(resume, ChainState) else ChainState.load(resume)
        if state is not None and "identifiers" not in self.spec.model_fields_set:
            self.spec = self.spec.model_copy(update={"identifiers": state.identifiers})
        options = self.spec.modified_regression.model_dump() | dict(changes or {})
        options["lag"] = options["lag"] or (self.rotation.replacement_lag if self.rotation else 1)
        controls = CompositeControls(**options, sex=self.spec.sex, age=self.spec.age)
        weights = _Weights(len(self.files) == 1)
        after = state.last_period if state is not None and only_new else None

        def run() -> ModifiedRegression:
            return run_chain(
                self._parts(progress, controls=controls, state=state, after=after),
                self.spec.statistic,
                controls,
                state=state,
                regions=self._like.regions if self._like else (),
                on_weights=on_weights or weights,
            )

        return replace(self._run(run), weights=weights.series)

    @cached_property
    def persons(self) -> pd.DataFrame:
        """Every column of every file in one table, with `period`, `region`, `panel` and the indicators of status."""
        return self._run(lambda: pd.concat([data for data, _ in self._parts(None, every_column=True)]))

    @property
    def design(self) -> PanelDesign:
        return self._design(self.persons, chain=False)


class _Weights:
    """Gathers each period's final weights, if they are `wanted`."""

    def __init__(self, wanted: bool) -> None:
        self._wanted = wanted
        self._parts: list[tuple[np.ndarray, pd.Series]] = []

    def __call__(self, wave: Wave, weights: np.ndarray) -> None:
        if self._wanted:
            self._parts.append((wave.rows, pd.Series(weights.copy(), wave.design.data.index, name="weight")))

    @property
    def series(self) -> pd.Series:
        if not self._parts:
            return pd.Series([], dtype=float, name="weight")
        rows, parts = zip(*self._parts, strict=True)
        return pd.concat(parts).iloc[np.argsort(np.concatenate(rows))]


def read_microdata(
    source: Any,
    spec: MicrodataSpec,
    *,
    rotation: str | int | Rotation | None = None,
    read_options: ReadOptions | None = None,
    like: Survey | None = None,
) -> Microdata:
    """Open person records. Only their first rows are read until an estimator is called.

    Parameters
    ----------
    source : path, sequence of paths or DataFrame
        A path may be a file, a folder or a pattern. The files may come in any order and in any format.
    spec : MicrodataSpec
        A model file's `[microdata]` table.
    rotation : str, int or Rotation, optional
        Without it, there are no link rates.
    read_options : ReadOptions, optional
    like : Survey, optional
        The panel estimates that these records continue, whose regions keep their names.

    Returns
    -------
    Microdata

    Raises
    ------
    InputError
        If a file is absent or empty, or has no periods.
    """
    files = data_files(source, besides=spec.calibration.totals if spec.calibration else ())
    return Microdata(files, spec, rotation, read_options or ReadOptions.build({}), like)


def tabulate_source(
    source: Any,
    spec: MicrodataSpec,
    *,
    rotation: str | int | Rotation | None = None,
    read_options: ReadOptions | None = None,
) -> pd.DataFrame:
    """Panel estimates of kind `spec.kind`, in the input format of `fit`. The arguments are `read_microdata`'s."""
    return read_microdata(source, spec, rotation=rotation, read_options=read_options).panel_estimates()
