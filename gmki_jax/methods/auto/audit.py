"""The answer that the basins give together, and what their trials say of it."""

import numpy as np
from scipy.special import logsumexp, softmax

from ..._arrays import wrapped
from ...emulators import Frame
from ...mixture import Draws, GaussianMixture, from_factors, normalised
from . import check
from .basin import Basin
from .minima import LOWEST_LOG_WEIGHT
from .stage import Answer, Ground
from .trial import Trial

# The standard errors that sampling may leave: in a mean or a deviation, in deviations; in a mass;
# in the log evidence.
LARGEST_CHAIN_NOISE, LARGEST_MASS_NOISE, LARGEST_EVIDENCE_NOISE = 0.05, 0.025, 0.1
FEWEST_KEPT, MOST_KEPT = 4096, 16_384  # draws of a mode, in a checked answer
# And what the masses' errors may do to an overall mean or deviation, as a far, light mode's can.
LARGEST_MASS_EFFECT = 0.05


def settle(ground: Ground, basin: Basin, others: list[Frame], rng: np.random.Generator) -> None:
    """Sample and weigh a basin's emulator with care. That takes time but no run."""
    basin.sample(ground.likelihood, others, count := FEWEST_KEPT, rng)
    while basin.noise(ground) > LARGEST_CHAIN_NOISE and (count := 2 * count) <= MOST_KEPT:
        basin.sample(ground.likelihood, others, count, rng)
    if not basin.is_weighed:
        basin.weigh(ground.likelihood, others, rng)


def _draws(
    ground: Ground, basins: list[Basin], trials: list[Trial], masses: np.ndarray
) -> Draws | None:
    if all(basin.trace is None for basin in basins):
        return None
    rng = np.random.default_rng(0)
    parts = [b.some_draws(0, FEWEST_KEPT if b.trace is None else MOST_KEPT, rng) for b in basins]
    weights = [
        mass * trial.weights_of(ground, basin, part)
        for mass, basin, trial, part in zip(masses, basins, trials, parts)
    ]
    return Draws(wrapped(np.concatenate(parts), ground.space.periods), np.concatenate(weights))


def _shift(mixture: GaussianMixture, errors: np.ndarray) -> float:
    """The largest standard error, in deviations, that these errors of the log masses give."""
    deviations = np.sqrt(np.diag(mixture.cov))
    scores = (mixture.means - mixture.mean) / deviations
    squares = scores**2 + (mixture.factors**2).sum(2) / deviations**2
    effects = (mixture.weights * errors)[:, None] * np.hstack([scores, (squares - 1) / 2])
    return float(np.linalg.norm(effects, axis=0).max())


def conclude(ground: Ground, basins: list[Basin], trials: list[Trial], heavy: list[int]) -> Answer:
    """A mode's evidence is its emulator's times the mean true weight.

    Only the `heavy` basins must pass. The rest may hold little mass.
    """
    found = [trial.findings(ground, basin) for trial, basin in zip(trials, basins)]
    factors = np.array([(f.log_factor, f.log_factor_error) if f else (0, 1) for f in found])
    log_masses = factors[:, 0] + [basin.log_evidence for basin in basins]
    errors = np.hypot(factors[:, 1], [basin.log_evidence_error for basin in basins])
    masses, errors = softmax(log_masses), np.minimum(errors, -LOWEST_LOG_WEIGHT)
    mixture = from_factors(
        normalised(np.maximum(log_masses, log_masses.max() + LOWEST_LOG_WEIGHT)),
        np.stack([basin.mean for basin in basins]),
        np.stack([basin.factor for basin in basins]),
    )
    left_out, error = np.delete(masses, heavy).sum(), float(np.linalg.norm(masses * errors))
    mass_noise = (masses * np.sqrt(((np.eye(len(masses)) - masses) ** 2) @ errors**2)).max()
    noise = max((basins[i].noise(ground) for i in heavy), default=0)
    shift = _shift(mixture, errors)
    tests = [
        (noise <= LARGEST_CHAIN_NOISE, check.UNSETTLED),
        (mass_noise <= LARGEST_MASS_NOISE, f"a mode's mass is known only to {mass_noise:.2f}"),
        (shift <= LARGEST_MASS_EFFECT, f"the masses leave a mean or deviation open by {shift:.2f}"),
        (error <= LARGEST_EVIDENCE_NOISE, f"the log evidence is known only to {error:.2f}"),
        (left_out <= check.LARGEST_MASS_ERROR, f"modes of mass {left_out:.2f} have no emulator"),
    ]
    faults = next(filter(None, (trials[i].faults(ground, basins[i]) for i in heavy)), [])
    return Answer(
        mixture,
        _draws(ground, basins, trials, masses),
        [basin.emulator for basin in basins],
        faults + [fault for passed, fault in tests if not passed],
        float(masses @ [f.comparison.distance if f else check.UNKNOWN_DISTANCE for f in found]),
        float(logsumexp(log_masses)),
        error,
        max((f.pareto_k for i in heavy if (f := found[i])), default=None),
    )
