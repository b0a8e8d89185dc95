"""Model files, the vintage store, the monthly update and batches."""

from typing import TYPE_CHECKING

from lfs_ssm.exports import on_first_use

if TYPE_CHECKING:
    from lfs_ssm.production.batches.batch import Batch, fit_batch, update_batch
    from lfs_ssm.production.demo import run_demo
    from lfs_ssm.production.model_files.model_file import ModelFile, read_model_file
    from lfs_ssm.production.release import (
        fit_release,
        forecast_release,
        list_vintages,
        open_vintage,
        report_release,
        update_release,
        withdraw_vintage,
    )
    from lfs_ssm.production.starter import write_model_file
    from lfs_ssm.production.vintages.outcome import Forecast, Release
    from lfs_ssm.production.vintages.vintage import Vintage

__all__ = [
    "Batch",
    "Forecast",
    "ModelFile",
    "Release",
    "Vintage",
    "fit_batch",
    "fit_release",
    "forecast_release",
    "list_vintages",
    "open_vintage",
    "read_model_file",
    "report_release",
    "run_demo",
    "update_batch",
    "update_release",
    "withdraw_vintage",
    "write_model_file",
]
__getattr__, __dir__ = on_first_use(
    globals(),
    {
        "batches.batch": ["Batch", "fit_batch", "update_batch"],
        "demo": ["run_demo"],
        "model_files.model_file": ["ModelFile", "read_model_file"],
        "vintages.outcome": ["Forecast", "Release"],
        "release": [
            "fit_release",
            "forecast_release",
            "list_vintages",
            "open_vintage",
            "report_release",
            "update_release",
            "withdraw_vintage",
        ],
        "starter": ["write_model_file"],
        "vintages.vintage": ["Vintage"],
    },
)
