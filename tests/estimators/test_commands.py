"""The options of `flows` and `allocate` do what those of their functions do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lfs_ssm.allocation import allocate
from lfs_ssm.flows import estimate_flows
from tests.estimators import inputs


def test_flows(cli, tmp_path):
    data = inputs.histories(400).rename(columns={"person": "who", "status": "state", "weight": "w"})
    data = data.assign(
        period="2024Q" + data["period"].astype(str), code=data["who"] % 3, age=20 + data["who"] % 40
    )
    data = data.assign(sex=data["who"] % 2, stratum=data["who"] // 3 % 2)
    data.loc[[1200, 1201], ["sex", "age"]] = [[1, 20], [1, 60]]
    data.to_csv(tmp_path / "data.csv", index=False)
    words = (
        "--person who --status state --states state1,state0 --weight w --strata stratum --cluster cluster "
    )
    words += "--covariates code --categorical code --error-covariates age --persistent none --constant sex --age age "
    run = cli(
        "flows",
        tmp_path / "data.csv",
        *words.split(),
        "--lag",
        2,
        "--starts",
        1,
        "--seed",
        3,
        "--out",
        tmp_path,
    )
    assert run.code == 0 and "cut: 2 of" in run.err, run.err
    expected = estimate_flows(
        data.astype({"code": str, "age": object}),
        person="who",
        status="state",
        states=["state1", "state0"],
        weight="w",
        strata="stratum",
        cluster="cluster",
        covariates="code",
        error_covariates="age",
        persistent=[],
        constant="sex",
        age="age",
        lag=2,
        starts=1,
        seed=3,
    )
    parameters, columns = pd.read_csv(tmp_path / "parameters.csv"), ["observed", "corrected", "corrected_se"]
    assert {"code=1", "code=2", "age (per sd)"} <= set(parameters["term"])
    assert_allclose(pd.read_csv(tmp_path / "flows.csv")[columns], expected.table[columns], rtol=1e-4)


def test_allocate(cli, tmp_path):
    frame = inputs.frame().drop(columns="probability").assign(price=np.arange(1.0, 7))
    frame.to_csv(tmp_path / "frame.csv", index=False)
    words = (
        "--variables y --count N --cv 0.2 --domains region --planned region:group --cost price --minimum 9"
    )
    run = cli(
        "allocate",
        tmp_path / "frame.csv",
        *words.split(),
        "--design-effect",
        1.5,
        "--seed",
        2,
        "--out",
        tmp_path,
    )
    assert run.code == 0, run.err
    options = {
        "domains": "region",
        "planned": [["region", "group"]],
        "count": "N",
        "cost": "price",
        "minimum": 9,
    }
    expected, sample = (
        allocate(frame, "y", cv=0.2, design_effect=1.5, **options),
        pd.read_csv(tmp_path / "sample.csv"),
    )
    assert sample["probability"].tolist() == pytest.approx(expected.probabilities.tolist())
    assert sample["selected"].tolist() == expected.draw(seed=2).tolist() and sample["selected"].min() == 9
