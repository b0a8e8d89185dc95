import json

import numpy as np
import pandas as pd
import pytest

from lfs_ssm.flows import estimate_flows, simulate_histories
from lfs_ssm.report.flows import plot_flows

FRAME = "region;sex;persons;unemployed\n01;F;9000;0,08\n01;M;8000;0,06\n1;F;30000;0,05\n1;M;28000;0,04\n"


def test_flows_writes_what_python_gives(cli, tmp_path):
    histories = simulate_histories(800).assign(weight=lambda frame: 1 + frame.person % 3)
    (tmp_path / "persons").mkdir()
    for width, (period, rows) in enumerate(histories.groupby("period")):
        padded = rows.assign(person=rows["person"].astype(str).str.zfill(width))
        padded.to_csv(tmp_path / f"persons/{period}.csv", index=False)
    run = cli(
        "flows", tmp_path / "persons", "--register", "register", "--starts", 1, "--out", tmp_path / "out"
    )
    expected = estimate_flows(histories, register="register", weight="weight", starts=1)
    assert run.code == 0 and (tmp_path / "out/flows.png").stat().st_size > 5000
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out/flows.csv").corrected, expected.table.corrected, atol=1e-4
    )
    assert json.loads((tmp_path / "out/flows.json").read_text())["bic"] == pytest.approx(expected.bic)
    drawn = plot_flows(expected).axes[0].containers[-1].lines[0].get_xdata()
    np.testing.assert_allclose(np.asarray(drawn, float), 100 * expected.table.query("`from` != to").corrected)


def test_allocate_meets_targets_and_keeps_names(cli, tmp_path):
    (tmp_path / "frame.csv").write_text(FRAME)
    (tmp_path / "targets.csv").write_text("variable,domain,cv\nunemployed,region=01,0.05\n")
    options = ["--variables", "unemployed", "--count", "persons", "--domains", "region,sex", "--cv", 0.1]
    run = cli(
        "allocate", tmp_path / "frame.csv", *options, "--targets", tmp_path / "targets.csv", "--out", tmp_path
    )
    precision = pd.read_csv(tmp_path / "precision.csv", index_col="domain")
    sample = pd.read_csv(tmp_path / "sample.csv", dtype={"region": str})
    assert run.code == 0 and precision.cv["region=01"] == pytest.approx(0.05, rel=0.01)
    assert sample.selected[sample.region == "01"].sum() == round(precision.n["region=01"])


@pytest.mark.parametrize(
    "arguments",
    [
        ["flows"],
        ["allocate", "--variables", "unemployed", "--cv", 5],
        ["allocate", "--variables", "pay", "--cv", 0.1],
    ],
)
def test_bad_input_writes_nothing(cli, tmp_path, arguments):
    (tmp_path / "frame.csv").write_text(FRAME)
    run = cli(arguments[0], tmp_path / "frame.csv", *arguments[1:], "--out", tmp_path / "out")
    assert run.code == 2 and not (tmp_path / "out").exists()
