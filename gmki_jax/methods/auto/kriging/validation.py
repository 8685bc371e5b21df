"""The fresh true runs that check a round's emulators: where they go, and what they show."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ....mixtures.dense import GaussianMixture, weighted_log_densities
from ....mixtures.modes import clusters
from ...interface import Batch, TrueDraws
from .. import limits
from ..checks import comparison, pareto
from ..checks.failures import failures_are_a_region
from ..proposal import systematic
from ..stage import Fault, Kind, StageInputs, above
from .acquisition import Candidates
from .importance_sampling import leverages
from .sample import Sample
from .surrogate import Surrogate

# A light mode's draws are favoured by at most this factor.
LARGEST_RARITY = 100.0


class Report(NamedTuple):
    found: comparison.Comparison
    surprise: float  # the share of the mass or of a variance that the candidates find missing
    pareto_k: float
    # The true evidence over the emulators', in logarithms, and its standard error.
    log_factor: float
    log_factor_error: float
    faults: list[Fault]
    true_draws: TrueDraws


@dataclasses.dataclass
class Validation:
    """The draws that were sent for true runs, to check an answer."""

    points: np.ndarray
    predicted: np.ndarray  # −Φ_R by the emulators, also where the model is expected to fail
    log_chances: np.ndarray  # adding −Φ_R gives their log importance weights
    alive: np.ndarray
    scores: np.ndarray
    candidates: Candidates
    faults: list[Fault]  # known before the runs

    @classmethod
    def of(
        cls,
        inputs: StageInputs,
        surrogate: Surrogate,
        sample: Sample,
        count: int,
        candidates: Candidates,
        faults: list[Fault],
        rng: np.random.Generator,
    ) -> "Validation":
        """Draws from the answer, more of them where they bear on a variance or on a light mode, and
        some from just inside a failing region."""
        values = sample.values
        predicted = surrogate.unmasked(sample.points, values)
        eligible = values.trusted & (values.alive | values.doubtful)
        weights = softmax(np.where(eligible, predicted - sample.log_proposal, -np.inf))
        leverage = leverages(surrogate, sample)
        owner = surrogate.owners(sample.points)
        masses = np.maximum(np.bincount(owner, weights), np.finfo(float).tiny)
        rarity = np.minimum(masses[owner] ** -0.5, LARGEST_RARITY)
        chances = weights * (2 + leverage / (weights @ leverage) + rarity / (weights @ rarity))
        # A draw is run once, however much it weighs.
        chosen = np.unique(systematic(chances, count, rng))
        log_picked = np.log(np.minimum(count * chances[chosen] / chances.sum(), 1))
        scores = inputs.units.scores(sample.points, sample.weights)
        # Unless a true run has shown it too, an undefined likelihood is the emulator's own doing.
        is_real = (np.isnan(inputs.archive.misfits) & ~inputs.archive.failed).any()
        kind = Kind.UNDEFINED if is_real else Kind.UNSEEN_MASS
        share = sample.own_weights @ np.isnan(values.misfits)
        faults = faults + above(kind, share, limits.LARGEST_UNDEFINED)
        return cls(
            sample.points[chosen],
            predicted[chosen],
            -sample.log_proposal[chosen] - log_picked,
            values.alive[chosen],
            scores[chosen],
            candidates,
            faults,
        )

    def report(
        self, inputs: StageInputs, batch: Batch, mixture: GaussianMixture, other_doubt: float
    ) -> Report | None:
        """From the runs at the draws, then at the candidates. `None` if too few have a density."""
        count, periods = len(self.points), inputs.space.periods
        true = inputs.space.heights(batch.points, batch.misfits)
        # An accident says nothing of the answer. A failure in a failing region is zero posterior.
        accident = batch.failed & (batch.failed.any() and not failures_are_a_region(inputs))
        counted = ~accident[:count]
        log_true = (true[:count] + self.log_chances)[counted]
        log_own = (np.where(self.alive, self.predicted, -np.inf) + self.log_chances)[counted]
        expected = np.isfinite(log_own)
        if min(np.isfinite(log_true).sum(), expected.sum()) < pareto.FEWEST_FOR_A_TAIL:
            return None
        a, own = softmax(log_true), softmax(log_own)
        parts = softmax(weighted_log_densities(mixture, self.points[counted], periods), 0)
        shares = np.column_stack([parts[members].sum(0) for members in clusters(mixture, periods)])
        found = comparison.compare(a, own, self.scores[counted], shares)
        surprise = self.candidates.surprise(true[count:], other_doubt)
        pareto_k = pareto.tail_index(log_true[expected] - log_own[expected])
        faults = found.faults() + pareto.tail_faults(pareto_k, expected.sum()) + self.faults
        faults += above(Kind.UNSEEN_MASS, surprise, limits.LARGEST_DOUBT)
        log_factor = float(np.logaddexp.reduce(log_true) - np.logaddexp.reduce(log_own))
        error = float(np.linalg.norm(a - own))
        true_draws = TrueDraws(batch.runs[:count][counted][a > 0], a[a > 0])
        return Report(found, surprise, pareto_k, log_factor, error, faults, true_draws)
