"""One stored release, reopened: its tables exactly as published, its data and its fit."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from lfs_ssm import __version__
from lfs_ssm.io import write_excel
from lfs_ssm.messages import InputError
from lfs_ssm.production.model_files.settings import MAIN, Settings
from lfs_ssm.production.vintages import encoding, folder
from lfs_ssm.production.vintages.fitted import FittedSeries
from lfs_ssm.production.vintages.store import STORE_NAME, Header, Record, Store, check_folder, damaged
from lfs_ssm.stored.manifest import ColumnType, Digests, Manifest
from lfs_ssm.stored.migrations import current_format, migrate
from lfs_ssm.survey import Survey
from lfs_ssm.survey.problems import listing, quote

if TYPE_CHECKING:
    from lfs_ssm.structural import Fit, LabourForce

_MANIFEST, STATE, CHAIN = "manifest.json", "state.json", "composite_state.npz"
_MODEL_DATA = "model_data"


@dataclass(frozen=True)
class Sources:
    """What a vintage is computed from. The model is fitted to `modelled`: the `surveys`, or their composite."""

    surveys: Mapping[str, Survey]
    modelled: Mapping[str, Survey]
    chain: bytes | None = None


def table_name(series: str, table: str) -> str:
    return f"{series}_{table}" if series else table


class Vintage:
    """A release as it was stored. Open one with `open_vintage`."""

    def __init__(self, record: Record, *, fitted: FittedSeries | None = None) -> None:
        self.record = record
        self._tables: dict[str, pd.DataFrame] = {}
        if fitted is not None:
            self.__dict__["fitted"] = fitted

    def __reduce__(self) -> tuple[type, tuple[Record]]:
        return Vintage, (self.record,)

    @classmethod
    def load(cls, store: Store, header: Header) -> "Vintage":
        vintage = cls(store.read(header))
        with vintage._decoding():
            expected = {STATE, folder.SUMMARY, *(f"{name}.csv" for name in vintage._manifest.columns)}
            if vintage._manifest.settings.get("composite", {}).get("method", "").startswith("mr"):
                expected.add(CHAIN)
        if lost := expected - {*vintage.record.inputs, *vintage.record.published}:
            raise damaged(store.path, f"vintage {header.number} has lost {listing(sorted(lost))}")
        return vintage

    @classmethod
    def assemble(
        cls,
        header: Header,
        fitted: FittedSeries,
        sources: Sources,
        settings: Settings,
        tables: Mapping[str, pd.DataFrame],
        summary: Mapping[str, Any],
        digests: Digests,
    ) -> "Vintage":
        """A vintage that is ready to be stored."""
        surveys = sources.surveys
        data = {table_name(name, "data"): encoding.survey_rows(survey) for name, survey in surveys.items()}
        if settings.models_composite:
            data[_MODEL_DATA] = encoding.survey_rows(sources.modelled[MAIN])
        files = encoding.encode_tables({**tables, **data})
        manifest = Manifest(
            format=current_format("vintage"),
            settings=settings.for_later_files().to_dict(),
            surveys={name: encoding.survey_facts(survey) for name, survey in surveys.items()},
            columns={name: encoding.column_types(table) for name, table in {**tables, **data}.items()},
            digests=digests,
        )
        inputs = {f"{name}.csv": files.pop(f"{name}.csv") for name in data}
        inputs[_MANIFEST] = encoding.encode_json(manifest.model_dump(exclude_defaults=True))
        inputs[STATE] = encoding.encode_json(fitted.state())
        if sources.chain is not None:
            inputs[CHAIN] = sources.chain
        files[folder.SUMMARY] = encoding.encode_json(encoding.standard_json(summary))
        return cls(Record(header, inputs, files), fitted=fitted)

    @property
    def number(self) -> int:
        return self.record.header.number

    @property
    def withdrawn(self) -> bool:
        return self.record.header.withdrawn is not None

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        with self._decoding():
            return json.loads(self.record.published[folder.SUMMARY])

    @property
    def flags(self) -> tuple[str, ...]:
        """What needed attention when it was released."""
        return tuple(self.summary["flags"])

    @property
    def names(self) -> tuple[str, ...]:
        """The tables that `read` can give."""
        files = [*self.record.published, *self.record.inputs]
        return tuple(name.removesuffix(".csv") for name in files if name.endswith(".csv"))

    @property
    def table(self) -> pd.DataFrame:
        """The published table."""
        return self.read("published")

    def read(self, name: str) -> pd.DataFrame:
        """A table as it was published, such as "smoothed" or "revisions". "data" is the input."""
        if name not in self.names:
            raise InputError(
                f"Vintage {self.number} has no table {quote(name)}. It has {listing(self.names, 40)}."
            )
        if name not in self._tables:
            content = {**self.record.published, **self.record.inputs}[f"{name}.csv"]
            with self._decoding():
                self._tables[name] = encoding.decode_table(content, self._manifest.columns[name])
        return self._tables[name].copy()

    @property
    def fit(self) -> "Fit | LabourForce":
        """The fitted model, rebuilt from the stored data and parameters with no estimation."""
        return self.fitted.fit

    @cached_property
    def settings(self) -> Settings:
        with self._decoding():
            return Settings.build(self._manifest.settings, source="its settings")

    @cached_property
    def surveys(self) -> dict[str, Survey]:
        rows = {name: self.read(table_name(name, "data")) for name in self.settings.series}
        with self._decoding():
            return {name: encoding.rebuild_survey(rows[name], self._manifest.surveys[name]) for name in rows}

    @cached_property
    def modelled(self) -> dict[str, Survey]:
        """What the model is fitted to."""
        if not self.settings.models_composite:
            return self.surveys
        rows = self.read(_MODEL_DATA)
        with self._decoding():
            facts = self._manifest.surveys[MAIN].model_copy(update={"rotation": None, "annotations": {}})
            return {MAIN: encoding.rebuild_survey(rows, facts)}

    @cached_property
    def fitted(self) -> FittedSeries:
        surveys = self.modelled
        with self._decoding():
            # What was said on reading the files cannot be worked out again from the stored rows.
            told = {name: (self.summary[name] if name else self.summary)["notices"] for name in surveys}
            surveys = {name: replace(surveys[name], notices=tuple(told[name])) for name in surveys}
            return FittedSeries.restore(json.loads(self.record.inputs[STATE]), surveys)

    @property
    def digests(self) -> Digests:
        """Fingerprints of the model and the data, by which a repeated run is recognised."""
        return self._manifest.digests

    @property
    def files(self) -> dict[str, bytes]:
        """What the folder shows while this vintage is the current one."""
        return {**self.record.published, **self.record.later}

    def forecast(self, series: str = MAIN) -> pd.DataFrame | None:
        """The forecast last asked for, or else the one that was published."""
        content = self.files.get(table_name(series, folder.FORECAST))
        if content is None:
            return None
        with self._decoding():
            period = self._manifest.columns["smoothed"]["period"]
            columns = content[: content.index(b"\n")].decode().split(",")
            types: dict[str, ColumnType] = dict.fromkeys(columns, "number")
            types |= {"period": period, "region": "text"}
            return encoding.decode_table(content, types)

    def export(self, path: str | os.PathLike[str]) -> Path:
        """Write the files as published, and the input data, to a new folder or to one .xlsx workbook."""
        path = Path(path)
        if path.suffix.lower() == ".xlsx":
            write_excel({name: self.read(name) for name in self.names}, path)
            return path
        check_folder(path)
        data = {name: content for name, content in self.record.inputs.items() if name.endswith(".csv")}
        files = {**self.record.published, **data}
        if (path / STORE_NAME).exists() or folder.holds_other(path, files):
            raise InputError(f"{path} already holds other results. Export to a new folder.")
        path.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            folder.write_file(path / name, content)
        return path

    def __repr__(self) -> str:
        header = self.record.header
        facts = f"{header.action} of {header.source}, to {header.last_period}, {header.created}"
        return f"Vintage({header.number}: {facts}{', withdrawn' * self.withdrawn})"

    @cached_property
    def _manifest(self) -> Manifest:
        with self._decoding():
            return Manifest.model_validate(migrate("vintage", json.loads(self.record.inputs[_MANIFEST])))

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (KeyError, TypeError, ValueError) as error:
            detail = f"vintage {self.number} cannot be read: {error}"
            writer = self.record.header.package_version
            if writer != __version__:
                raise InputError(
                    f"{STORE_NAME}: {detail}. It was written by lfs-ssm {writer}, and this is {__version__}. "
                    "Upgrade lfs-ssm, or restore the file from a backup."
                ) from None
            raise damaged(Path(STORE_NAME), detail) from None
