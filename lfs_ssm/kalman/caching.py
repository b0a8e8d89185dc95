"""Keeps machine code between runs, under a key made of all the sources that it may have come from.

numba's own cache looks only at the file of the function called, so it keeps stale copies of the kernels that the
function calls from other files. It also trusts what it reads. Here an entry that is missing, stale, damaged or
impossible to write only means compiling again.

numba has no public interface for this. `pyproject.toml` bounds its version, and `tests/kalman/test_caching.py`
exercises everything that is used.
"""

import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = 32
_HERE = Path(__file__).parent


@cache
def _fingerprint(*folders: Path) -> str:
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {llvmlite.__version__}".encode())
    sources = [path for folder in folders for path in sorted(folder.glob("*.py"))]
    for path in (*sources, _HERE / "caching.py", _HERE / "compiling.py"):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class _Entries:
    """One file for each signature and processor: a checksum, then the machine code."""

    def __init__(self, folder: Path, name: str, fingerprint: str) -> None:
        self._folder, self._name, self._fingerprint = folder, name, fingerprint

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{self._fingerprint}-{variant}.nbc"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == checksum else None

    def save(self, key: Any, data: Any) -> None:
        code, draft = dumps(data), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            if self._fingerprint not in path.name:
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            path.unlink(missing_ok=True)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(inspect.getfile(function))
        name = f"{source.stem}.{function.__name__}.{sys.implementation.cache_tag}"
        fingerprint = _fingerprint(*dict.fromkeys((_HERE / "kernels", source.parent)))
        self._cache_file: Any = _Entries(Path(self.cache_path), name, fingerprint)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def keep_between_runs(dispatcher: Any) -> None:
    """Cache a compiled function, which may call kernels from its own folder and from `kernels`."""
    # numba raises RuntimeError when it finds no folder that it can write to.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(dispatcher.py_func)
