"""Refuses a problem that cannot fit in memory."""

import os

from lfs_ssm.messages import InputError
from lfs_ssm.structural.equations.population import shares_components
from lfs_ssm.structural.prepare.sample import Sample
from lfs_ssm.structural.toolkit.component import States


def _sizes(sample: Sample) -> tuple[int, int, int]:
    """Roughly: a region's states and diffuse constants, and the number of common series."""
    model, panels, year = sample.model, sample.shape[2], sample.survey.periods_per_year
    parts = [part.states(year) for part in model.components]
    states, diffuse, common = (sum(counts) for counts in zip(*parts, strict=True))
    biases = States() if model.biases is None else model.biases.states(panels)
    states += biases.own + (0 if sample.process is None else int(sample.process.lag.max()))
    common = (1 if shares_components(model) else common) + biases.common
    return states, diffuse + biases.constants, common * model.joint


def check_memory(sample: Sample) -> None:
    (regions, periods, panels), (states, diffuse, common) = sample.shape, _sizes(sample)
    constraints = periods * len(sample.aggregates) * (sample.model.benchmark is not None)
    as_one, apart = regions * (states + diffuse), common * periods + diffuse
    width = constraints + {"joint": as_one, "split": apart}.get(sample.model.solver, min(3 * as_one, apart))
    # Fitted to the peaks of whole commands: dense matrices and the filter's rows, then the equations and the tables.
    needed = 8 * (16 * width**2 + width * (4 * as_one + 100 * regions))
    needed += regions * periods * (2500 * panels + 2000 * sample.survey.periods_per_year + 4000)
    try:
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        available = 16 * 2**30
    if needed > 0.8 * available:
        raise InputError(
            f"{regions:,} regions over {periods:,} periods need about {needed / 2**30:,.0f} GB, and this machine has "
            f"{available / 2**30:.0f}. Use fewer periods, leave solver at 'auto', or fit groups of regions "
            "with `lfs-ssm batch`."
        )
