"""Limits on the package's shape that the layer contracts in pyproject.toml cannot express."""

from collections import Counter
from pathlib import Path

import grimp
import numpy as np
from scipy.sparse.csgraph import connected_components

import lfs_ssm


def test_no_folder_has_more_than_15_modules():
    files = [path for path in Path(lfs_ssm.__file__).parent.rglob("*.py") if path.name != "__init__.py"]
    assert not {
        folder: count for folder, count in Counter(path.parent for path in files).items() if count > 15
    }


def test_no_import_circle_holds_more_than_two_files():
    graph = grimp.build_graph("lfs_ssm", cache_dir=None)
    modules = np.array(sorted(graph.modules))
    imports = [np.isin(modules, list(graph.find_modules_directly_imported_by(name))) for name in modules]
    circle = connected_components(np.array(imports), connection="strong")[1]
    assert not [list(modules[circle == large]) for large in np.flatnonzero(np.bincount(circle) > 2)]
