"""The fresh true runs that check a round's emulators: where they go, and what they show."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...clusters import clusters
from ...mixture import GaussianMixture, weighted_log_densities
from ..interface import Batch, TrueDraws
from . import check, limits
from .frontier import Outposts
from .hazards import failures_are_a_region
from .proposal import Sample, systematic
from .sample import leverages
from .stage import Fault, Ground, Kind, above
from .surrogate import Surrogate
from .tails import standard_scores

# A light mode's draws are favoured by at most this factor.
LARGEST_RARITY = 100.0


class Report(NamedTuple):
    comparison: check.Comparison
    surprise: float  # the share of the mass or of a variance that the outposts find missing
    pareto_k: float
    # The true evidence over the emulators', in logarithms, and its standard error.
    log_factor: float
    log_factor_error: float
    faults: list[Fault]
    true_draws: TrueDraws


@dataclasses.dataclass
class Inspection:
    """The draws that were sent for true runs, to check an answer."""

    points: np.ndarray
    predicted: np.ndarray  # −Φ_R by the emulators, also where the model is expected to fail
    log_chances: np.ndarray  # adding −Φ_R gives their log importance weights
    alive: np.ndarray
    scores: np.ndarray
    outposts: Outposts
    faults: list[Fault]  # known before the runs

    @classmethod
    def of(
        cls,
        ground: Ground,
        surrogate: Surrogate,
        sample: Sample,
        count: int,
        outposts: Outposts,
        faults: list[Fault],
        rng: np.random.Generator,
    ) -> "Inspection":
        """Draws from the answer, more of them where they bear on a variance or on a light mode, and
        some from just inside a failing region."""
        values = surrogate.values(sample.points)
        predicted = surrogate.unmasked(sample.points, values)
        eligible = values.trusted & (values.alive | values.doubtful)
        weights = softmax(np.where(eligible, predicted - sample.log_proposal, -np.inf))
        leverage = leverages(surrogate, sample, ground.unbounded)
        owner = surrogate.owners(sample.points)
        masses = np.maximum(np.bincount(owner, weights), np.finfo(float).tiny)
        rarity = np.minimum(masses[owner] ** -0.5, LARGEST_RARITY)
        chances = weights * (2 + leverage / (weights @ leverage) + rarity / (weights @ rarity))
        # A draw is run once, however much it weighs.
        chosen = np.unique(systematic(chances, count, rng))
        log_picked = np.log(np.minimum(count * chances[chosen] / chances.sum(), 1))
        scores = standard_scores(ground.space, sample.points, sample.weights, ground.unbounded)
        # Unless a true run has shown it too, an undefined likelihood is the emulator's own doing.
        is_real = (np.isnan(ground.archive.misfits) & ~ground.archive.failed).any()
        kind, share = (
            Kind.UNDEFINED if is_real else Kind.UNSEEN_MASS,
            sample.own_weights @ np.isnan(values.misfits),
        )
        faults = faults + above(kind, share, limits.LARGEST_UNDEFINED)
        return cls(
            sample.points[chosen],
            predicted[chosen],
            -sample.log_proposal[chosen] - log_picked,
            values.alive[chosen],
            scores[chosen],
            outposts,
            faults,
        )

    def report(
        self, ground: Ground, batch: Batch, mixture: GaussianMixture, other_doubt: float
    ) -> Report | None:
        """From the runs at the draws and then at the outposts. `None` if too few have a density."""
        count, periods = len(self.points), ground.space.periods
        true = ground.heights(batch.points, batch.misfits)
        # An accident says nothing of the answer. A failure in a failing region is zero posterior.
        accident = batch.failed & (batch.failed.any() and not failures_are_a_region(ground.archive))
        counted = ~accident[:count]
        log_true = (true[:count] + self.log_chances)[counted]
        log_own = (np.where(self.alive, self.predicted, -np.inf) + self.log_chances)[counted]
        expected = np.isfinite(log_own)
        if min(np.isfinite(log_true).sum(), expected.sum()) < check.FEWEST_FOR_A_TAIL:
            return None
        a, own = softmax(log_true), softmax(log_own)
        parts = softmax(weighted_log_densities(mixture, self.points[counted], periods), 0)
        shares = np.column_stack([parts[members].sum(0) for members in clusters(mixture, periods)])
        comparison = check.compare(a, own, self.scores[counted], shares)
        surprise = self.outposts.surprise(true[count:], other_doubt)
        pareto_k = check.tail_index(log_true[expected] - log_own[expected])
        faults = comparison.faults() + check.tail_faults(pareto_k, expected.sum()) + self.faults
        faults += above(Kind.UNSEEN_MASS, surprise, limits.LARGEST_DOUBT)
        log_factor = float(np.logaddexp.reduce(log_true) - np.logaddexp.reduce(log_own))
        error = float(np.linalg.norm(a - own))
        true_draws = TrueDraws(batch.runs[:count][counted][a > 0], a[a > 0])
        return Report(comparison, surprise, pareto_k, log_factor, error, faults, true_draws)
