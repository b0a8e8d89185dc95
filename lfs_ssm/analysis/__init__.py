"""What a fit says and how far to trust it: turning points, diagnostics, scores and comparisons."""

from typing import TYPE_CHECKING

from lfs_ssm.exports import on_first_use

if TYPE_CHECKING:
    from lfs_ssm.analysis.adjustment import compare_adjustment
    from lfs_ssm.analysis.backtesting import backtest
    from lfs_ssm.analysis.comparison import benchmark_to_composite, compare_estimators, fit_composite
    from lfs_ssm.analysis.cycles import turning_points
    from lfs_ssm.analysis.diagnostics import diagnose
    from lfs_ssm.analysis.evaluation import Evaluation, score, split_half
    from lfs_ssm.analysis.misfit import misfits
    from lfs_ssm.analysis.planning import compare_designs
    from lfs_ssm.analysis.spans import averages, changes

__all__ = [
    "Evaluation",
    "averages",
    "backtest",
    "benchmark_to_composite",
    "changes",
    "compare_adjustment",
    "compare_designs",
    "compare_estimators",
    "diagnose",
    "fit_composite",
    "misfits",
    "score",
    "split_half",
    "turning_points",
]
__getattr__, __dir__ = on_first_use(
    globals(),
    {
        "adjustment": ["compare_adjustment"],
        "backtesting": ["backtest"],
        "comparison": ["benchmark_to_composite", "compare_estimators", "fit_composite"],
        "cycles": ["turning_points"],
        "diagnostics": ["diagnose"],
        "evaluation": ["Evaluation", "score", "split_half"],
        "misfit": ["misfits"],
        "planning": ["compare_designs"],
        "spans": ["averages", "changes"],
    },
)
