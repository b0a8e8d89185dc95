"""The parts beside the components: survey errors, the benchmark and shocks."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt, model_validator

from lfs_ssm.messages import InputError
from lfs_ssm.structural.toolkit.settings import Data, Period, Settings

Correlations = tuple[Annotated[float, Field(gt=-1, lt=1)], ...]
Order = Annotated[int, Field(ge=0, le=3)]


class PanelErrors(Settings):
    """Each panel's error depends on up to `order` earlier interviews (one order, or one for each panel).

    By default one curve gives the correlation of a panel's interviews at every lag; it is estimated, or
    `autocorrelation` gives it for lags 1, 2, ... With `by_panel`, each panel has its own coefficients, and
    panels from `shared_from` on share theirs. With `replacement`, a first interview follows the panel that it
    replaces. `correlated` says whether the panels of one period are correlated, as counts are (the default
    for totals). That correlation is estimated, or comes from full-sample standard errors `se` in `data`.
    """

    type: Literal["panel"] = "panel"
    order: Order | tuple[Order, ...] = 3
    by_panel: bool = False
    shared_from: PositiveInt | None = None
    replacement: bool = True
    autocorrelation: Correlations | None = None
    correlated: bool | None = None
    data: Data | None = None

    @model_validator(mode="after")
    def _one_form(self) -> "PanelErrors":
        if not self.by_panel and (self.shared_from or isinstance(self.order, tuple)):
            raise InputError("PanelErrors: shared_from and a list of orders need by_panel = true.")
        if self.by_panel and self.autocorrelation is not None:
            raise InputError("PanelErrors: give autocorrelation or by_panel, not both.")
        if self.data is not None and self.correlated is False:
            raise InputError("PanelErrors: full-sample standard errors in data need correlated = true.")
        return self


class DirectErrors(Settings):
    """The error of one estimate a period.

    Its `autocorrelation` at lags 1, 2, ... is supplied, or follows from the rotation pattern's overlap. With
    `window` 3, each estimate is the average of three overlapping periods, and is dated by the last.
    """

    type: Literal["direct"] = "direct"
    autocorrelation: Correlations | None = None
    window: Annotated[int, Field(ge=1, le=12)] = 1


class Benchmark(Settings):
    """Makes the regions add up to the aggregate direct estimate.

    `groups` maps names to regions: each group gets its own rows and its own benchmark, or, if `staged`, only
    the nation is held to its direct estimate and each group is the sum of its regions. `data` supplies other
    figures to meet (`period`, `estimate`, `se`, and `region` for groups), with errors independent of the
    survey's. `panel_weights[lag][panel]` makes the benchmark a composite estimate. With `cleaned`, wild and
    declared panels are down-weighted in the benchmark too.
    """

    groups: dict[str, tuple[str, ...]] | None = None
    staged: bool = False
    data: Data | None = None
    panel_weights: tuple[tuple[float, ...], ...] | None = None
    cleaned: bool = False

    @model_validator(mode="after")
    def _one_source(self) -> "Benchmark":
        if self.data is not None and (self.panel_weights is not None or self.cleaned):
            raise InputError("Benchmark: supplied data leave no use for panel_weights or cleaned. Give one.")
        if self.staged and not self.groups:
            raise InputError("Benchmark: staged needs groups.")
        return self


class Shocks(Settings):
    """Finds, in real time, surprises and changes of volatility (`level`) and single wild panels (`panels`).

    Nothing is flagged in the periods listed in `ignore`.
    """

    level: bool = True
    panels: bool = True
    ignore: tuple[Period, ...] = ()
