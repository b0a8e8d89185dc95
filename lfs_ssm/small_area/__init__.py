"""Estimates for areas with a small sample, or none. Every method takes a table and a formula."""

from lfs_ssm.small_area.area_level.fay_herriot import fay_herriot
from lfs_ssm.small_area.area_level.over_time import rao_yu
from lfs_ssm.small_area.area_level.sources import combine_sources
from lfs_ssm.small_area.benchmarking import benchmark
from lfs_ssm.small_area.choosing import compare_methods, select_covariates
from lfs_ssm.small_area.methods import estimate_areas
from lfs_ssm.small_area.unit_level.counts import logistic, poisson
from lfs_ssm.small_area.unit_level.nested_error import nested_error
from lfs_ssm.small_area.unit_level.survey_weighted import design_based

__all__ = [
    "benchmark",
    "combine_sources",
    "compare_methods",
    "design_based",
    "estimate_areas",
    "fay_herriot",
    "logistic",
    "nested_error",
    "poisson",
    "rao_yu",
    "select_covariates",
]
