"""Learning the model from its runs, for up to a few dozen parameters.

Each round fits emulators, samples the posterior on them, and spends true runs on draws from it and
on its frontier. Those runs first check the round's answer, and then teach the next.
"""

import dataclasses
import math

import numpy as np
from scipy.special import softmax

from ...clusters import clusters
from ...emulators import Frame, owners
from ...mixture import Draws, GaussianMixture, from_factors, normalised, weighted_log_densities
from ..interface import Batch
from . import check, crests, frontier, patches
from .advice import is_too_rough
from .frontier import Outposts
from .minima import OUT_OF_REACH, laplace_mixture
from .polish import HEAVIEST_DRAW, polish
from .proposal import Proposal, Sample, Shares, systematic
from .sample import MOST_PASSES, Adapted, adapt, leverages
from .stage import FEWEST_DRAWS, Answer, Ground
from .surrogate import Patch, Surrogate
from .tails import leverage_of, standard_scores

FIRST_DESIGN = Shares((0.5, 0.35, 0.15))
# A first design flattens the weights by this root, and is picked from so many times the draws.
EVENING = 8
# A round adds this share to the runs that the emulators have, and at least so many for each
# parameter.
GROWTH, RUNS_PER_PARAMETER, LARGEST_ROUND = 0.35, 6, 400
CHECK_DRAWS, DRAWS_PER_PATCH, FEWEST_OUTPOSTS, MOST_CARE = 100, 12, 16, 4.0
# In judging progress, the log of the frontier's doubt counts as this much L1 distance.
DOUBT_AS_ERROR = 0.1
# With more parameters than this, refits on true runs cannot be expected to beat their own start.
FEW_PARAMETERS = 5
# With the expected L1 distance below this for each √d, one passed check ends the stage. Else it
# takes two.
CLOSE_ENOUGH = 0.015
# The stage gives up when the error has not fallen by this share in so many rounds, or after the
# most.
SLOWEST_GAIN, PATIENCE, MOST_ROUNDS, MOST_SPLITS = 0.15, 3, 40, 2
# It also gives up if full emulators still err by this many times the check's limit.
FAR_OFF = 4.0
# Ridges are not followed on emulators that are expected to err by this many times the limit.
TOO_POOR = 3.0
# A run is uncovered if the posterior there exceeds the mixture by this much, in nats.
UNCOVERED, MOST_UNCOVERED = 5.0, 3
# A light mode's draws are favoured by at most this factor.
LARGEST_RARITY = 100.0
# More draws than this with an undefined likelihood put the answer in doubt.
LARGEST_UNDEFINED = 0.01


@dataclasses.dataclass
class Inspection:
    """The draws that were sent for true runs, to check an answer."""

    points: np.ndarray
    predicted: (
        np.ndarray
    )  # −Φ_R by the emulators, whether or not the model was expected to run there
    log_chances: np.ndarray  # adding −Φ_R gives their log importance weights
    alive: np.ndarray
    scores: np.ndarray
    outposts: Outposts
    faults: list[str]  # known before the runs


@dataclasses.dataclass
class Emulation:
    answer: Answer
    mixture: GaussianMixture  # the proposal, which also sets the frames
    patches: list[Patch] = dataclasses.field(default_factory=list)
    inspection: Inspection | None = None
    errors: list[float] = dataclasses.field(
        default_factory=list
    )  # each round's, all faults weighed in
    n_rounds: int = 0
    n_full_rounds: int = 0  # in which an emulator had all the runs that it can take
    n_splits: int = 0  # how often each frame is halved
    other_doubt: float = 0.0  # at the candidates that were not run
    own_distance: float = 0.0  # the mixture's from the surrogate
    care: float = 1.0  # how many times the usual draws a check needs here
    n_misses: int = 0  # checks in a row that found the answer mostly elsewhere
    n_passed: int = 0  # checks in a row
    finished: bool = False
    gave_up: bool = False

    @classmethod
    def start(cls, ground: Ground, earlier: "Emulation | None" = None) -> "Emulation":
        mixture = laplace_mixture([peak.fit for peak in ground.peaks])
        if earlier is None:
            return cls(Answer(mixture), mixture)
        return cls(Answer(mixture), earlier.mixture, earlier.patches)

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        if self.finished or self.gave_up or left < FEWEST_DRAWS:
            return None
        space, self.inspection = ground.space, None
        self.n_rounds += 1
        self.mixture = _covering(self.mixture, ground)
        frames = patches.frames_of(self.mixture, space.periods, space.n_forward, self.n_splits)
        dead, earlier = patches.dead_runs(ground), [patch.emulator for patch in self.patches]
        found = [patches.learn(ground, frame, dead, earlier) for frame in frames]
        learnt = [one for one in found if one is not None]
        if len(learnt) < len(frames):
            points = _first_runs(ground, self.mixture, frames, [one is None for one in found], rng)
            # A bare frame that no draw belongs to is served by the others.
            if len(points) or not learnt:
                return self._unchecked(points[:left])

        self.patches = [one.patch for one in learnt]
        self.n_full_rounds += any(len(patch.ran) == patches.MOST_RUNS for patch in self.patches)
        surrogate = Surrogate(ground.likelihood, self.patches)
        # While the emulators are poor, close sampling of them is wasted.
        rough = not self.errors or self.errors[-1] > 1
        adapted = adapt(
            surrogate,
            self.mixture,
            ground.unbounded,
            MOST_PASSES // 3 if rough else MOST_PASSES,
            rng,
        )
        # Reused runs show nothing of how hard the problem is, so only new ones set the pace.
        n_new = len(ground.archive) - ground.archive.n_reused
        size = int(GROWTH * min(sum(len(patch.ran) for patch in self.patches), n_new))
        size = min(max(size, RUNS_PER_PARAMETER * space.n_forward + 12), LARGEST_ROUND)
        if adapted is None:
            self.mixture = laplace_mixture([peak.fit for peak in ground.peaks])
            proposal = Proposal.around(self.mixture, space, ground.unbounded, FIRST_DESIGN)
            return self._unchecked(proposal.draw(min(size, left), rng))
        adapted, seen = _surveyed(ground, surrogate, learnt, adapted, rng)
        self.mixture, sample = adapted.mixture, adapted.sample
        faults = [] if adapted.settled else ["the sampling of the emulator did not settle"]
        limit, draws = check.largest_distance(space.dim), size // 2
        # Its draws are worth their full number only if the check might pass.
        enough = int(
            max(CHECK_DRAWS, DRAWS_PER_PATCH * len(frames))
            * (1 + 2 * (seen.core_error / limit) ** 2)
            * self.care
        )
        posts = max(FEWEST_OUTPOSTS, min(size // 2, int(2 * seen.doubt / frontier.LARGEST_DOUBT)))
        if (
            not faults
            and seen.core_error < limit
            and seen.doubt < 2 * posts * frontier.LARGEST_DOUBT
        ):
            draws, size = enough, enough + posts
        elif left < size + CHECK_DRAWS:
            draws, size = 3 * left // 4, left
        outposts = seen.choose(surrogate, min(size - draws, max(left // 4, left - draws)))
        self.errors.append(seen.core_error + DOUBT_AS_ERROR * math.log1p(seen.doubt))
        self.other_doubt, self.own_distance = seen.doubt - outposts.doubts.sum(), sample.distance
        self.inspection = _inspection(
            ground,
            surrogate,
            sample,
            min(draws, left - len(outposts.points)),
            outposts,
            faults,
            rng,
        )
        log_evidence, error = sample.log_evidence(space.has_angles)
        self.answer = Answer(
            self.mixture,
            Draws(sample.points, sample.weights),
            [patch.emulator for patch in self.patches],
            log_evidence=log_evidence,
            log_evidence_error=error,
            pareto_k=check.tail_index(sample.log_ratios),
        )
        return np.vstack([self.inspection.points, outposts.points])

    def _unchecked(self, points: np.ndarray) -> np.ndarray | None:
        self.gave_up = self.n_rounds > MOST_ROUNDS or not len(points)
        return None if self.gave_up else points

    def absorb(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        inspection, answer, space = self.inspection, self.answer, ground.space
        if inspection is None:
            return
        count, self.inspection = len(inspection.points), None
        true = -ground.totals(batch.points, batch.misfits)
        # An accident says nothing of the answer. A failure in a failing region is zero posterior.
        accident = batch.failed & ~(patches.dead_runs(ground) & ground.archive.failed).any()
        counted = ~accident[:count]
        log_true = (
            np.nan_to_num(true[:count], nan=-np.inf, neginf=-np.inf) + inspection.log_chances
        )[counted]
        log_own = (
            np.where(inspection.alive, inspection.predicted, -np.inf) + inspection.log_chances
        )[counted]
        if min(np.isfinite(log_true).sum(), np.isfinite(log_own).sum()) < check.FEWEST_FOR_A_TAIL:
            self.errors[-1] = max(self.errors[-1], 2.0)
            self._judge_progress(ground)
            return
        a, own = softmax(log_true), softmax(log_own)
        terms = weighted_log_densities(answer.mixture, inspection.points[counted], space.periods)
        shares = np.column_stack(
            [
                softmax(terms, 0)[members].sum(0)
                for members in clusters(answer.mixture, space.periods)
            ]
        )
        found = check.compare(a, own, inspection.scores[counted], shares)
        surprise = inspection.outposts.surprise(true[count:], self.other_doubt)
        expected = np.isfinite(log_own)
        pareto_k = check.tail_index(log_true[expected] - log_own[expected])
        answer.faults = found.faults() + check.tail_faults(pareto_k) + inspection.faults
        if surprise > frontier.LARGEST_DOUBT:
            answer.faults.append("the emulator cannot rule out mass beyond its draws")
        answer.distance = found.distance
        correction = float(np.logaddexp.reduce(log_true) - np.logaddexp.reduce(log_own))
        noise = float(np.linalg.norm(a - own))
        self.errors[-1] = max(
            self.errors[-1], found.distance + DOUBT_AS_ERROR * math.log1p(surprise)
        )
        if count >= CHECK_DRAWS and found.noise > check.LARGEST_NOISE:
            self.care = min(1.5 * self.care, MOST_CARE)
        self.n_misses = self.n_misses + 1 if found.distance > 1 else 0
        self.n_passed = 0 if answer.faults else self.n_passed + 1
        self.finished = self.n_passed > (found.distance > CLOSE_ENOUGH * math.sqrt(space.dim))
        if not answer.faults:
            surrogate = Surrogate(ground.likelihood, self.patches)
            self.answer = answer = polish(surrogate, answer, ground, self.finished, rng)
            self.mixture, self.finished = answer.mixture, self.finished and not answer.faults
        if answer.faults:
            self._judge_progress(ground)
        assert answer.log_evidence is not None and answer.log_evidence_error is not None
        answer.log_evidence += correction
        answer.log_evidence_error = math.hypot(answer.log_evidence_error, noise)
        answer.pareto_k = max(answer.pareto_k or 0, pareto_k)

    def _judge_progress(self, ground: Ground) -> None:
        """When the error stalls, use more and smaller emulators, and in the end give up."""
        recent, before = self.errors[-PATIENCE:], self.errors[:-PATIENCE]
        # One number a run teaches little. If that goes badly at first, more rounds do not mend it.
        is_futile = ground.likelihood.is_linear and self.n_misses >= 2
        at_noise_floor = self.n_rounds >= PATIENCE and is_too_rough(self.answer, ground)
        is_far = min(recent) > FAR_OFF * check.largest_distance(ground.space.dim)
        is_spent = self.n_rounds >= MOST_ROUNDS or (is_far and self.n_full_rounds >= PATIENCE)
        if is_spent or is_futile or at_noise_floor:
            self.gave_up = True
        elif min(recent) > (1 - SLOWEST_GAIN) * min(before, default=np.inf):
            is_ahead = ground.space.dim > FEW_PARAMETERS and min(recent) < self.own_distance
            self.gave_up = self.n_splits > 0 and not is_ahead
            self.n_splits, self.errors = min(self.n_splits + 1, MOST_SPLITS), self.errors[-1:]


def _first_runs(
    ground: Ground,
    mixture: GaussianMixture,
    frames: list[Frame],
    bare: list[bool],
    rng: np.random.Generator,
) -> np.ndarray:
    """Enough for each `bare` frame to get its emulator, however light its components."""
    wanted = sum(bare) * 2 * patches.fewest_runs(ground.likelihood)
    even = from_factors(normalised(mixture.log_weights / EVENING), mixture.means, mixture.factors)
    proposal = Proposal.around(even, ground.space, ground.unbounded, FIRST_DESIGN)
    points = proposal.draw(EVENING * wanted * len(frames), rng)
    return points[np.array(bare)[owners(frames, points)]][:wanted]


def _surveyed(
    ground: Ground,
    surrogate: Surrogate,
    learnt: list[patches.Learnt],
    adapted: Adapted,
    rng: np.random.Generator,
) -> tuple[Adapted, frontier.Frontier]:
    """The sampling, adapted again if it has missed a ridge, and the frontier beyond it."""
    seen = frontier.survey(ground, surrogate, learnt, adapted.mixture, adapted.sample, rng)
    if seen.core_error > TOO_POOR * check.largest_distance(ground.space.dim):
        return adapted._replace(settled=False), seen
    found = crests.follow(surrogate, adapted.mixture, adapted.sample, ground.unbounded)
    if not found:
        return adapted, seen
    near = [crest for crest in found if crest.is_trusted]
    if sum(math.exp(crest.log_weight) for crest in near) > crests.FAINT:
        longer = crests.joined(adapted.mixture, near)
        again = adapt(surrogate, longer, ground.unbounded, MOST_PASSES // 3, rng) or adapted
        (before, _), (after, error) = (a.sample.log_evidence(True) for a in (adapted, again))
        # Where this much was missed, more may be.
        is_whole = after - before < frontier.LARGEST_DOUBT + 2 * error
        is_seen = crests.unseen_mass(surrogate, again, near, ground.unbounded) < HEAVIEST_DRAW
        adapted = again._replace(settled=again.settled and is_whole and is_seen)
    reach = crests.joined(adapted.mixture, [crest for crest in found if not crest.is_trusted])
    return adapted, frontier.survey(ground, surrogate, learnt, reach, adapted.sample, rng)


def _inspection(
    ground: Ground,
    surrogate: Surrogate,
    sample: Sample,
    count: int,
    outposts: Outposts,
    faults: list[str],
    rng: np.random.Generator,
) -> Inspection:
    """Draws from the answer, more of them where they bear on a variance or on a light mode, and
    some from just inside a failing region."""
    values = surrogate.values(sample.points)
    predicted = surrogate.unmasked(sample.points, values)
    eligible = values.trusted & (values.alive | values.doubtful)
    weights = softmax(np.where(eligible, predicted - sample.log_proposal, -np.inf))
    leverage, owner = (
        leverages(surrogate, sample, ground.unbounded),
        surrogate.owners(sample.points),
    )
    masses = np.maximum(np.bincount(owner, weights), np.finfo(float).tiny)
    rarity = np.minimum(masses[owner] ** -0.5, LARGEST_RARITY)
    chances = weights * (2 + leverage / (weights @ leverage) + rarity / (weights @ rarity))
    # A draw is run once, however much it weighs.
    chosen = np.unique(systematic(chances, count, rng))
    log_chances = -sample.log_proposal[chosen] - np.log(
        np.minimum(count * chances[chosen] / chances.sum(), 1)
    )
    scores = standard_scores(ground.space, sample.points, sample.weights, ground.unbounded)[chosen]
    if sample.own_weights @ np.isnan(values.misfits) > LARGEST_UNDEFINED:
        faults = [*faults, "log_likelihood is NaN where the posterior may have mass"]
    return Inspection(
        sample.points[chosen],
        predicted[chosen],
        log_chances,
        values.alive[chosen],
        scores,
        outposts,
        faults,
    )


def _covering(mixture: GaussianMixture, ground: Ground) -> GaussianMixture:
    """With a component at each minimum, and at some of the other runs, that it fails to cover."""
    space, archive = ground.space, ground.archive
    laplace = laplace_mixture([peak.fit for peak in ground.peaks])
    totals = np.nan_to_num(
        ground.totals(archive.points, archive.misfits), nan=np.inf, posinf=np.inf
    )
    runs = np.flatnonzero(totals < totals.min() + 2 * OUT_OF_REACH + space.dim)
    points = np.vstack([laplace.means, archive.points[runs]])
    heights = -np.append([peak.fit.misfit for peak in ground.peaks], totals[runs])
    own = Proposal.around(mixture, space, ground.unbounded, FIRST_DESIGN)
    log_own, _, parents = own.densities(points)
    # Measured against the runs that the mixture covers best, so that no evidence is needed.
    covered = log_own >= np.quantile(log_own, 0.9)
    log_evidence = float(np.median((heights - log_own)[covered]))
    excess = heights - log_evidence - log_own
    k = mixture.log_weights.argmax()
    leverage = leverage_of(
        space, points, mixture.means[k], np.sqrt(np.diag(mixture.cov)), ground.unbounded
    )
    factors = np.concatenate([laplace.factors, mixture.factors[parents[len(laplace.means) :]]])
    volumes = np.log(np.diagonal(factors, axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(1)
    log_masses = np.minimum(heights - log_evidence + volumes, 0)
    needed = (excess > UNCOVERED + space.dim / 2) & (
        log_masses + np.log(leverage) > -OUT_OF_REACH / 2 - 1
    )
    needed[: len(laplace.means)] = excess[: len(laplace.means)] > UNCOVERED
    others = len(laplace.means) + np.flatnonzero(needed[len(laplace.means) :])
    new = [
        *np.flatnonzero(needed[: len(laplace.means)]),
        *others[np.argsort(-(log_masses + np.log(leverage))[others])][:MOST_UNCOVERED],
    ]
    return from_factors(
        normalised(np.append(mixture.log_weights, log_masses[new])),
        np.vstack([mixture.means, points[new]]),
        np.concatenate([mixture.factors, factors[new]]),
    )
