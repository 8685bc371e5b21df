"""How far a sample can be trusted: its standard errors, from the scatter between its chains.

That scatter holds whatever slows a chain, also where no single chain has mixed.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from ...._arguments import Array
from ...._arrays import wrapped
from ...._compiling import compiled
from ...._extras import blackjax
from ....mixtures.dense import GaussianMixture, log_density, subset, weighted_log_densities
from .. import limits
from ..stage import Estimate, Fault, Kind, StageInputs, above, below
from ..units import moment_statistics

# The tails' effective draws are those of this quantile, at either end.
TAIL = 0.05
# R-hat is computed on so many draws of each half of a chain, so that it compiles once.
R_HAT_DRAWS = 16
# With a kurtosis above this, a deviation needs seven times a normal's draws, and its error is
# itself ill known.
HEAVY_KURTOSIS = 15.0
# The edge of the draws along a parameter is this share of the network's proposals, or so many.
EDGE_SHARE, FEWEST_ON_AN_EDGE = 0.02, 8
NAMED = 3


class Stratum(NamedTuple):
    """A region's sample."""

    points: np.ndarray  # (n, C, d)
    heights: np.ndarray  # (n, C)
    modes: np.ndarray  # (n, C): the mode of each draw
    mass: float
    log_mass_error: float


class Assessment(NamedTuple):
    faults: list[Fault]
    effective_draws: float
    r_hat: float
    # (regions, figures): the squared error that each region's sample and its evidence give each
    # figure, over the squared limit. And (regions,): the worst in the figures of that region alone.
    by_sample: np.ndarray
    by_evidence: np.ndarray
    alone: np.ndarray


def named(inputs: StageInputs, indices: np.ndarray) -> str:
    labels = [inputs.space.labels[j] for j in indices]
    return ", ".join(labels[:NAMED]) + (f" and {len(labels) - NAMED} more" * (len(labels) > NAMED))


def _variances(values: np.ndarray) -> np.ndarray:
    """Of the mean of values (n, C, k)."""
    return values.mean(0).var(0, ddof=1) / values.shape[1]


def _normal_scores(values: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata

    flat = values.reshape(-1, values.shape[2])
    return ndtri((rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4)).reshape(values.shape)


@compiled
def _split_r_hat(halves: Array) -> jax.Array:
    return blackjax().diagnostics.potential_scale_reduction(halves, chain_axis=1, sample_axis=0)


def r_hats(values: np.ndarray) -> np.ndarray:
    """Vehtari, Gelman, Simpson, Carpenter and Bürkner's, of each column (n, C, k)."""
    half = len(values) // 2
    values = values[np.linspace(0, len(values) - 1, 2 * min(R_HAT_DRAWS, half)).round().astype(int)]
    both = [_normal_scores(x) for x in (values, abs(values - np.median(values, (0, 1))))]
    halves = np.concatenate(np.split(np.concatenate(both, axis=2), 2), axis=1)
    found = np.nan_to_num(np.asarray(_split_r_hat(halves)), nan=1.0, posinf=np.inf)
    return found.reshape(2, -1).max(0)


def _slowest_sum(points: np.ndarray) -> np.ndarray:
    """The later half of the draws (n, C, d), along the sum of parameters in which the chains
    differed most in the earlier half. It has deviation 1."""
    early, late = np.array_split(points - points.mean((0, 1)), 2)
    flat = np.concatenate(early)
    scales = np.maximum(flat.std(0), np.finfo(float).tiny)
    # The ridge keeps directions that too few draws have explored from looking narrow.
    ridge = np.eye(len(scales)) * (len(scales) / len(flat)) ** 2
    cov = np.atleast_2d(np.cov((flat / scales).T)) + ridge
    whitening = np.linalg.inv(np.linalg.cholesky(cov)).T / scales[:, None]
    along = late @ (whitening @ np.linalg.svd(early.mean(0) @ whitening, full_matrices=False)[2][0])
    return (along / max(along.std(), np.finfo(float).tiny))[..., None]


def _drift(statistics: np.ndarray) -> float:
    """Between the halves of (n, C, k), beyond the largest that noise gives among so many."""
    early, late = (half.mean(0) for half in np.array_split(statistics, 2))
    allowance = math.sqrt(2 * math.log(statistics.shape[2])) + limits.DRIFT_SLACK
    return float(
        (abs((late - early).mean(0)) - allowance * np.sqrt(_variances((late - early)[None]))).max()
    )


class _Mixing(NamedTuple):
    """Of one region, in its own deviations."""

    r_hat: float
    drift: float
    variance: float  # of the worst mean or deviation
    inverse_draws: np.ndarray  # (d,): 1 over the effective draws, in the bulk or a tail if worse


def _mixing(inputs: StageInputs, stratum: Stratum) -> _Mixing:
    points, flat = stratum.points, np.concatenate(stratum.points)
    own = inputs.units.scores(flat, np.full(len(flat), 1 / len(flat)))
    ranks = _normal_scores(own.reshape(points.shape))
    heights = _normal_scores(stratum.heights[..., None])
    tails = [_variances(side * ranks < ndtri(TAIL)) / (TAIL * (1 - TAIL)) for side in (-1, 1)]
    slowest = _slowest_sum(wrapped(points - flat[0], inputs.space.periods))
    statistics = np.concatenate([ranks, (ranks**2 - 1) / 2, heights], axis=2)
    return _Mixing(
        float(r_hats(np.concatenate([ranks, heights], axis=2)).max()),
        _drift(statistics),
        # The slowest sum has only half of the draws.
        max(float(_variances(statistics[..., :-1]).max()), float(_variances(slowest)[0]) / 2),
        np.max([_variances(ranks), *tails], axis=0),
    )


def assess(inputs: StageInputs, strata: list[Stratum], fewest_draws: float) -> Assessment:
    dim, masses = inputs.space.dim, np.array([stratum.mass for stratum in strata])
    errors = np.minimum([stratum.log_mass_error for stratum in strata], 1e3)
    flats = [np.concatenate(stratum.points) for stratum in strata]
    sizes = [len(flat) for flat in flats]
    weights = np.repeat(masses / sizes, sizes)
    scores = inputs.units.scores(np.concatenate(flats), weights)
    n_modes = 1 + max(stratum.modes.max() for stratum in strata)
    # The columns are each mean, each deviation, each mode's mass, and the log evidence.
    shares = np.eye(n_modes)[np.concatenate([stratum.modes.ravel() for stratum in strata])]
    figures = np.hstack(
        [moment_statistics(scores), shares - weights @ shares, weights[:, None] ** 0]
    )
    effects, variances = [], []
    for stratum, own in zip(strata, np.split(figures, np.cumsum(sizes)[:-1])):
        terms = own.reshape(*stratum.modes.shape, -1)
        effects.append(terms.mean((0, 1)))
        variances.append(_variances(terms))
    allowed = np.repeat(
        [limits.LARGEST_MOMENT_NOISE, limits.LARGEST_MASS_NOISE, limits.LARGEST_EVIDENCE_NOISE],
        [2 * dim, n_modes, 1],
    )
    by_sample = masses[:, None] ** 2 * variances / allowed**2
    # An error in a log mass can add far more than its first order says.
    by_evidence = (
        (masses * np.expm1(np.minimum(errors, 20)))[:, None] ** 2 * np.square(effects) / allowed**2
    )
    noise = np.sqrt((by_sample + by_evidence).sum(0)) * allowed

    mixings = [_mixing(inputs, stratum) for stratum in strata]
    inverses = masses[:, None] ** 2 * [mixing.inverse_draws for mixing in mixings]
    effective = float(min(1 / max(inverses.sum(0).max(), np.finfo(float).tiny), sum(sizes)))
    matters = masses * np.exp(np.minimum(2 * errors, 20)) >= limits.LEAST_MASS
    r_hats_, drifts, own_variances = (np.array([m[i] for m in mixings]) for i in range(3))
    # A mode with half of the mass must meet the limit by itself, and lighter ones in proportion.
    own_noise = np.sqrt(np.minimum(2 * masses, 1) * own_variances)
    r_hat = float(r_hats_[matters].max())

    is_open = (noise[: 2 * dim] > limits.LARGEST_MOMENT_NOISE).reshape(2, dim).any(0)
    is_heavy = is_open & (weights @ scores**4 > HEAVY_KURTOSIS)
    worst = noise[: 2 * dim].reshape(2, dim).max(0)
    heavy, light = (
        np.flatnonzero(x)[np.argsort(-worst[x])] for x in (is_heavy, is_open & ~is_heavy)
    )
    of_heavy = worst[heavy].max(initial=0)
    of_light = max(worst[light].max(initial=0), own_noise.max())
    faults = [
        *above(Kind.R_HAT, r_hat, limits.LARGEST_R_HAT),
        *above(Kind.DRIFT, drifts[matters].max(), limits.LARGEST_DRIFT),
        *below(Kind.FEW_DRAWS, effective, fewest_draws),
        *above(Kind.HEAVY_TAIL, of_heavy, limits.LARGEST_MOMENT_NOISE, named(inputs, heavy)),
        *above(Kind.MOMENT_NOISE, of_light, limits.LARGEST_MOMENT_NOISE, named(inputs, light)),
        *above(Kind.MASS_NOISE, noise[2 * dim : -1].max(), limits.LARGEST_MASS_NOISE),
        *above(Kind.EVIDENCE_NOISE, noise[-1], limits.LARGEST_EVIDENCE_NOISE),
    ]
    alone = np.maximum(
        (own_noise / limits.LARGEST_MOMENT_NOISE) ** 2,
        matters * (r_hats_**2 - 1) / (limits.LARGEST_R_HAT**2 - 1),
    )
    by_sample = np.column_stack([by_sample, fewest_draws * inverses])
    by_evidence = np.pad(by_evidence, ((0, 0), (0, dim)))
    return Assessment(faults, effective, r_hat, by_sample, by_evidence, alone)


def lost_peaks(
    inputs: StageInputs, peaks: GaussianMixture | None, draws: np.ndarray, log_evidence: float
) -> list[Fault]:
    """Whether a region's draws (n, d) leave out one of its `peaks`, as agreeing chains can."""
    laplace, space = inputs.laplace(), inputs.space
    means = laplace.means[:0] if peaks is None else peaks.means
    own = np.flatnonzero((laplace.means[:, None] == means).all(2).any(1))
    if len(own) < 2:
        return []
    claims = softmax(weighted_log_densities(subset(laplace, own), draws, space.periods), 0).sum(1)
    offsets = wrapped(draws - draws[0], space.periods)
    centre, spread = draws[0] + offsets.mean(0), np.maximum(offsets.std(0), np.finfo(float).tiny)
    shares = np.exp(np.minimum(inputs.log_masses()[own] - log_evidence, 0))
    shares *= inputs.units.leverage(laplace.means[own], centre, spread)
    return above(Kind.LOST_PEAK, shares[claims < 1].sum(), limits.LARGEST_DOUBT)


def stray_runs(inputs: StageInputs, estimate: Estimate) -> list[Fault]:
    """Whether a run fits well far from the draws and the peaks, as on a thin, bent tail that no
    chain enters. One that is higher than most draws is no tail, but may be in a funnel's neck."""
    space, archive, draws, true = inputs.space, inputs.archive, estimate.draws, estimate.true_draws
    assert draws and true and estimate.log_evidence is not None
    heights = space.heights(archive.points, archive.misfits)
    top = max(heights.max(), *(-peak.fit.misfit for peak in inputs.peaks))
    kept = (heights > top - limits.OUT_OF_REACH) & (heights < np.median(heights[true.runs]))
    points, heights = archive.points[kept], heights[kept]
    of_peaks = log_density(inputs.laplace(), points, space.periods) + logsumexp(inputs.log_masses())
    of_mixture = log_density(estimate.mixture, points, space.periods) + estimate.log_evidence
    drawn, run = (wrapped(x - draws.points[0], space.periods) for x in (draws.points, points))
    centre = draws.weights @ drawn
    squares = (run - centre) ** 2 / (draws.weights @ (drawn - centre) ** 2 + np.finfo(float).tiny)
    shares = np.exp(heights - top) * (heights > np.maximum(of_peaks, of_mixture) + limits.LACKING)
    stakes = (shares[:, None] * squares).max(0, initial=0)[: space.n_forward]
    far = named(inputs, np.flatnonzero(stakes > limits.LARGEST_STRAY))
    return above(Kind.FAR_TAIL, stakes.max(), limits.LARGEST_STRAY, far)


def open_edge(
    inputs: StageInputs, draws: np.ndarray, runs: np.ndarray, gaps: np.ndarray
) -> list[Fault]:
    """Whether the network loses the model at the outermost of its proposals along a parameter,
    where the draws (n, d) stop short or where those proposals would have set its deviation.

    The chains may then stop there only because it does. A run of zero likelihood is a true edge.
    `runs` are those proposals, and `gaps` the true log density less the network's at each.
    """
    count, periods = inputs.space.n_forward, inputs.space.periods
    runs, gaps = (x[np.isfinite(gaps)] for x in (runs, gaps))
    size = max(math.ceil(EDGE_SHARE * len(runs)), FEWEST_ON_AN_EDGE)
    if len(runs) < 10 * size:
        return []
    drawn, proposed = (
        np.kron([1, -1], wrapped(x - draws[0], periods)[:, :count])
        for x in (draws, inputs.archive.points[runs])
    )
    centre, spread = drawn.mean(0), np.maximum(drawn.std(0), np.finfo(float).eps)
    scores, is_lost = (proposed - centre) / spread, abs(gaps - np.median(gaps)) > limits.LOST_GAP
    edges, usual = np.argpartition(-scores, size, axis=0)[:size], is_lost.mean()
    noise = math.sqrt((usual + 1 / size) * (1 - usual) / size)
    is_frayed = is_lost[edges].mean(0) > max(
        limits.FRAYED_SHARE, usual + limits.SIGNIFICANT * noise
    )
    outermost = np.sort(drawn, axis=0)[-math.ceil(EDGE_SHARE / 2 * len(drawn)) :].mean(0)
    is_short = outermost - centre < limits.NEAREST_OPEN_EDGE * spread
    stakes = (is_lost[edges] * np.take_along_axis(scores, edges, 0) ** 2).sum(0) / len(runs)
    is_open = is_frayed & (is_short | (stakes > limits.LARGEST_TAIL_SHARE))
    subject = named(inputs, np.unique(np.flatnonzero(is_open) % count))
    return [Fault(Kind.OPEN_EDGE, subject=subject)] if subject else []
