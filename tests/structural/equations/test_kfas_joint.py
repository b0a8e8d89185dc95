"""The joint model, through the public interface, against KFAS (J. Helske)."""

import json

import numpy as np
import pandas as pd
import pytest

from lfs_ssm import Model, read_survey


@pytest.mark.parametrize("solver", ["joint", "split"])
def test_joint_panels(shared, solver):
    folder = shared / "reference" / "kfas_joint_panels"
    expected = json.loads((folder / "expected.json").read_text())
    given = expected["parameters"]
    fixed = {"error_scale": 1.0}
    for name, correlation in given["correlation"].items():
        fixed[f"{name}_correlation"] = correlation
        fixed[f"{name}_sd"] = {region: sd[name] for region, sd in given["disturbance_sd"].items()}
    for j in range(4):
        fixed[f"innovation_variance_{j + 1}"] = given["panel_innovation_variance"][j]
        fixed |= {f"ar_{j + 1}_{k + 1}": value for k, value in enumerate(given["panel_ar"][j]) if value}
    model = Model.paper().replace(fixed=fixed, design_se="given", benchmark=None, solver=solver)
    fit = model.fit(read_survey(folder / "input.csv", rotation="6"))
    assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-9)

    states = pd.read_csv(folder / "expected_states.csv")
    for prefix, table in (("smoothed", fit.smoothed), ("filtered", fit.filtered)):
        both = states.merge(table.astype({"period": str}), on=["period", "region"], validate="1:1")
        for theirs, ours, se in (
            ("signal", "estimate", "se"),
            ("trend", "trend", "trend_se"),
            ("seasonal", "seasonal", "seasonal_se"),
        ):
            known = both.dropna(subset=f"{prefix}_{theirs}")
            assert len(known) > 300
            np.testing.assert_allclose(known[ours], known[f"{prefix}_{theirs}"], rtol=1e-6, atol=1e-9)
            np.testing.assert_allclose(known[se] ** 2, known[f"{prefix}_{theirs}_var"], rtol=1e-6)
    first = states.drop_duplicates("region")
    biases = fit.biases.query("panel == 1")
    np.testing.assert_allclose(biases["estimate"], first["smoothed_bias_panel1"], rtol=1e-6)
    np.testing.assert_allclose(biases["se"] ** 2, first["smoothed_bias_panel1_var"], rtol=1e-6)
