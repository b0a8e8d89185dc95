"""The cache of machine code, on a package of two kernels in two files."""

import importlib
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching as numba_caching

from lfs_ssm.kalman import caching

INNER = "from lfs_ssm.kalman.compiling import inlined\n@inlined\ndef inner(x):\n    return x + {}\n"
OUTER = """from lfs_ssm.kalman.compiling import compiled
from toy_kernels.inner import inner
@compiled
def outer(x):
    return 2 * inner(x)
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "toy_kernels"
    folder.mkdir()
    for name, text in {"__init__": "", "inner": INNER.format(1), "outer": OUTER}.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return folder


def new_run():
    """What a new process would get, and whether it came from the cache."""
    for name in [name for name in sys.modules if name.startswith("toy_kernels")]:
        del sys.modules[name]
    caching._fingerprint.cache_clear()
    outer = importlib.import_module("toy_kernels.outer").outer
    return outer(1.0), bool(outer.stats.cache_hits)


def test_changing_a_kernel_changes_its_callers(package):
    assert [new_run(), new_run()] == [(4.0, False), (4.0, True)]
    (package / "inner.py").write_text(INNER.format(2))
    assert [new_run(), new_run()] == [(6.0, False), (6.0, True)]
    assert len(list(package.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:-99], lambda code: code[:999] + bytes(99) + code[1098:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_entry_is_compiled_again_and_mended(package, damage):
    new_run()
    (entry,) = package.rglob("*.nbc")
    entry.write_bytes(damage(entry.read_bytes()))
    assert [new_run(), new_run()] == [(4.0, False), (4.0, True)]


def test_a_full_disk_only_costs_time(package, monkeypatch):
    def write_half(path, content):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    assert [new_run(), new_run()] == [(4.0, False), (4.0, False)]
    assert not list((package / "__pycache__").iterdir())


def test_having_no_folder_to_write_to_only_costs_time(package, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(numba_caching.os, "makedirs", refuse)
    assert [new_run(), new_run()] == [(4.0, False), (4.0, False)]
