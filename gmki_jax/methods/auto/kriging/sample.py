"""An importance sample of the surrogate."""

import dataclasses
import functools
import math

import numpy as np
from scipy.special import logsumexp, softmax

from .surrogate import Values


@dataclasses.dataclass
class Sample:
    """Points from a known density, with the posterior's and a mixture's density at each."""

    points: np.ndarray
    values: Values
    log_target: np.ndarray  # −Φ_R; −inf where the posterior is zero
    log_proposal: np.ndarray
    log_own: np.ndarray
    n_drawn: int  # with those that were dropped

    @property
    def log_ratios(self) -> np.ndarray:
        return self.log_target - self.log_proposal

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return softmax(self.log_ratios)

    @functools.cached_property
    def own_weights(self) -> np.ndarray:
        """The weights that make the points a sample of the mixture."""
        return softmax(self.log_own - self.log_proposal)

    @property
    def distance(self) -> float:
        """The mixture's L1 distance from the posterior."""
        return float(np.abs(self.weights - self.own_weights).sum())

    def log_evidence(self, wraps: bool) -> tuple[float, float]:
        """log ∫ exp(−Φ_R), and its standard error.

        The mixture's own weights have a known sum, so dividing by them cancels the noise that the
        two share. Where angles cut its components short, that sum is not known.
        """
        a, total = self.weights, logsumexp(self.log_ratios)
        plain = float(np.sqrt(max(a @ a - 1 / self.n_drawn, 0)))
        paired = float(np.linalg.norm(a - self.own_weights))
        if wraps or plain < paired:
            return float(total - math.log(self.n_drawn)), plain
        return float(total - logsumexp(self.log_own - self.log_proposal)), paired
