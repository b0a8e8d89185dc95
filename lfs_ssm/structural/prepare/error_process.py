"""The survey error as an autoregression along each panel's chain of earlier interviews.

    e[t,j] = sum over k of ar[j,k] (error of the k-th predecessor) + noise

The coefficients solve the Yule-Walker equations for the correlation at lag k, share (lasting + (1 - lasting) decay^k),
unless each panel has its own.
"""

import numpy as np

from lfs_ssm.messages import InputError
from lfs_ssm.structural.spec.parts import DirectErrors, PanelErrors
from lfs_ssm.structural.toolkit.unknowns import Point, Prior, Unknown
from lfs_ssm.survey import Rotation, Survey

ERROR_SCALE = Unknown("error_scale", Prior("log", 1.0, 0.2, 0.1), excluded=("low", "high"))
REGIONAL_ERROR = Unknown("regional_error", Prior("log", 1.0, 0.1, 0.08, firm=True))
ERROR_SHARE = Unknown("error_share", Prior("logit", 0.8, 1.0, 0.4, firm=True), excluded=("high",))
ERROR_LASTING = Unknown("error_lasting", Prior("logit", 0.3, 1.0, 0.4, firm=True))
ERROR_DECAY = Unknown(
    "error_decay", Prior("logit", 0.7, 0.8, 0.4, quarterly_centre=0.35, annual_centre=0.2, firm=True)
)
REPLACEMENT = Unknown("replacement_correlation", Prior("logit", 0.05, 0.4, 0.3, low=-1.0))
PANEL_CORRELATION = Unknown(
    "panel_correlation", Prior("logit", 0.0, 1.5, 0.2, firm=True), excluded=("low", "high")
)
_MEASURED = Prior("log", 1.0, 1.0, 1.0, firm=True)
FULL_SAMPLE_RATIO = Unknown("full_sample_ratio", _MEASURED)
NEIGHBOURS = 0.35
"""Without panels to measure it: how much of a panel's lasting error its replacement is taken to share."""


class UnstableError(ArithmeticError):
    """The coefficients give the errors no stationary distribution."""


def error_variance(at: Point) -> np.ndarray:
    """Relative to the design's."""
    return (at[ERROR_SCALE] * at.factor(REGIONAL_ERROR)) ** 2


def panel_variances(at: Point, panels: int) -> tuple[np.ndarray, np.ndarray]:
    """For correlated panels: the variance that their spread suggests, relative to the design's; and the multiple of
    that which the mean of 1, 2, ... panels really has. With correlation r, it is (1 + (m - 1) r) / (1 - r).
    """
    if FULL_SAMPLE_RATIO in at:
        spread = error_variance(at)
        r = (at[FULL_SAMPLE_RATIO] - spread) / (at[FULL_SAMPLE_RATIO] + (panels - 1) * spread)
    else:
        r = at[PANEL_CORRELATION]
        spread = error_variance(at) * (1 - r)
    return spread, (1 + np.arange(panels) * r[..., None]) / (1 - r[..., None])


def chain(rotation: Rotation, count: int) -> tuple[np.ndarray, np.ndarray]:
    """[panel, step]: each panel itself and then its predecessors, as panel numbers and as lags."""
    links = np.array(
        [[(j, 0), *rotation.predecessors(j, count, replacement=True)] for j in range(rotation.panels)]
    )
    return links[:, :, 0], links[:, :, 1]


def _overlaps(rotation: Rotation, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By lag: the share of the sample that is the same people, and the likeness of those who replaced the rest."""
    cycle = rotation.offsets[-1] + rotation.replacement_lag
    shared = np.array(
        [
            [rotation.overlap(abs(lag - turn * cycle)) for lag in range(count)]
            for turn in range(count // cycle + 2)
        ]
    )
    return shared[0], NEIGHBOURS ** np.arange(1, len(shared)) @ shared[1:]


class ErrorProcess:
    """`panel` and `lag` give the chains; `orders[j]` is how many predecessors panel j regresses on."""

    def __init__(self, errors: PanelErrors | DirectErrors, survey: Survey) -> None:
        self.errors, self._design = errors, survey.rotation
        self.by_panel = isinstance(errors, PanelErrors) and errors.by_panel
        if isinstance(errors, DirectErrors):
            span = survey.rotation.offsets[-1] if survey.rotation else 0
            order = (
                len(errors.autocorrelation) if errors.autocorrelation is not None else min(2 * span + 3, 24)
            )
            self.orders = np.array([order + 4 * (errors.window - 1) * (errors.autocorrelation is None)])
            self.rotation = Rotation((0,))
        else:
            assert survey.rotation is not None
            own = np.arange(survey.rotation.panels)
            self.orders = np.broadcast_to(errors.order, own.shape)
            if not errors.replacement:
                self.orders = np.minimum(self.orders, own)
            elif not errors.by_panel:
                self.orders = np.minimum(self.orders, np.maximum(own, 1))
            self.rotation = survey.rotation
        self.order = int(self.orders.max())
        self.panel, self.lag = chain(self.rotation, self.order)
        self.linked = isinstance(errors, PanelErrors) and not errors.by_panel and self.orders[0] > 0
        self.has_curve = not self.by_panel and errors.autocorrelation is None and self.order > 0
        steps = np.arange(self.order + 1)
        self._apart = np.abs(self.lag[:, :, None] - self.lag[:, None, :])
        # [order, panel, predecessor]: near the start of the data, fewer predecessors exist.
        self.uses = steps[1:] <= np.minimum.outer(steps, self.orders)[:, :, None]
        self._both_used = self.uses[..., :, None] & self.uses[..., None, :]
        self._padding = np.eye(self.order) * ~self.uses[..., None]
        if self.by_panel:
            self._prepare_yule_walker()
        elif errors.autocorrelation is not None:
            self._check_supplied()

    def _check_supplied(self) -> None:
        try:
            self.regressions(Point({REPLACEMENT.name: np.zeros((1, 1))}))
        except UnstableError:
            raise InputError(
                "No series can have the autocorrelation given for the survey errors. Smooth it, or shorten it."
            ) from None

    def coefficient(self, panel: int, step: int) -> Unknown:
        return Unknown(f"ar_{self.owner(panel) + 1}_{step}", Prior("none", 0.0, 0.3, 0.1))

    def innovation_variance(self, panel: int) -> Unknown:
        return Unknown(f"innovation_variance_{self.owner(panel) + 1}", _MEASURED)

    def owner(self, panel: int) -> int:
        """The panel whose coefficients this one uses."""
        assert isinstance(self.errors, PanelErrors)
        return min(panel, (self.errors.shared_from or len(self.orders)) - 1)

    def members(self, owner: int) -> list[int]:
        return [panel for panel in range(len(self.orders)) if self.owner(panel) == owner]

    def _prepare_yule_walker(self) -> None:
        panels, width = self.panel.shape
        steps = np.arange(width)
        # The unknowns are Cov(panel j, its k-th predecessor), at j * width + k.
        self._unknown = self.panel[:, np.minimum.outer(steps, steps)] * width + np.abs(steps - steps[:, None])
        used = [(j, k) for j in range(panels) for k in range(1, self.orders[j] + 1)]
        self._coefficients = list(dict.fromkeys(self.coefficient(j, k) for j, k in used))
        self._variances = [self.innovation_variance(j) for j in range(panels)]
        pattern = np.zeros((len(self._coefficients), panels * width, panels * width))
        for j, k in used:
            pattern[
                self._coefficients.index(self.coefficient(j, k)),
                j * width + steps,
                self._unknown[j, k],
            ] += 1
        self._pattern = pattern.reshape(len(pattern), (panels * width) ** 2)

    def _by_panel_covariance(self, at: Point) -> np.ndarray:
        panels, width = self.panel.shape
        named = np.broadcast_arrays(*(at[unknown] for unknown in self._coefficients + self._variances))
        values = np.moveaxis(np.array(named), 0, -1)
        batch, size = values.shape[:-1], panels * width
        equations = np.eye(size) - (values[..., :-panels] @ self._pattern).reshape(*batch, size, size)
        innovations = np.zeros((*batch, size, 1), dtype=values.dtype)
        innovations[..., ::width, 0] = values[..., -panels:]
        return np.asarray(np.linalg.solve(equations, innovations)[..., self._unknown, 0])

    def _curve(self, at: Point, longest: int) -> np.ndarray:
        """The correlation of the same people's errors at lags 0 to `longest`: a lasting part and a fading one."""
        lag = np.arange(longest + 1)
        if self.errors.autocorrelation is not None or not self.has_curve:
            return np.concatenate(([1], self.errors.autocorrelation or (), np.zeros(longest)))[
                None, None, lag
            ]
        share, lasting, decay = (
            at[unknown][..., None] for unknown in (ERROR_SHARE, ERROR_LASTING, ERROR_DECAY)
        )
        return np.where(lag == 0, 1.0, share * (lasting + (1 - lasting) * decay**lag))

    def covariance(self, at: Point) -> np.ndarray:
        """[variant, region, panel, step, step]: among each panel and its predecessors."""
        if self.by_panel:
            return self._by_panel_covariance(at)
        if isinstance(self.errors, PanelErrors):
            covariance = self._curve(at, int(self._apart.max()))[..., self._apart]
            if self.linked:
                first = np.zeros(self._apart.shape, dtype=bool)
                first[0, 0, 1] = first[0, 1, 0] = True
                covariance = np.where(first, at[REPLACEMENT][..., None, None, None], covariance)
            return covariance
        window = self.errors.window if self.has_curve else 1
        curve = self._curve(at, self.order + window)
        if self.has_curve and self._design is not None:
            same, neighbours = _overlaps(self._design, curve.shape[-1])
            curve = curve * same + (at[ERROR_SHARE] * at[ERROR_LASTING])[..., None] * neighbours
        lag, shifts = np.arange(self.order + 1), range(1 - window, window)
        averaged = np.sum(
            [(window - abs(shift)) * curve[..., np.abs(lag + shift)] for shift in shifts], axis=0
        )
        return np.asarray((averaged / averaged[..., :1])[..., self._apart])

    def regressions(self, at: Point) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients [variant, region, order, panel, predecessor] and innovation variances, for each order."""
        try:
            covariance = self.covariance(at)[:, :, None]
            with_earlier = covariance[..., 0, 1:] * self.uses
            among_earlier = covariance[..., 1:, 1:] * self._both_used + self._padding
            coefficients = np.linalg.solve(among_earlier, with_earlier[..., None])[..., 0]
        except np.linalg.LinAlgError:
            raise UnstableError from None
        variance = covariance[..., 0, 0] - (coefficients * with_earlier).sum(axis=-1)
        if not variance.real.min() > 0:
            raise UnstableError
        return coefficients, variance
