"""Every public estimator, as a function from tables to one table. An entry here gets all the properties."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from lfs_ssm import Survey
from lfs_ssm import small_area as sa
from lfs_ssm.allocation import allocate, anticipated_variance
from lfs_ssm.composite import CompositeControls, composite_estimates, modified_regression
from lfs_ssm.editing import reconcile, violations
from lfs_ssm.flows import estimate_flows
from lfs_ssm.structural import denton
from lfs_ssm.weighting import Design, PanelDesign, calibrate, tabulate
from lfs_ssm.weighting.adjustments import (
    adjust_nonresponse,
    assess_follow_up,
    combine_samples,
    latent_response,
    winsorise,
)
from tests.estimators import inputs
from tests.estimators.inputs import REPLICATES


@dataclass(frozen=True)
class Estimator:
    """`run` takes the `tables` by name. Its `estimate` and `se` are in the unit of the columns `in_unit`.

    The other columns of its result identify the rows. It reads the columns of numbers in `reads` from the
    table `data`, and those of labels in `uses`; these say which properties apply.
    """

    public: str
    run: Callable[..., pd.DataFrame]
    tables: dict[str, pd.DataFrame]
    reads: tuple[str, ...]
    in_unit: tuple[str, ...] = ()
    uses: tuple[str, ...] = ("region",)
    tolerance: float = 1e-7
    exempt: dict[str, str] = field(default_factory=dict)


def shown(table, *keys, estimate="estimate", se="se"):
    numbers = {"estimate": table[estimate]} | ({"se": table[se]} if se else {})
    return table[list(keys)].assign(**numbers)


def by_method(formula, data, **options):
    table = sa.estimate_areas(data, formula, **options).table
    return shown(table, *(key for key in ("region", "period") if key in table))


def area_level(method, formula="estimate ~ x", *, public="fay_herriot", reads=("x",), tables=None, **options):
    return Estimator(
        public,
        partial(by_method, formula, method=method, **options),
        {"data": inputs.areas(), **(tables or {})},
        ("estimate", "se", *reads),
        ("estimate", "se", "other", "other_se"),
        tolerance=1e-5,
    )


def unit_level(public, method, formula="y ~ x + C(group)", *, reads=("y", "x"), **options):
    return Estimator(
        public,
        partial(by_method, formula, method=method, **options),
        {"data": inputs.records(), "population": inputs.census()},
        reads,
        ("y",) * ("y" in reads),
        ("region", *(["cluster"] if "cluster" in options else [])),
        tolerance=1e-4 if "replicates" in options else 1e-7,
    )


def design_based(method, formula="y ~ x", **options):
    reads = ("y", "weight", *(["x"] if "x" in formula else []))
    return unit_level("design_based", method, formula, reads=reads, **options)


def benchmarked(data, totals):
    fit = sa.fay_herriot(data, "estimate ~ x", smooth="hby")
    return shown(sa.benchmark(fit, totals, within="province").table, "region")


def compared(data):
    fits = {method: sa.fay_herriot(data, "estimate ~ x", method=method) for method in ("reml", "amrl")}
    return shown(sa.compare_methods(fits), "method", estimate="se_ratio", se=None)


def selected(data):
    table = sa.select_covariates(data, "estimate ~ x + labour_force").table
    return shown(table.assign(gain=table["bic"] - table["bic"][0]), "term", estimate="gain", se=None)


def design_of(data, **options):
    return Design.of(data, strata="stratum", cluster="cluster", **options)


def weighted(public, run, *, reads=("y",), tables=None, **details):
    tables = {"data": inputs.records(), **(tables or {})}
    details = {"in_unit": ("y", "a", "b", "c"), "uses": ("region", "cluster")} | details
    return Estimator(public, run, tables, ("weight", *reads), **details)


def means(design, column="y"):
    return shown(design.mean(column, by="region"), "region")


def winsorised(data):
    table = winsorise(design_of(data), "y", by="region").table.rename(columns={"domain": "region"})
    return shown(table.assign(estimate=table["estimate"] / data["weight"].sum()), "region", se=None)


def followed_up(data):
    table = assess_follow_up(design_of(data), "y", by="region").estimates.rename(columns={"domain": "region"})
    return shown(table, "region", estimate="change", se="change_se")


def combined(data, second):
    second = second.assign(weight=second["weight"] * data["weight"].sum() / second["weight"].sum())
    return means(combine_samples({"a": design_of(data), "b": design_of(second)}, ["y", "z"]).designs["a"])


def tabulated(data, **options):
    return shown(tabulate(data, "y", design=PanelDesign(**options)).direct, "period", "region")


def regressed(data):
    design = PanelDesign(cluster="cluster", person="person", replicates=REPLICATES)
    result = modified_regression(data, "y", design=design, controls=CompositeControls(variables=["y"]))
    return shown(result.table, "period", "region")


def composite(data, **options):
    return shown(
        composite_estimates(Survey.from_table(data, rotation=3), **options).table, "period", "region"
    )


def flows(data):
    table = estimate_flows(data, weight="weight", cluster="cluster", starts=1).table
    return shown(table, "from", "to", estimate="corrected", se="corrected_se")


def reconciled(data):
    rules = ["total = y + z", "z <= 0.08 * y"]
    totals = (
        (0.95 * data["total"] * data["weight"])
        .astype(float)
        .replace(np.inf, 0)
        .groupby(data["region"])
        .sum()
        .rename("y")
    )
    result = reconcile(data, rules, fixed="total", totals=totals, weight="weight")
    return shown(result, "id", estimate="y", se=None)


def recoded(data):
    # The rule names the first record's status, whatever that is called.
    status = data["status"][data["id"] == 0].iloc[0]
    result = reconcile(data, [f"if status != '{status}' then code in {{1, 2}}"], fixed="status")
    return shown(result, "id", estimate="code", se=None)


def broken(data):
    return shown(
        data.assign(broken=1.0 * violations(data, "total <= y + z").iloc[:, 0]),
        "id",
        estimate="broken",
        se=None,
    )


def planned(function, data, **options):
    table = function(data, "y", domains=["region", "group"], count="N", **options)
    table = getattr(table, "table", table)
    return shown(table.assign(region=table["domain"].str.split("=").str[-1]), "region", estimate="total")


_CLUSTERED = {"uses": ("region", "cluster"), "in_unit": ("y",)}
_COUNTS = {"totals": pd.DataFrame({"group": ["g0", "g1"], "total": [2400, 2600]})}
_TOTALS = pd.DataFrame({"region": ["p0", "p1"], "estimate": [20.5, 19.5], "se": 0.2})
_PANELS = {"tables": {"data": inputs.panels()}, "reads": ("estimate", "se", "labour_force")}
_FRAME = {
    "tables": {"data": inputs.frame()},
    "reads": ("y", "y_variance", "N"),
    "in_unit": ("y", "y_variance"),
}

ESTIMATORS = {
    **{method: area_level(method) for method in ("reml", "moments", "pretest-aml")},
    "smoothed": area_level("reml", reads=("x", "n"), smooth="hby", public="estimate_areas"),
    "log scale": area_level("amrl", "estimate ~ x + C(province)", scale="log", smooth="rb"),
    "spatial": area_level("reml", tables={"neighbours": inputs.neighbours()}),
    "measurement error": area_level("measurement-error", reads=("x", "x_se"), covariate_se={"x": "x_se"}),
    "sources": area_level(
        "sources", "estimate ~ other", public="combine_sources", reads=("other", "other_se")
    ),
    "rao-yu": area_level("rao-yu", public="rao_yu", tables={"data": inputs.areas(4)}, error_correlation=0.3),
    "benchmark": Estimator(
        "benchmark",
        benchmarked,
        {"data": inputs.areas(), "totals": _TOTALS},
        ("estimate", "se", "labour_force"),
        ("estimate", "se"),
    ),
    "compare": Estimator("compare_methods", compared, {"data": inputs.areas()}, ("estimate", "se")),
    "select": Estimator("select_covariates", selected, {"data": inputs.areas()}, ("estimate", "se", "x")),
    "unit": unit_level("nested_error", "unit"),
    "eblup-b": unit_level("nested_error", "eblup-b", "y ~ x"),
    "obp": unit_level("nested_error", "obp", replicates=3),
    "poisson": unit_level("poisson", "poisson", "events ~ x", reads=("events", "x"), replicates=2),
    "logistic": unit_level(
        "logistic", "logistic", "yes ~ x", reads=("yes", "x", "weight"), weight="weight", replicates=2
    ),
    "direct": design_based("direct", "y ~ 1", cluster="cluster"),
    "sample-size-dependent": design_based("sample-size-dependent", cluster="cluster"),
    "area calibration": design_based("calibration", distance="raking"),
    "local calibration": design_based("local-calibration"),
    "linearised": weighted("Design", lambda data: means(design_of(data))),
    "jackknife": weighted("Design", lambda data: means(design_of(data).jackknife())),
    "bootstrap": weighted(
        "Design",
        lambda data: means(Design.of(data).bootstrap(10)),
        uses=("region",),
        exempt={"zero weights": "each record is a cluster, and more clusters make other draws"},
    ),
    "replicates": weighted("Design", lambda data: means(design_of(data, replicates=REPLICATES))),
    "calibrate": weighted(
        "calibrate",
        lambda data, totals: means(calibrate(design_of(data), totals, method="raking").design),
        tables=_COUNTS,
    ),
    "nonresponse": weighted(
        "adjust_nonresponse",
        lambda data: means(adjust_nonresponse(design_of(data), classes="group", covariates="x").design),
        reads=("y", "x", "responded"),
    ),
    "latent": weighted(
        "latent_response",
        lambda data: means(
            latent_response(design_of(data, replicates=REPLICATES[:2]), list("abc")).design("a"), "a"
        ),
        reads=("a",),
        tolerance=1e-4,
    ),
    "follow-up": weighted("assess_follow_up", followed_up, reads=("y", "late")),
    "split samples": weighted("combine_samples", combined, tables={"second": inputs.records(seed=8)}),
    "winsorise": weighted("winsorise", winsorised, exempt={"weights of one": "they leave nothing to cut"}),
    "tabulate": Estimator(
        "tabulate",
        partial(tabulated, cluster="cluster"),
        {"data": inputs.interviews()},
        ("y", "weight"),
        **_CLUSTERED,
    ),
    "modified regression": Estimator(
        "modified_regression", regressed, {"data": inputs.interviews()}, ("y", "weight"), **_CLUSTERED
    ),
    "blue": Estimator(
        "composite_estimates", partial(composite, rho=0.5), **_PANELS, in_unit=("estimate", "se")
    ),
    "ak": Estimator(
        "composite_estimates",
        partial(composite, method="ak", k=0.4, a=0.3),
        **_PANELS,
        in_unit=("estimate", "se"),
    ),
    "flows": Estimator(
        "estimate_flows", flows, {"data": inputs.histories()}, ("weight",), uses=("cluster",), tolerance=1e-3
    ),
    "reconcile": Estimator(
        "reconcile", reconciled, {"data": inputs.accounts()}, ("y", "weight"), ("y", "z", "total")
    ),
    "categories": Estimator("reconcile", recoded, {"data": inputs.accounts()}, (), uses=()),
    "violations": Estimator("violations", broken, {"data": inputs.accounts()}, ("y", "total"), uses=()),
    "allocate": Estimator("allocate", partial(planned, allocate, cv=0.1), **_FRAME, uses=(), tolerance=1e-3),
    "anticipated": Estimator(
        "anticipated_variance", partial(planned, anticipated_variance), **_FRAME, uses=()
    ),
    "denton": Estimator(
        "denton",
        lambda data, years: shown(denton(data, years), "period", "region", se=None),
        inputs.quarters(),
        ("estimate",),
        ("estimate",),
    ),
}
