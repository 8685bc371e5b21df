"""Which minima matter, and whether enough starts have reached them."""

import math

import numpy as np

from ....mixtures.dense import subset
from ....mixtures.modes import LIGHT
from ..gauss_newton import Fit
from ..limits import (
    HITS_EACH,
    HITS_TOTAL,
    MOST_HITS,
    NOTABLE_VARIANCE,
    NOTABLE_WIDENING,
    OUT_OF_REACH,
)
from ..minima import laplace_mixture
from ..units import Units

# While its share of the budget lasts, the search goes beyond its limits to these hits for each
# mode. One more such mode is then missed once in 150.
HITS_PER_MODE = 7


def shortfall(fit: Fit, best: Fit, units: Units) -> float:
    """How far a fit is from mattering beside the best, in nats; zero if it does matter."""
    below = min(fit.misfit - best.misfit, best.log_mass - fit.log_mass)
    if below <= OUT_OF_REACH:
        return 0.0
    spread = np.linalg.norm(fit.root, axis=1)
    around = fit.point + np.outer([-1, 1], spread)
    leverage = units.leverage(around, best.point, np.linalg.norm(best.root, axis=1)).max()
    return max(0.0, below - max(OUT_OF_REACH, math.log(leverage / NOTABLE_VARIANCE)))


def is_thorough(hits: list[int]) -> bool:
    """Whether one more mode, as easy to reach as these, would nearly surely have been met."""
    return sum(hits) >= min(HITS_PER_MODE * len(hits) + 1, MOST_HITS)


def tally(
    fits: list[Fit], hits: np.ndarray, modes: list[np.ndarray], lightest: float
) -> tuple[list[int], bool]:
    """The starts that reached each mode above the `lightest` mass, and whether that is enough."""
    mixture = laplace_mixture(fits)
    weights = mixture.weights
    masses = np.array([weights[members].sum() for members in modes])
    counts = np.array([hits[members].sum() for members in modes])
    weighty = counts[masses > min(lightest, masses.max() / 2)].tolist()
    if sum(weighty) < HITS_TOTAL or min(weighty) < HITS_EACH:
        return weighty, False
    n_heavy = max(1, (masses > LIGHT).sum())
    heavy = subset(mixture, np.concatenate(modes[:n_heavy]))
    variances = np.diag(heavy.cov)
    if (np.diag(mixture.cov) <= NOTABLE_WIDENING**2 * variances).all():
        return weighty, True
    # Light modes set a deviation. The more of them do, the likelier is another that was not met.
    shares = weights * ((mixture.means - heavy.mean) ** 2 / variances).max(1)
    n_notable = sum(shares[members].sum() > NOTABLE_VARIANCE for members in modes[n_heavy:])
    return weighty, bool(counts[n_heavy:].sum() >= min(HITS_TOTAL * max(n_notable, 1), MOST_HITS))
