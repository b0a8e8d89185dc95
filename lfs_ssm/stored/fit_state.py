"""A fitted structural model, as `Fit.state()` gives it and `state.json` holds it.

Parameters are standardised: each name has one value, or one for each region, and sizes are in `baseline.unit`.
"""

from typing import Any, Literal

from lfs_ssm.stored.schema import Array, Schema

Named = dict[str, Array]


class SmootherState(Schema):
    """The moving average of the design variances."""

    source: str
    binomial_top: float
    power: float
    gain: float
    panel_bias: Array
    panel_factor: Array
    opening_size: Array
    opening_level: Array
    opening_variance: Array
    opening_scale: Array
    noise: Array | None
    pattern: Array | None = None


class RegressionState(Schema):
    """The paper's regression of the design standard errors."""

    coefficients: Array
    opening: Array
    floor: Array


class LogScaleState(Schema):
    """Where the multiplicative scale is made linear."""

    reference: Array
    pattern: Array
    movement: Array
    opening: Array


class ChoicesState(Schema):
    """What the fit settled where its model says "auto", or nothing."""

    scale: Literal["additive", "multiplicative"]
    growth: bool
    floor: bool
    seasonal_form: Literal["adaptive", "dummy", "trigonometric"]
    shock_rule: Literal["mixture", "threshold"]


class BaselineState(Schema):
    """What was measured on the data before the search."""

    unit: float
    centre: Array
    size: Array
    typical_se: Array
    se_factor: float
    panel_spread: Array
    columns: Named
    smoothers: list[SmootherState]
    regression: RegressionState | None
    log_scale: LogScaleState | None


class BiasState(Schema):
    """Diffuse rotation biases, [region, panel], and their covariances."""

    mean: Array
    covariance: Array


class FitState(Schema):
    model: dict[str, Any]
    """With the keys of a model file's [model] table."""
    format: int
    regions: list[str]
    first_period: str
    estimated_to: str
    design: str
    choices: ChoicesState
    baseline: BaselineState
    parameters: Named
    parameter_se: Named
    """Null for a fixed parameter."""
    variants: list[Named]
    drawn: bool
    bias_moments: BiasState | None
    converged: bool
    evaluations: int
    notices: list[str]
