"""The check: the mixture against the posterior, by importance sampling on draws that it was not fitted to."""

import dataclasses

import numpy as np
from scipy.special import logsumexp, softmax

from ...clusters import clusters
from ...mixture import GaussianMixture, weighted_log_densities
from .draws import Sample
from .linearisation import Fit
from .refit import effective_size

LARGEST_PARETO_K = 0.7
FEWEST_EFFECTIVE_DRAWS = 100
LARGEST_DISTANCE = 0.2  # L1
LARGEST_MOMENT_ERROR = 0.07  # of a mean or a deviation, in deviations
LARGEST_GROWTH = 0.04
LARGEST_MASS_ERROR = 0.02
LARGEST_PEAK_RATIO = 10.0


@dataclasses.dataclass
class Report:
    log_evidence: float  # log ∫ exp(−Φ_R)
    pareto_k: float
    distance: float  # the estimated L1 distance from the posterior
    faults: list[str]
    std: np.ndarray  # the mixture's deviations


def check(mixture: GaussianMixture, fresh: Sample, pooled: Sample, peaks: list[Fit], earlier: list[Report]) -> Report:
    """Each figure compares two weightings of the same draws, so its noise shrinks with the mixture's error."""
    log_ratios, pareto_k = pareto_smoothed(fresh.log_ratios)
    a, b = softmax(log_ratios), mixture.log_prob(fresh.points) - fresh.log_proposal
    own = softmax(b)
    log_evidence = float(logsumexp(fresh.log_ratios) - logsumexp(b))
    distance = float(np.abs(softmax(fresh.log_ratios) - own).sum())

    # The earlier rounds reached into other tails, so they may show what this one missed.
    groups = clusters(mixture)
    moment_error, mass_error = np.max([_errors(mixture, sample, groups) for sample in (fresh, pooled)], axis=0)
    heights = np.array([-fit.misfit for fit in peaks]) - log_evidence
    peak_excess = np.max(heights - mixture.log_prob(np.stack([fit.point for fit in peaks])))

    # A mixture that is creeping along a curved ridge fits every draw within its reach. Only its growth shows.
    std = np.sqrt(np.diag(mixture.cov))
    curved = len(earlier) > 0 and earlier[0].distance > LARGEST_DISTANCE
    growth = max((std / report.std).max() for report in earlier[-2:]) - 1 if curved else 0.0

    size = effective_size(a)
    findings = [
        (
            pareto_k < LARGEST_PARETO_K,
            f"Pareto k is {pareto_k:.2f}, so the posterior has tails that the mixture lacks",
        ),
        (size >= FEWEST_EFFECTIVE_DRAWS, f"only {size:.0f} of {len(a)} draws count"),
        (distance <= LARGEST_DISTANCE, f"the L1 distance from the posterior is about {distance:.2f}"),
        (
            moment_error <= LARGEST_MOMENT_ERROR,
            f"a mean or deviation is off by {moment_error:.2f} deviations",
        ),
        (growth <= LARGEST_GROWTH, f"a deviation was still growing, by {growth:.0%} in the last rounds"),
        (mass_error <= LARGEST_MASS_ERROR, f"a mode's mass is off by {mass_error:.2f}"),
        (peak_excess <= np.log(LARGEST_PEAK_RATIO), "the mixture misses a peak that the search found"),
    ]
    return Report(log_evidence, pareto_k, distance, [fault for passed, fault in findings if not passed], std)


def _errors(mixture: GaussianMixture, sample: Sample, groups: list[np.ndarray]) -> tuple[float, float]:
    """The largest error in a coordinate's mean or deviation, and in a mode's mass."""
    terms = weighted_log_densities(mixture, sample.points)
    own = softmax(logsumexp(terms, axis=0) - sample.log_proposal)
    excess = softmax(sample.log_ratios) - own
    z = (sample.points - mixture.mean) / np.sqrt(np.diag(mixture.cov))
    by_component = softmax(terms, axis=0) @ excess
    # Neither weighting sees a light component that no draw came from, but the mixture's exact variance does.
    unseen = np.abs(own @ z**2 - 1) - 3 * np.sqrt(own**2 @ (z**2 - 1) ** 2)
    moments = max(np.abs(excess @ z).max(), np.abs(excess @ z**2).max() / 2, unseen.max() / 2)
    return moments, max(abs(by_component[members].sum()) for members in groups)


def pareto_smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Log weights whose largest are replaced by a generalised Pareto fit's quantiles, and that fit's shape k.

    The smoothing is Vehtari, Simpson, Gelman, Yao and Gabry's; the fit is Zhang and Stephens's.
    """
    log_weights = log_ratios - log_ratios.max()
    n = int(np.ceil(min(len(log_weights) / 5, 3 * len(log_weights) ** 0.5)))
    order = np.argsort(log_weights)
    threshold = np.exp(log_weights[order[-n - 1]])
    excess = np.exp(log_weights[order[-n:]]) - threshold
    if excess[-1] < 1e-9:
        return log_weights, 0.0
    # A quartile at the threshold means that a few draws carry all the weight; the floor keeps k finite.
    excess = np.maximum(excess, 1e-100)
    m = 30 + int(n**0.5)
    rates = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * excess[max(0, int(n / 4 + 0.5) - 1)])
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = np.log1p(-rate * excess).mean()
    k = (n * shape + 5) / (n + 10)
    with np.errstate(over="ignore"):
        quantiles = -shape / rate * np.expm1(-k * np.log1p(-(np.arange(n) + 0.5) / n)) / k
    log_weights[order[-n:]] = np.minimum(np.log(threshold + quantiles), 0)
    return log_weights, float(k)
