"""The steps that bring a fit's state from each format to the next."""

from typing import Any

_DERIVED = ("free", "with_unit", "mean_square_parameters", "forecast_parameters", "solver")
_DEFAULT_SEASONAL = {"type": "seasonal", "form": "dummy", "shrink": True, "variance_power": 0.0}


def record_choices(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had one set of rules, which become the fit's `choices`. Updates keep them.

    Its default seasonal becomes today's default, so that a refit chooses afresh. What follows from the model and
    the parameters is dropped.
    """
    parts = [
        part | {"form": "auto"} if part == _DEFAULT_SEASONAL else part
        for part in state["model"]["components"]
    ]
    # The paper's model and other maximum-likelihood ones say what they want.
    scale = "auto" if state["model"]["priors"] else "additive"
    choices = {
        "scale": "additive",
        "growth": "growth_sd" in state["parameters"],
        "floor": False,
        "seasonal_form": "dummy",
        "shock_rule": "threshold",
    }
    return {name: value for name, value in state.items() if name not in _DERIVED} | {
        "model": state["model"] | {"components": parts, "scale": scale},
        "choices": choices,
        "baseline": state["baseline"] | {"se_factor": 1.0, "log_scale": None},
    }
