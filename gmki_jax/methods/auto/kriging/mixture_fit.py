"""Fitting the mixture closely to the posterior's values at a sample, by L-BFGS. It costs no run."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ...._arrays import invert_lower, solve_lower, wrapped
from ....emulators.kernel import n_terms
from ....mixtures.dense import (
    GaussianMixture,
    from_factors,
    log_peaks,
    normalised,
    responsibilities,
    scores,
    subset,
    weighted_log_densities,
)
from ..expectation import halved
from ..proposal import effective_size
from .em import DRAWS_PER_PARAMETER, NEGLIGIBLE_PART, tempered
from .sample import Sample

ITERATIONS = 120
# A component may narrow by many nats, but not move, shear or widen out of the draws' sight.
FURTHEST_MOVE, MOST_WIDENING, MOST_NARROWING, MOST_REWEIGHTING = 2.0, 0.6, 8.0, 12.0


def refit(
    mixture: GaussianMixture,
    sample: Sample,
    leverage: np.ndarray,
    peaks: np.ndarray,
    periods: np.ndarray,
    most: int,
) -> GaussianMixture:
    """Split components as far as the draws can support, up to `most`, and fit them all."""
    per_component = n_terms(len(periods))
    a, own = tempered(sample, max(2 * per_component * len(mixture.means), 50)), sample.own_weights
    size, mismatch = effective_size(a), np.abs(a - own)
    supported = min(most, int(size / (DRAWS_PER_PARAMETER * per_component)))
    keep = np.maximum(a, own) > NEGLIGIBLE_PART / len(a)
    points = sample.points[keep]
    # An error far out spoils the moments, however little mass it holds.
    harm = (mismatch * np.sqrt(leverage))[keep]
    while len(mixture.means) < supported:
        mixture = _split(mixture, points, harm, periods, supported - len(mixture.means))
    # The worse the match, the noisier the weights, and the more the start is worth.
    restraint = np.clip(10 * mismatch.sum() ** 2, 0.05, 3) / size
    offsets = sample.log_proposal[keep] + logsumexp(sample.log_own - sample.log_proposal)
    a = a[keep] / a[keep].sum()
    fitted = _fitted(mixture, Objective(mixture, points, a, offsets, restraint, periods))
    return _pruned(fitted, points, a, peaks, periods)


def _split(
    mixture: GaussianMixture,
    points: np.ndarray,
    mismatch: np.ndarray,
    periods: np.ndarray,
    most: int,
) -> GaussianMixture:
    """Halve the worst-fitting components along their errors, keeping their moments."""
    blame = softmax(weighted_log_densities(mixture, points, periods), axis=0) * mismatch
    totals, axes = blame.sum(1), {}
    for k in np.argsort(-totals)[: min(most, int((totals >= totals.max() / 2).sum()))]:
        z = solve_lower(mixture.factors[k], wrapped(points - mixture.means[k], periods))
        axes[k] = np.linalg.eigh((z.T * blame[k]) @ z)[1][:, -1]
    return halved(mixture, axes, 0.5)


class Change(NamedTuple):
    """For each component: its new log weight, and its new whitened coordinates, y = U z − u."""

    log_weights: np.ndarray  # (K,)
    maps: np.ndarray  # (K, d, d + 1): U, which is lower triangular, and then −u


class Objective:
    """Σᵢ aᵢ (logsumexp(b) − bᵢ) + ½ logsumexp(b)² + ½ restraint ‖change‖², with bᵢ = log q(xᵢ) −
    offsetᵢ.

    The first term is least exactly where q is proportional to the posterior at the points,
    whichever were drawn; that is why it needs far fewer than maximum likelihood. The second keeps
    q's mass among them. The variables are, for each component, the change in its log weight and
    then the entries of its map, with the diagonal in logarithms.
    """

    def __init__(
        self,
        start: GaussianMixture,
        points: np.ndarray,
        a: np.ndarray,
        offsets: np.ndarray,
        restraint: float,
        periods: np.ndarray,
    ) -> None:
        (count, dim), self.log_weights = start.means.shape, np.asarray(start.log_weights)
        self.a, self.offsets, self.restraint = a, offsets, restraint
        self.log_norms = log_peaks(start) - start.log_weights
        z = scores(start.means, invert_lower(start.factors), points.T, periods)
        z = np.concatenate([z, np.ones((count, 1, len(points)))], axis=1)
        # A component's log density is linear in these products, which no change alters.
        self.pairs = i, j = np.triu_indices(dim + 1)
        self.products = z[:, i] * z[:, j] * np.where(i == j, 0.5, 1)[:, None]
        self.entries = rows, columns = np.nonzero(
            np.tri(dim, dim + 1) + (np.arange(dim + 1) == dim)
        )
        self.is_log = np.append(False, rows == columns)
        self.limits = np.append(
            MOST_REWEIGHTING, np.where(rows == columns, MOST_NARROWING, FURTHEST_MOVE)
        )
        # The variables are scaled so that light components are as easy to move as heavy ones.
        self.scales = (np.asarray(start.weights)[:, None] + 0.05 / count) ** -0.5
        self.size = count * len(self.limits)

    def _bounded(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variables (K, m) within their limits, and their slopes."""
        limits = np.where(self.is_log & (x < 0), MOST_WIDENING, self.limits)
        shares = np.tanh(x / limits)
        return limits * shares, 1 - shares**2

    def _change(self, bounded: np.ndarray) -> Change:
        dim = self.is_log.sum()
        maps = np.zeros((len(bounded), dim, dim + 1))
        rows, columns = self.entries
        maps[:, rows, columns] = np.where(self.is_log, np.exp(bounded), bounded)[:, 1:]
        return Change(np.asarray(normalised(self.log_weights + bounded[:, 0])), maps)

    def change(self, x: np.ndarray) -> Change:
        return self._change(self._bounded(self.scales * x.reshape(len(self.scales), -1))[0])

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value and its gradient."""
        x = self.scales * x.reshape(len(self.scales), -1)
        bounded, slopes = self._bounded(x)
        (log_weights, maps), (i, j) = self._change(bounded), self.pairs
        heights = log_weights + self.log_norms + bounded @ self.is_log
        squares = ((maps.mT @ maps)[:, None, i, j] @ self.products)[:, 0]
        log_q, claims = responsibilities(heights[:, None] - squares)
        log_mass, shares = responsibilities((log_q - self.offsets)[:, None])
        mass = float(log_mass[0])
        value = mass - self.a @ log_q + mass**2 / 2 + self.restraint * (x**2).sum() / 2

        pulls = claims * ((1 + mass) * shares[:, 0] - self.a)
        totals, moments = pulls.sum(1), np.zeros((len(maps), *[maps.shape[2]] * 2))
        moments[:, i, j] = (self.products @ pulls[..., None])[..., 0]
        of_maps = -(maps @ (moments + moments.mT))[:, *self.entries]
        gradient = np.column_stack([totals - totals.sum() * np.exp(log_weights), of_maps])
        gradient = np.where(self.is_log, gradient * np.exp(bounded) + totals[:, None], gradient)
        return float(value), (self.scales * (gradient * slopes + self.restraint * x)).ravel()


def _fitted(start: GaussianMixture, objective: Objective) -> GaussianMixture:
    from scipy.optimize import minimize

    first, options = np.zeros(objective.size), {"maxiter": ITERATIONS, "gtol": 0}
    found = minimize(objective, first, method="L-BFGS-B", jac=True, options=options)
    if not np.isfinite(found.fun):
        return start
    log_weights, maps = objective.change(found.x)
    factors = np.tril(start.factors @ np.linalg.inv(maps[..., :-1]))
    return from_factors(log_weights, start.means - (factors @ maps[..., -1:])[..., 0], factors)


def _pruned(
    mixture: GaussianMixture,
    points: np.ndarray,
    a: np.ndarray,
    peaks: np.ndarray,
    periods: np.ndarray,
) -> GaussianMixture:
    """Without the components that no draws bear out, unless one is a peak's best."""
    claims = softmax(weighted_log_densities(mixture, points, periods), axis=0) * a
    masses = claims.sum(1)
    is_claimed = masses > np.maximum(0.2 * mixture.weights, 1e-5)
    by_several = masses**2 > 2 * (claims**2).sum(1)
    borne_out = is_claimed & by_several
    borne_out[weighted_log_densities(mixture, peaks, periods).argmax(0)] = True
    return subset(mixture, np.flatnonzero(borne_out))
