"""What modified regression carries from one period to the next, and its file."""

import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from lfs_ssm.io.writing import replacing
from lfs_ssm.messages import InputError
from lfs_ssm.stored.composite_state import BootstrapArrays, ChainHeader, ChainSettings, History, LinkArrays
from lfs_ssm.stored.migrations import current_format, migrate
from lfs_ssm.stored.schema import Schema
from lfs_ssm.weighting.waves import Bootstrap


@dataclass(frozen=True, eq=False)
class Link:
    """A finished period, as a later one needs it. Columns of weights are the sample, then each replicate."""

    ordinal: np.ndarray
    persons: np.ndarray
    person_groups: np.ndarray
    values: np.ndarray  # [person, key variable]
    sex: np.ndarray
    age: np.ndarray
    clusters: np.ndarray
    groups: np.ndarray
    sizes: np.ndarray  # [group, column of weights]
    totals: np.ndarray  # [group, key variable, column of weights]


@dataclass(frozen=True, eq=False, repr=False)
class ChainState:
    """Everything needed to go on. `history` has the estimates so far and `deviations` their replicates'."""

    settings: dict[str, Any]
    links: tuple[Link, ...]
    bootstrap: Bootstrap | None
    history: pd.DataFrame
    deviations: np.ndarray

    @property
    def last_period(self) -> pd.Period:
        return self.history["period"].max()

    @property
    def identifiers(self) -> Literal["plain", "as typed"]:
        """The stored keys are hashes, so a chain must go on matching identifiers as it began."""
        return self.settings["design"]["identifiers"]

    def __repr__(self) -> str:
        return f"ChainState(up to {self.last_period})"

    def to_bytes(self) -> bytes:
        """The archive that `lfs_ssm.stored.composite_state` describes."""
        header = ChainHeader(
            format=current_format("composite"),
            settings=ChainSettings(**self.settings),
            links=len(self.links),
            history=History(**self.history.astype({"period": str}).to_dict("list")),
        )
        parts: dict[str, Schema] = {f"link{k}": LinkArrays(**vars(link)) for k, link in enumerate(self.links)}
        if self.bootstrap is not None:
            parts["bootstrap"] = BootstrapArrays(**vars(self.bootstrap))
        arrays: dict[str, Any] = {
            "header": np.array(json.dumps(header.model_dump())),
            "deviations": self.deviations,
            **{f"{prefix}.{name}": array for prefix, part in parts.items() for name, array in part},
        }
        archive = BytesIO()
        np.savez_compressed(archive, **arrays)
        return archive.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes, source: str) -> "ChainState":
        try:
            with np.load(BytesIO(content), allow_pickle=False) as archive:
                header = ChainHeader.model_validate(migrate("composite", json.loads(str(archive["header"]))))

                def arrays(schema: type[Schema], prefix: str) -> dict[str, np.ndarray]:
                    return {name: archive[f"{prefix}.{name}"] for name in schema.model_fields}

                history = pd.DataFrame(header.history.model_dump())
                history["period"] = pd.PeriodIndex(history["period"], freq=header.settings.frequency)
                resampled = "bootstrap.keys" in archive
                return cls(
                    header.settings.model_dump(),
                    tuple(Link(**arrays(LinkArrays, f"link{k}")) for k in range(header.links)),
                    Bootstrap(**arrays(BootstrapArrays, "bootstrap")) if resampled else None,
                    history,
                    archive["deviations"],
                )
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise InputError(
                f"{source} is damaged or is not a state of modified regression. Run the whole history again."
            ) from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive. It holds the last period's individual answers: guard it like the records."""
        with replacing(Path(path)) as draft:
            draft.write_bytes(self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ChainState":
        if not Path(path).is_file():
            raise InputError(
                f"There is no stored state at {path}. Run modified regression on the history first."
            )
        return cls.from_bytes(Path(path).read_bytes(), str(path))
