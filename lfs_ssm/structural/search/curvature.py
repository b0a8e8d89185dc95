"""The curvature of the log posterior and the covariance that it implies, at a cost that is linear in regions.

Regional parameters are tied to those of their own region and to the *central* ones, which are shared or are few
enough to be treated so. With the regional ones first, the curvature is

    | D  B |      D is block-diagonal, with a block for each region,
    | B' C |      and S = C - B'D^-1 B is the central parameters' curvature when the others follow them.
"""

from dataclasses import dataclass

import numpy as np

_FLATTEST = 0.04
"""Stands in for a missing prior, so that a parameter the data say nothing of still has a finite variance."""


@dataclass(frozen=True)
class Pattern:
    """Positions in the vector of parameters: `central[i]`, and `regional[region, kind]`, which is -1 where fixed.

    One kind is perturbed in all regions at once, each with its `sign`.
    """

    central: np.ndarray
    regional: np.ndarray
    sign: np.ndarray

    @property
    def size(self) -> int:
        return len(self.central) + int((self.regional >= 0).sum())

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return vector[self.central], np.where(self.regional >= 0, vector[self.regional], 0.0)

    def join(self, central: np.ndarray | float, regional: np.ndarray | float) -> np.ndarray:
        vector = np.empty(self.size + 1)
        vector[self.central], vector[self.regional] = central, regional
        return vector[:-1]


@dataclass(frozen=True)
class Covariance:
    """By its square root: central = `central` @ e, and regional[a] = `following`[a] @ e + `regional`[a] @ e[a]."""

    pattern: Pattern
    central: np.ndarray
    following: np.ndarray
    regional: np.ndarray

    def root_times(self, noise: np.ndarray) -> np.ndarray:
        central, regional = self.pattern.split(noise)
        return self.pattern.join(
            self.central @ central,
            self.following @ central + np.einsum("aij,aj->ai", self.regional, regional),
        )

    def times_root(self, vector: np.ndarray) -> np.ndarray:
        central, regional = self.pattern.split(vector)
        return self.pattern.join(
            central @ self.central + np.einsum("ai,aij->j", regional, self.following),
            np.einsum("ai,aij->aj", regional, self.regional),
        )

    def diagonal(self) -> np.ndarray:
        regional = (self.following**2).sum(axis=2) + (self.regional**2).sum(axis=2)
        return self.pattern.join((self.central**2).sum(axis=1), regional)

    def few_columns(self) -> np.ndarray:
        """Columns whose outer products sum to the covariance, but for terms between the regions' own parts."""
        pattern = self.pattern
        central = [pattern.join(unit, 0.0) for unit in np.eye(len(pattern.central))]
        regional = [pattern.join(0.0, unit * pattern.sign) for unit in np.eye(pattern.regional.shape[1])]
        return np.column_stack([self.root_times(noise) for noise in central + regional])


def _inverse_root(curvature: np.ndarray, prior_sd: np.ndarray) -> np.ndarray:
    """With at most twice the priors' variance in any direction. It does not depend on the parameters' order."""
    strength, axes = np.linalg.eigh(curvature * prior_sd[..., None] * prior_sd[..., None, :])
    return np.asarray(
        prior_sd[..., None] * (axes / np.maximum(np.abs(strength), 0.5)[..., None, :] ** 0.5) @ axes.mT
    )


@dataclass(frozen=True)
class Curvature:
    """C, B [region, kind, central] and D [region, kind, kind]."""

    pattern: Pattern
    central: np.ndarray
    crossed: np.ndarray
    regional: np.ndarray

    def _eliminated(self, prior_precision: np.ndarray) -> tuple[np.ndarray, ...]:
        """The root of D^-1, then -D^-1 B, S and the central parameters' prior sizes."""
        central_sd, regional_sd = self.pattern.split(np.maximum(prior_precision, _FLATTEST) ** -0.5)
        root = _inverse_root(self.regional, regional_sd)
        whitened = root.mT @ self.crossed
        return root, -root @ whitened, self.central - np.einsum("aki,akj->ij", whitened, whitened), central_sd

    def invert(self, prior_precision: np.ndarray) -> Covariance:
        regional, response, remaining, central_sd = self._eliminated(prior_precision)
        central = _inverse_root(remaining, central_sd)
        return Covariance(self.pattern, central, response @ central, regional)

    def downhill(self, prior_precision: np.ndarray, below: float) -> np.ndarray | None:
        """A unit vector along which the curvature is `below` this, if there is one."""
        strength, axes = np.linalg.eigh(self.regional)
        if (strength < below).any():
            worst = np.arange(len(strength)) == strength[:, 0].argmin()
            return self.pattern.join(0.0, axes[:, :, 0] * worst[:, None])
        _, response, remaining, _ = self._eliminated(prior_precision)
        strength, axes = np.linalg.eigh(remaining)
        if not (strength < below).any():
            return None
        direction = self.pattern.join(axes[:, 0], response @ axes[:, 0])
        return np.asarray(direction / np.linalg.norm(direction))
