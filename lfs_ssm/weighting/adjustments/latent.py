"""Non-ignorable nonresponse: a will to respond, measured by the items left blank (Matei and Ranalli)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from lfs_ssm.checks import is_blank
from lfs_ssm.messages import ConvergenceError, InputError, notify
from lfs_ssm.weighting import records
from lfs_ssm.weighting.adjustments.adjusted import AdjustedDesign, divide, require_plain, respondents
from lfs_ssm.weighting.adjustments.latent_trait import STEEPEST, Trait, fit_trait, item_checks, margin_checks
from lfs_ssm.weighting.design import Design
from lfs_ssm.weighting.records import Columns


@dataclass(frozen=True)
class _Fit:
    """Everything by answer pattern. Pattern 0 answers nothing, as a nonrespondent does."""

    trait: Trait
    scores: np.ndarray
    unit: np.ndarray
    separated: bool

    def probabilities(self, item: int | None) -> np.ndarray:
        return self.unit if item is None else self.unit * self.trait.chances(self.scores)[:, item]


@dataclass(frozen=True)
class _Sample:
    design: Design
    responded: np.ndarray
    patterns: np.ndarray
    pattern: np.ndarray

    def counts(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """Respondents by pattern and the nonrespondents, with weights scaled to a mean of one."""
        scaled = weights / self.design.weights[self.design.weights > 0].mean()
        counts = np.bincount(self.pattern, scaled * self.responded, len(self.patterns))
        return counts, float(scaled[~self.responded].sum())

    def fit(self, weights: np.ndarray, start: Trait | None = None) -> _Fit:
        counts, refusals = self.counts(weights)
        # One phantom respondent who answers nothing gives the nonrespondents a score.
        trait = fit_trait(self.patterns, counts + (np.arange(len(counts)) == 0), start)
        scores = trait.scores(self.patterns)
        return _Fit(trait, scores, *_unit_probabilities(scores, counts, refusals))


@dataclass(frozen=True, eq=False, repr=False)
class LatentResponse:
    """`table` has each item's parameters and fit, `margins` the worst cell of each small table of items.

    `alpha` is Cronbach's, and `eigenvalue` is the first of the residuals' correlations (under 2 if one trait
    is enough). `scores` and `probabilities` (of unit response) have one value for each sampled record.
    """

    table: pd.DataFrame
    margins: pd.DataFrame
    alpha: float
    eigenvalue: float
    separated: bool
    scores: pd.Series
    probabilities: pd.Series
    _sample: _Sample
    _fit: _Fit
    _refits: list[_Fit] = field(default_factory=list)

    def __repr__(self) -> str:
        unit = "separated" if self.separated else "not separated"
        checks = f"alpha {self.alpha:.2f}, first residual eigenvalue {self.eigenvalue:.2f}"
        return f"Latent will to respond: {checks}, unit model {unit}\n{self.table.round(3)}"

    def design(self, item: str | None = None) -> Design:
        """The respondents, or those who answered `item`, reweighted. Each replicate refits both models."""
        sample, items = self._sample, list(self.table["item"])
        if item is not None and item not in items:
            raise InputError(f"{item!r} is not one of the items. Choose from {', '.join(items)}.")
        column = None if item is None else items.index(item)
        kept = sample.responded & (True if column is None else sample.patterns[sample.pattern, column] > 0)
        pattern, replicated = sample.pattern[kept], None
        if sample.design.replicates is not None:
            replicated = sample.design.replicates.weights
            if not self._refits:
                self._refits.extend([sample.fit(weights, self._fit.trait) for weights in replicated.T])
            chances = np.column_stack([refit.probabilities(column)[pattern] for refit in self._refits])
            replicated = replicated[kept] / np.where(replicated[kept] != 0, chances, 1)
        weights = divide(sample.design.weights[kept], self._fit.probabilities(column)[pattern])
        return AdjustedDesign.within(sample.design, kept, weights, replicated, _needs_replicates)

    def total(self, item: str, *, by: Columns = None) -> pd.DataFrame:
        """An item's total, weighted for unit and item nonresponse, with its replicate standard error."""
        return self.design(item).total(item, by=by)

    def mean(self, item: str, *, by: Columns = None) -> pd.DataFrame:
        """The same for an item's mean."""
        return self.design(item).mean(item, by=by)


def _needs_replicates(_: np.ndarray) -> np.ndarray:
    raise InputError(
        "These standard errors come from replicates. Call latent_response on design.bootstrap()."
    )


def latent_response(design: Design, items: Sequence[str], *, responded: str = "responded") -> LatentResponse:
    """Model who answers each item, and carry that will to respond over to unit nonresponse.

    Parameters
    ----------
    design : Design
        The whole sample. It needs replicates for standard errors.
    items : list of str
        Three or more questions that are put to everybody. One counts as answered where it is not blank.
    responded : str, default "responded"
        The column that holds 1 for a respondent and 0 for a nonrespondent.

    Returns
    -------
    LatentResponse
        The items' fit, each record's score, and reweighted designs and estimates.

    Raises
    ------
    InputError
        If all respondents or none answered an item, or a nonrespondent did.
    ConvergenceError
        If no fit is found.
    """
    require_plain(design, "Model the response first, then calibrate the result's design.")
    names = records.require(design.data, items)
    if len(set(names)) < max(len(names), 3):
        raise InputError("A will to respond needs at least three items, each named once. Add more.")
    if design.replicates is not None and (design.replicates.weights < 0).any():
        raise InputError(
            "Some replicate weights are negative, which a likelihood cannot use. Use a bootstrap."
        )
    kept = respondents(design, responded)
    answers = np.column_stack([~is_blank(design.data[name]) for name in names])
    problem = f"an item is answered though {responded} is 0"
    records.refuse(design.data, answers.any(axis=1) & ~kept, problem, "Blank it or correct the flag.")
    for name, answered in zip(names, answers[kept & (design.weights > 0)].T, strict=True):
        if answered.all() or not answered.any():
            who = "Every" if answered.all() else "No"
            raise InputError(f"{who} respondent answered {name}, so it tells nothing of their will. Drop it.")
    padded = np.vstack([np.zeros(len(names), bool), answers])
    pattern = records.combine(*padded.T.astype(np.int64))
    sample = _Sample(design, kept, padded[records.first_rows(pattern)].astype(float), pattern[1:])
    fit = sample.fit(design.weights)
    counts = sample.counts(design.weights)[0]
    table, alpha, eigenvalue = item_checks(fit.trait, sample.patterns, counts)
    table.insert(0, "item", names)
    _report(table, fit, counts)
    margins = margin_checks(fit.trait, sample.patterns, counts, names)
    scores = pd.Series(fit.scores[sample.pattern], index=design.data.index, name="score")
    unit = pd.Series(fit.unit[sample.pattern], index=design.data.index, name="probability")
    return LatentResponse(table, margins, alpha, eigenvalue, fit.separated, scores, unit, sample, fit)


def _unit_probabilities(scores: np.ndarray, counts: np.ndarray, refusals: float) -> tuple[np.ndarray, bool]:
    """Logistic regression of response on the score, or its limit where no finite fit exists."""
    if refusals == 0:
        return np.ones(len(scores)), False
    distance = scores - scores[0]
    tied, seen = np.abs(distance) < 1e-9, counts > 0
    if (distance[seen & ~tied] > 0).all() or (distance[seen & ~tied] < 0).all():
        return np.where(tied, counts[tied].sum() / (counts[tied].sum() + refusals), 1.0), True
    regressors = np.c_[np.ones(len(scores)), distance / np.abs(distance).max()]
    size = counts.sum() + refusals

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        linear = regressors @ beta
        gradient = regressors.T @ (counts * expit(-linear)) - refusals * expit(linear[0]) * regressors[0]
        return -(counts @ log_expit(linear) + refusals * log_expit(-linear[0])) / size, -gradient / size

    found = minimize(loss, np.zeros(2), jac=True, method="BFGS", options={"gtol": 1e-9})
    if not np.abs(found.jac).max() < 1e-6:
        raise ConvergenceError("The model of unit response did not converge. Use other items.")
    return expit(regressors @ found.x), False


def _report(table: pd.DataFrame, fit: _Fit, counts: np.ndarray) -> None:
    if fit.separated:
        effect = (
            "Respondents who answered no item carry all the nonrespondents' weight"
            if counts[0] > 0
            else "No respondent shares that score, so unit weights do not make up for the nonrespondents"
        )
        notify(
            "The model of unit response is separated: every nonrespondent has the lowest score, so it has no "
            f"finite coefficients and its limit is used. {effect}; the others get a probability of 1."
        )
    if len(weak := table["item"][table["slope"] <= 0]):
        notify(f"Answering {', '.join(weak)} does not rise with the will to respond. Drop it from the items.")
    if len(steep := table["item"][table["slope"].abs() >= STEEPEST - 1e-6]):
        notify(f"The slope of {', '.join(steep)} is at its limit of {STEEPEST:g}: is it asked of all?")
