import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from lfs_ssm.messages import InputError, collect_notices
from lfs_ssm.weighting import Design
from lfs_ssm.weighting.adjustments import latent_response, winsorise
from lfs_ssm.weighting.adjustments.steps import PreparationSteps, apply_steps


@pytest.fixture
def persons(sample):
    noise = np.random.default_rng(0).uniform(0.5, 1.5, (2, 600))
    period = np.where(sample.index % 2, "2024Q1", "2024Q2")
    return sample.assign(period=period, r1=sample.weight * noise[0], r2=sample.weight * noise[1])


def test_each_period_and_replicate_is_adjusted_on_its_own(persons):
    steps = PreparationSteps.model_validate(
        {"nonresponse": {"classes": ["sex"]}, "edit": {"rules": ["pay <= 3000"]}}
    )
    result = apply_steps(persons, steps, replicates=["r1", "r2"])
    assert result.index.equals(persons.index[persons.responded])
    before, after = (
        one.groupby(["period", "sex"])[["weight", "r1", "r2"]].sum() for one in (persons, result)
    )
    pd.testing.assert_frame_equal(before, after)
    np.testing.assert_allclose(result.pay, persons.pay.dropna().clip(upper=3000))


@pytest.mark.parametrize("adjust", ["values", "weights"])
def test_winsorisation_keeps_blanks_and_gives_the_robust_total(persons, adjust):
    steps = PreparationSteps.model_validate({"winsorisation": {"column": "pay", "adjust": adjust}})
    result = apply_steps(persons, steps, strata="region").query("period == '2024Q1'")
    period = persons.query("period == '2024Q1'")
    expected = winsorise(Design.of(period.fillna({"pay": 0}), strata="region"), "pay").table.estimate[0]
    assert (result.weight * result.pay).sum() == pytest.approx(expected)
    assert result.pay.isna().equals(period.pay.isna())


def test_latent_response_gives_each_notice_once(persons):
    steps = PreparationSteps.model_validate({"latent_response": {"items": list("abcd"), "item": "a"}})
    with collect_notices() as notices:
        result = apply_steps(persons, steps).query("period == '2024Q1'")
    expected = latent_response(Design.of(persons.query("period == '2024Q1'")), list("abcd")).design("a")
    np.testing.assert_allclose(result.weight, 1500 * expected.weights / expected.weights.sum())
    assert sum("separated" in notice for notice in notices) == 1


def test_mistakes_name_their_place(persons):
    with pytest.raises(ValidationError):
        PreparationSteps.model_validate({"nonresponse": {"clases": ["sex"]}})
    with pytest.raises(InputError, match=r"Preparing 2024Q1: .*no respondent"):
        apply_steps(persons, PreparationSteps.model_validate({"nonresponse": {"classes": ["responded"]}}))


def test_winsorising_takes_the_regions_as_strata_and_multipliers_as_such():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"region": np.repeat(["a", "b"], 50), "weight": np.repeat([20.0, 300], 50)})
    multipliers = pd.DataFrame(rng.poisson(1, (100, 20)) * 1.0).add_prefix("r")
    data = pd.concat([data.assign(y=rng.lognormal(3, 0.6, 100)), multipliers], axis=1)
    steps = PreparationSteps(winsorisation={"column": "y", "adjust": "weights"})
    result = apply_steps(data, steps, period=None, replicates=list(multipliers))
    expected = winsorise(Design.of(data, strata="region"), "y").weights
    assert (expected < data["weight"]).any()
    np.testing.assert_allclose(result["weight"], expected)
    np.testing.assert_allclose(result[multipliers.columns], multipliers.mul(expected, axis=0))
