"""Fitting the mixture to the posterior's values at the pooled draws. No forward run happens here."""

import numpy as np
from scipy.special import softmax

from ..._arrays import solve_lower
from ...mixture import (
    GaussianMixture,
    from_factors,
    log_peaks,
    lower_factor,
    normalised,
    subset,
    weighted_log_densities,
)
from .draws import Sample

FEWEST_ITERATIONS, MOST_ITERATIONS = 50, 150
WORK = 6e7  # iterations times the numbers that each handles
DRAWS_PER_PARAMETER = 2.5


def parameters_per_component(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def effective_size(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))


def refit(mixture: GaussianMixture, sample: Sample, peaks: np.ndarray, most_components: int) -> GaussianMixture:
    """Split components as far as the draws can support, and fit them all."""
    b = mixture.log_prob(sample.points) - sample.log_proposal
    per_component = parameters_per_component(mixture.means.shape[1])
    a, own = _tempered_weights(sample.log_ratios, b, 2 * per_component * len(mixture.means)), softmax(b)
    size, mismatch = effective_size(a), np.abs(a - own)
    supported = min(most_components, int(size / (DRAWS_PER_PARAMETER * per_component)))
    keep = np.maximum(a, own) > 1e-7 / len(a)
    points = sample.points[keep]
    # An error far out spoils the moments, however little mass it holds.
    harm = mismatch[keep] * (1 + np.minimum((points - mixture.mean) ** 2 / np.diag(mixture.cov), 50).max(1))
    while len(mixture.means) < supported:
        mixture = _split(mixture, points, harm, supported - len(mixture.means))
    # The worse the match, the noisier the weights, and the more the start is worth.
    restraint = np.clip(10 * mismatch.sum() ** 2, 0.05, 3) / size
    a, offsets = a[keep] / a[keep].sum(), sample.log_proposal[keep] + np.logaddexp.reduce(b)
    return _pruned(_minimise(Objective(mixture, points, a, offsets, restraint)), points, a, peaks)


def _tempered_weights(log_ratios: np.ndarray, b: np.ndarray, wanted: float) -> np.ndarray:
    """Importance weights of posteriorᵝ q^(1−β), with β ≤ 1 as large as leaves enough effective draws."""
    wanted = min(max(wanted, 50), 0.3 * effective_size(softmax(b[np.isfinite(log_ratios)])))
    for beta in 0.8 ** np.arange(120):
        a = softmax(beta * log_ratios + (1 - beta) * b)
        if effective_size(a) >= wanted:
            break
    return a


def _split(mixture: GaussianMixture, points: np.ndarray, mismatch: np.ndarray, most: int) -> GaussianMixture:
    """Halve the worst-fitting components, each along the direction in which its errors lie, keeping its moments."""
    blame = softmax(weighted_log_densities(mixture, points), axis=0) * mismatch
    totals = blame.sum(1)
    log_weights, means, factors = list(mixture.log_weights), list(mixture.means), list(mixture.factors)
    for k in np.argsort(-totals)[: min(most, int((totals >= totals.max() / 2).sum()))]:
        z = solve_lower(factors[k], points - means[k])
        direction = np.linalg.eigh((z.T * blame[k]) @ z)[1][:, -1]
        shift = 0.5 * factors[k] @ direction
        factors[k] = lower_factor(factors[k] - 2 * (1 - 0.75**0.5) * np.outer(shift, direction))
        log_weights[k] -= np.log(2)
        log_weights.append(log_weights[k])
        factors.append(factors[k])
        means.append(means[k] + shift)
        means[k] = means[k] - shift
    return from_factors(np.array(log_weights), np.array(means), np.array(factors))


class Objective:
    """Σᵢ aᵢ (logsumexp(b) − bᵢ) + ½ logsumexp(b)² + ½ restraint ‖θ‖², with bᵢ = log q(xᵢ) − offsetᵢ.

    The first term is zero exactly where q is proportional to the posterior at the points, whichever points
    were drawn; that is why it needs far fewer than maximum likelihood. The second keeps q's mass among them.

    θ holds, for each component, a change of log weight and an affine map y = U z − u of its whitened
    coordinates z. U is lower triangular, with its diagonal in logs. The gradient is written out, as the shapes
    change at every round and each would cost a compilation.
    """

    def __init__(
        self, start: GaussianMixture, points: np.ndarray, a: np.ndarray, offsets: np.ndarray, restraint: float
    ) -> None:
        self.start, self.a, self.offsets, self.restraint = start, a, offsets, restraint
        count, self.dim = start.means.shape
        self.z = np.ones((count, self.dim + 1, len(points)))
        for k in range(count):
            self.z[k, :-1] = solve_lower(start.factors[k], points - start.means[k]).T
        self.y, self.terms = np.empty((count, self.dim, len(points))), np.empty((count, len(points)))
        self.heights = log_peaks(start) - start.log_weights
        self.free = np.tri(self.dim, self.dim + 1, dtype=bool)
        self.free[:, -1] = True
        self.diagonal = np.arange(self.dim)
        # The optimiser's variables are scaled so that light components are as easy to move as heavy ones.
        self.scale = (start.weights + 0.05 / count)[:, None] ** -0.5
        self.size = count * parameters_per_component(self.dim)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A component may narrow freely, but not widen or move out of the draws' sight."""
        low = np.full(self.free.shape, -2.0)
        high = -low
        low[self.diagonal, self.diagonal], high[self.diagonal, self.diagonal] = -0.6, 8
        lows, highs = np.append(-12, low[self.free]), np.append(12, high[self.free])
        return (lows / self.scale).ravel(), (highs / self.scale).ravel()

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        theta = x.reshape(len(self.scale), -1) * self.scale
        maps = np.zeros((len(theta), self.dim, self.dim + 1))
        maps[:, self.free] = theta[:, 1:]
        log_diagonal = maps[:, self.diagonal, self.diagonal]
        maps[:, self.diagonal, self.diagonal] = np.exp(log_diagonal)
        log_weights = self.start.log_weights + theta[:, 0]
        return log_weights - np.logaddexp.reduce(log_weights), maps, log_diagonal.sum(1)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        log_weights, maps, log_dets = self._unpack(x)
        y = np.matmul(maps, self.z, out=self.y)
        terms = np.einsum("kin,kin->kn", y, y, out=self.terms)
        terms *= -0.5
        terms += (log_weights + self.heights + log_dets)[:, None]
        top = terms.max(0)
        terms -= top
        np.exp(np.maximum(terms, -100, out=terms), out=terms)
        total = terms.sum(0)
        b = top + np.log(total) - self.offsets
        own = np.exp(b - b.max())
        log_mass = b.max() + np.log(own.sum())
        value = log_mass - self.a @ b + log_mass**2 / 2

        terms *= ((1 + log_mass) * own / own.sum() - self.a) / total  # now ∂value/∂terms
        pulls = terms.sum(1)
        y *= terms[:, None, :]
        slopes = -y @ self.z.mT
        slopes[:, self.diagonal, self.diagonal] *= maps[:, self.diagonal, self.diagonal]
        slopes[:, self.diagonal, self.diagonal] += pulls[:, None]
        gradient = np.column_stack([pulls - np.exp(log_weights) * pulls.sum(), slopes[:, self.free]]) * self.scale
        restraints = self.restraint * (self.scale**2 * np.ones_like(gradient)).ravel()
        return value + restraints @ x**2 / 2, gradient.ravel() + restraints * x

    def mixture(self, x: np.ndarray) -> GaussianMixture:
        log_weights, maps, _ = self._unpack(x)
        factors = np.tril(self.start.factors @ np.linalg.inv(maps[:, :, :-1]))
        means = self.start.means - np.einsum("kij,kj->ki", factors, maps[:, :, -1])
        return from_factors(normalised(log_weights), means, factors)


def _minimise(objective: Objective) -> GaussianMixture:
    from scipy.optimize import Bounds, minimize

    # Large fits come late, and start close to their optimum.
    steps = int(np.clip(WORK / objective.z.size, FEWEST_ITERATIONS, MOST_ITERATIONS))
    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-8, "gtol": 1e-5, "maxcor": 20}
    start, bounds = np.zeros(objective.size), Bounds(*objective.bounds())
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return objective.mixture(found.x)


def _pruned(mixture: GaussianMixture, points: np.ndarray, a: np.ndarray, peaks: np.ndarray) -> GaussianMixture:
    """Without the components that no draws bear out, unless one is a peak's best."""
    claims = softmax(weighted_log_densities(mixture, points), axis=0) * a
    masses = claims.sum(1)
    borne_out = (masses > 0.2 * mixture.weights) & (masses**2 > 2 * (claims**2).sum(1)) & (masses > 1e-5)
    borne_out[weighted_log_densities(mixture, peaks).argmax(0)] = True
    return subset(mixture, np.flatnonzero(borne_out))
