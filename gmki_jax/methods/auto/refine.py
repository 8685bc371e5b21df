"""Where no emulator passes, true runs do the work: draw, check, refit the mixture to all draws."""

import dataclasses
import math

import numpy as np
from scipy.special import logsumexp, softmax

from ...clusters import clusters
from ...mixture import GaussianMixture, log_density, subset, weighted_log_densities
from ..interface import Batch
from . import check
from .hazards import failures_cluster
from .polish import unseen_variance
from .proposal import Proposal, Sample, Shares, effective_size
from .refit import parameters_per_component, refit
from .stage import FEWEST_DRAWS, Answer, Ground
from .tails import standard_scores

TRUE_SHARES = Shares((0.62, 0.26, 0.09), prior=0.03)
USUAL_DRAWS, DRAWS_PER_MODE = 300, 20
# After the usual rounds, each takes this many times the last's draws, and more components.
USUAL_ROUNDS, MOST_REFIT_ROUNDS, DRAWS_GROWTH = 4, 14, 1.4
# A refit needs this many draws for each of the mixture's parameters.
RUNS_FOR_A_REFIT = 3
LARGEST_GROWTH = 0.04
# A first round passes only within this L1 distance. Else the mixture is refitted to it first.
CLOSE_AT_ONCE = 0.05
# The posterior may exceed the mixture by this factor at a peak that holds this share of the best's
# mass.
LARGEST_PEAK_RATIO, NOTABLE_PEAK = 10.0, 0.01
# A component must have this share of its part in the variances borne out by the draws.
BORNE_OUT = 0.3


def without_false_tails(
    mixture: GaussianMixture,
    sample: Sample,
    leverage: np.ndarray,
    peaks: np.ndarray,
    periods: np.ndarray,
) -> GaussianMixture:
    """A light, wide component can fit the core and yet inflate a deviation where the posterior has
    no mass. The refit hardly feels that, so such a component goes, unless it is a peak's best."""
    terms = weighted_log_densities(mixture, sample.points, periods)
    own = softmax(logsumexp(terms, axis=0) - sample.log_proposal)
    parts = softmax(terms, axis=0) * leverage
    kept = parts @ sample.weights > BORNE_OUT * (parts @ own)
    # Until the draws count, they bear nothing out.
    kept |= effective_size(sample.weights) < check.FEWEST_EFFECTIVE_DRAWS
    kept[weighted_log_densities(mixture, peaks, periods).argmax(0)] = True
    return subset(mixture, np.flatnonzero(kept))


@dataclasses.dataclass
class Pool:
    """Every draw so far. Together they are one sample of the mixture of all proposals."""

    points: np.ndarray
    totals: np.ndarray  # Φ_R
    failed: np.ndarray
    log_density: np.ndarray  # log Σ count · proposal(x)
    proposals: list[Proposal] = dataclasses.field(default_factory=list)
    counts: list[int] = dataclasses.field(default_factory=list)
    n_fresh: int = 0

    def add(
        self,
        proposal: Proposal,
        count: int,
        points: np.ndarray,
        totals: np.ndarray,
        failed: np.ndarray,
    ) -> None:
        earlier = np.full(len(points), -np.inf)
        for drawn, old in zip(self.counts, self.proposals):
            earlier = np.logaddexp(earlier, math.log(drawn) + old.densities(points)[1])
        self.points, self.totals = np.vstack([self.points, points]), np.append(self.totals, totals)
        self.failed, self.n_fresh = np.append(self.failed, failed), len(points)
        latest = math.log(count) + proposal.densities(self.points)[1]
        self.log_density = np.logaddexp(np.append(self.log_density, earlier), latest)
        self.proposals.append(proposal)
        self.counts.append(count)

    def samples(self) -> tuple[Sample, Sample]:
        """All draws, and the last round's alone, each beside the last round's mixture."""
        usable = ~self.failed | failures_cluster(self.points, self.failed)
        log_target = -np.nan_to_num(self.totals, nan=np.inf, posinf=np.inf)
        fresh = np.arange(len(usable)) >= len(usable) - self.n_fresh
        log_own, latest, _ = self.proposals[-1].densities(self.points)

        def part(rows: np.ndarray, log_proposal: np.ndarray, drawn: int) -> Sample:
            kept = rows & usable
            return Sample(
                self.points[kept],
                log_target[kept],
                log_proposal[kept],
                log_own[kept],
                drawn - (rows & ~usable).sum(),
            )

        total = sum(self.counts)
        return part(fresh | True, self.log_density - math.log(total), total), part(
            fresh, latest, self.counts[-1]
        )


@dataclasses.dataclass
class Refinement:
    answer: Answer
    pool: Pool
    mixture: GaussianMixture  # what the latest draws came from
    proposal: Proposal | None = None
    n_drawn: int = 0
    distances: list[float] = dataclasses.field(default_factory=list)
    deviations: list[np.ndarray] = dataclasses.field(default_factory=list)

    @classmethod
    def start(cls, answer: Answer, mixture: GaussianMixture) -> "Refinement":
        dim = mixture.means.shape[1]
        return cls(
            answer, Pool(np.empty((0, dim)), np.empty(0), np.empty(0, bool), np.empty(0)), mixture
        )

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        space, n_modes, rounds = ground.space, len(ground.peaks), len(self.distances)
        if left < FEWEST_DRAWS or self._is_finished(ground):
            return None
        count = max(USUAL_DRAWS, DRAWS_PER_MODE * n_modes)
        if rounds:
            n_parameters = n_modes * parameters_per_component(space.dim)
            if RUNS_FOR_A_REFIT * n_parameters > left + len(self.pool.points):
                return None
            extra = max(0, rounds + 1 - USUAL_ROUNDS)
            count = int(max(count, 2 * n_parameters) * DRAWS_GROWTH**extra)
            most = max(20, n_modes + 12) + 4 * extra
            if ground.roughness > 2 * check.LARGEST_DISTANCE:
                most = 2 * n_modes  # More would only follow the noise.
            pooled = self.pool.samples()[0]
            leverage = 1 + (
                standard_scores(space, pooled.points, pooled.own_weights, ground.unbounded) ** 2
            ).max(1)
            peaks = np.stack([peak.fit.point for peak in ground.peaks])
            mixture = refit(self.mixture, pooled, leverage, peaks, space.periods, most)
            self.mixture = without_false_tails(mixture, pooled, leverage, peaks, space.periods)
        # Leave enough for a last round that can pass the check.
        if left < 2 * count:
            count = left if left < 5 * check.FEWEST_EFFECTIVE_DRAWS and rounds else left // 2
        self.proposal = Proposal.around(self.mixture, space, ground.unbounded, TRUE_SHARES)
        self.n_drawn = max(count, FEWEST_DRAWS)
        return self.proposal.draw(self.n_drawn, rng)

    def _is_finished(self, ground: Ground) -> bool:
        if not self.distances:
            return False
        # The model's own noise puts a floor under the distance, which no number of rounds can
        # lower.
        at_floor = 1.5 * check.LARGEST_DISTANCE < self.distances[-1] < 1.5 * ground.roughness
        return self.answer.faults == [] or len(self.distances) >= (
            USUAL_ROUNDS if at_floor else MOST_REFIT_ROUNDS
        )

    def absorb(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        assert self.proposal is not None
        if np.isfinite(batch.misfits).sum() < FEWEST_DRAWS / 2:
            return
        self.pool.add(
            self.proposal,
            self.n_drawn,
            batch.points,
            ground.totals(batch.points, batch.misfits),
            batch.failed,
        )
        answer = self._checked(ground, *self.pool.samples())
        self.distances.append(answer.distance)
        # A refit to a handful of effective draws can do harm. An earlier answer is then the safer.
        is_worse = self.answer.faults is not None and answer.distance > self.answer.distance + 0.1
        if not (answer.faults and is_worse):
            self.answer = answer

    def _checked(self, ground: Ground, pooled: Sample, fresh: Sample) -> Answer:
        space, mixture = ground.space, self.mixture
        groups = clusters(mixture, space.periods)

        def compared(sample: Sample) -> check.Comparison:
            shares = softmax(weighted_log_densities(mixture, sample.points, space.periods), axis=0)
            scores = standard_scores(space, sample.points, sample.own_weights, ground.unbounded)
            found = check.compare(
                sample.weights,
                sample.own_weights,
                scores,
                np.column_stack([shares[g].sum(0) for g in groups]),
            )
            # A mixture's tails are its own guess, so nothing is put down to noise.
            return found._replace(
                moment_error=max(found.raw_moment_error, unseen_variance(mixture, sample, ground))
            )

        # The earlier rounds reached into other tails, so they may show what this one missed.
        new, old = compared(fresh), compared(pooled)
        found = new._replace(
            moment_error=max(new.moment_error, old.moment_error),
            mass_error=max(new.mass_error, old.mass_error),
        )
        pareto_k = check.pareto_smoothed(fresh.log_ratios)[1]
        log_evidence, error = fresh.log_evidence(space.has_angles)
        faults = check.tail_faults(pareto_k) + found.faults()

        if not self.distances and found.distance > CLOSE_AT_ONCE:
            faults.append("one round of draws is too few to vouch for the tails of so loose a fit")

        # A mixture that is creeping along a curved ridge fits every draw within its reach. Only its
        # growth shows.
        std = np.sqrt(np.diag(mixture.cov))
        if self.distances and self.distances[0] > check.LARGEST_DISTANCE:
            growth = (
                max(
                    (std / earlier)[~space.periodic].max(initial=1)
                    for earlier in self.deviations[-2:]
                )
                - 1
            )
            if growth > LARGEST_GROWTH:
                faults.append(f"a deviation was still growing, by {growth:.0%} in the last rounds")
        self.deviations.append(std)
        heaviest = max(peak.fit.log_mass for peak in ground.peaks)
        peaks = [
            peak.fit
            for peak in ground.peaks
            if peak.fit.log_mass > heaviest + math.log(NOTABLE_PEAK)
        ]
        covered = log_density(mixture, np.stack([fit.point for fit in peaks]), space.periods)
        if (-np.array([fit.misfit for fit in peaks]) - log_evidence - covered).max() > math.log(
            LARGEST_PEAK_RATIO
        ):
            faults.append("the mixture misses a peak that the search found")
        return Answer(mixture, None, [], faults, found.distance, log_evidence, error, pareto_k)
