"""Every notebook runs from top to bottom in a fresh copy, and is stored with its plots showing."""

import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def plots(notebook):
    return sum(
        any(kind.startswith("image/") for kind in output.get("data", {})) for output in outputs(notebook)
    )


@each_notebook
def test_it_is_stored_small_and_run_with_no_local_paths(path):
    notebook = nbformat.read(path, as_version=4)
    assert plots(notebook) > 0 and path.stat().st_size < 1_000_000
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    for output in outputs(notebook):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert output.output_type != "error" and not re.search(
            r"/(tmp|home|root|work|Users)/|site-packages", text
        )


@each_notebook
def test_it_runs_and_draws_its_plots(path, tmp_path, monkeypatch):
    for name in ("benchmarks", "data", "models", "notebooks"):
        shutil.copytree(ROOT / name, tmp_path / name)
    # The tests' own backend would keep pyplot's figures out of the notebook.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = plots(notebook)
    folder = {"metadata": {"path": str(tmp_path / "notebooks")}}
    NotebookClient(notebook, timeout=300, kernel_name="python3", resources=folder).execute()
    assert plots(notebook) == stored
