"""A model that cannot be fitted is refused with its cause."""

import os

import pandas as pd
import pytest

from lfs_ssm import (
    Benchmark,
    Companion,
    DirectErrors,
    Discontinuity,
    InputError,
    Irregular,
    LevelShift,
    Model,
    Outlier,
    PanelErrors,
    Regressors,
    Seasonal,
    Survey,
    Trend,
)
from tests.structural.support import fit_at_start, small_survey, small_table

X = pd.DataFrame({"period": pd.period_range("2010Q1", periods=28, freq="Q"), "x": range(28)})
EXPLOSIVE = {"ar_1_1": 1.5, "ar_2_1": 1.5, "ar_3_1": 1.5, "ar_4_1": 1.5}
RIGID = {"level_sd": 0.0, "slope_sd": 0.0, "seasonal_sd": 0.0, "irregular_sd": 0.0}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model(joint="perhaps"), "joint = 'perhaps'"),
        (lambda: Model.from_dict({"errors": {"ordre": 2}}), "unknown key 'ordre'"),
        (lambda: Model(Seasonal() + Irregular()), "one trend"),
        (lambda: Model(errors=PanelErrors(order=4)), "order = 4"),
        (lambda: Model(errors=PanelErrors(order=(1, 2), by_panel=True)), "2 orders.*4 panels"),
        (lambda: Model(errors=DirectErrors()), "has panels"),
        (lambda: Model(errors=None), "differ by survey error"),
        (lambda: Model(errors=PanelErrors(autocorrelation=(0.95, -0.9))), "No series can have"),
        (lambda: Model(fixed={"level": 1.0}), "no parameter 'level'.*level_sd"),
        (lambda: Model(fixed={"level_sd": -1.0}), "between 0"),
        (lambda: Model(fixed={"damping": 1.0}), "between 0 and 1"),
        (lambda: Model(fixed={"level_sd": {"A": 1.0}}), "shared by the regions"),
        (lambda: Model(pooled=False, fixed={"level_sd": {"Z": 1.0}}), "region 'Z'"),
        (lambda: Model.paper(panels=4).replace(fixed=EXPLOSIVE), "not stationary"),
        (lambda: Model(fixed=RIGID, shocks=None), "too rigid"),
        (lambda: Model(bounds="proportion"), "outside 0 to 1"),
        (lambda: Model(Trend() + LevelShift(period="2001Q1")), "run from 2010Q1"),
        (lambda: Model(Trend() + LevelShift(period="2012-01")), "run from 2010Q1"),
        (lambda: Model(Trend() + Discontinuity(period="2010Q1")), "nothing before it"),
        (lambda: Model(Trend() + Outlier(period="2012Q1", panel=5)), "panel above 4"),
        (lambda: Model(Trend() + Regressors(data=X.drop(index=5))), "no value for A in 2011Q2"),
        (lambda: Model(Trend() + Regressors(data=X.assign(x="a"))), "holds text"),
        (lambda: Model(Trend() + Regressors(data=pd.concat([X, X]))), "2010Q1 twice"),
        (
            lambda: Model(
                Trend()
                + LevelShift(period="2012Q1")
                + Regressors(data=X.assign(x=1.0 * (X["period"] >= "2012Q1")), part_of="seasonal")
            ),
            "cannot tell",
        ),
        (lambda: Model(Trend() + Companion(data=X)), "needs a region column"),
        (lambda: Model(benchmark=Benchmark(groups={"A": ("B",)})), "a name that no region has"),
        (lambda: Model(benchmark=Benchmark(panel_weights=[[1, 1, 1, 1]])), "sum to one"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(InputError, match=message):
        make().fit(small_survey()).smoothed  # noqa: B018


def test_bad_data():
    with pytest.raises(InputError, match="7 periods.*at least 8"):
        Model().fit(small_survey(3, 7))
    with pytest.raises(InputError, match="never change"):
        Model().fit(Survey.from_table(X[["period"]].assign(estimate=5.0)))
    with pytest.raises(InputError, match="read_survey"):
        Model().fit(small_table())


def test_bad_updates():
    fit, later = (
        fit_at_start(Model(), small_survey(3, 20)),
        small_table().query("'2015Q1' <= period <= '2015Q1'"),
    )
    for new, message in (
        (small_table(), "only later periods"),
        (later.replace({"region": {"A": "a"}}), "region 'a'"),
        (later.drop(columns="se"), "Give the same"),
    ):
        with pytest.raises(InputError, match=message):
            fit.update(new)
    with pytest.raises(InputError, match="needs a new fit"):
        fit.apply(fit.survey, model=fit.model.replace(pooled=False))
    with pytest.raises(InputError, match="components"):
        fit.apply(fit.survey, model=fit.model.replace(components=Trend() + Irregular()))
    with pytest.raises(InputError, match="steps"):
        fit.forecast(0)


@pytest.mark.parametrize(
    "model", [Model(), Model.paper(), Model(Trend() + Regressors(data=X), benchmark=None)]
)
def test_models_survive_as_plain_data(model):
    assert Model.from_dict(model.to_dict()) == model


def test_a_problem_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 1024, raising=False)
    with pytest.raises(InputError, match="need about.*lfs-ssm batch"):
        Model().fit(small_survey())
