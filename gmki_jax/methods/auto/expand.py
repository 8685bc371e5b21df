"""Tens to hundreds of parameters: a quadratic emulator for each mode, checked on true runs.

The search's linear emulators are checked first. If they fail, GMKI averages the model over each
mode, a stencil gives every output's quadratic, and each check's runs then correct it.
"""

import dataclasses
import enum
import math

import jax
import numpy as np
from scipy.special import logsumexp, softmax

from ...emulators import Frame, QuadraticEmulator, kernel, owners, quadratic
from ...emulators.outputs import compress
from ...mixture import Draws, from_factors, normalised
from ...model.space import Space
from ..interface import Batch
from . import check
from .basin import Basin
from .hazards import failures_cluster
from .kalman import KalmanStage
from .minima import NEGLIGIBLE_MASS, laplace_mixture, modes_of
from .stage import FEWEST_DRAWS, Answer, Ground
from .tails import standard_scores

# Past this many parameters a quadratic's terms take too much memory, and its sampling too long.
MOST_PARAMETERS = 256
USUAL_MODES = 4  # the most that the search leaves runs for
STEP = 2.0  # of the stencil, in deviations
FIRST_DRAWS, DRAWS_TO_CORRECT, LARGEST_ROUND, GROWTH = 100, 4, 4000, 1.5
CHECK_DRAWS, KEPT_DRAWS = 1000, 4096
# How fast annealing goes when only draws are wanted, and when the evidence is.
HASTY_PACE, PACE = 0.3, 0.05
# The standard errors that sampling may leave: in a mean, in deviations; in a mass; in the evidence.
LARGEST_NOISE, LARGEST_MASS_NOISE, LARGEST_EVIDENCE_NOISE = 0.05, 0.025, 0.1


class Phase(enum.StrEnum):
    LINEAR = "linear"
    KALMAN = "kalman"
    AXES = "axes"
    PAIRS = "pairs"
    CHECK = "check"
    DONE = "done"


def runs_needed(space: Space, n_modes: int) -> int:
    """For GMKI, the stencils, one correction and two checks."""
    count = space.n_forward
    return n_modes * (
        kernel.n_terms(count) + KalmanStage.runs(count) + DRAWS_TO_CORRECT * count + 2 * CHECK_DRAWS
    )


@dataclasses.dataclass
class Expansion:
    answer: Answer
    basins: list[Basin]
    phase: Phase = Phase.LINEAR
    kalman: KalmanStage | None = None
    scales: list[np.ndarray] = dataclasses.field(default_factory=list)  # of each basin's outputs
    n_terms_done: int = 0  # of the stencils, over all basins in turn
    counts: list[int] = dataclasses.field(default_factory=list)  # each basin's draws that are out
    n_checks: int = 0
    left_out: float = 0.0  # the mass of modes that have no emulator

    @classmethod
    def start(cls, ground: Ground) -> "Expansion":
        fits = [peak.fit for peak in ground.peaks]
        mixture = laplace_mixture(fits)
        heads = [
            min(members, key=lambda i: fits[i].misfit)
            for members in modes_of(fits, ground.space.periods, None)
        ]
        return cls(Answer(mixture), [Basin.at(ground.peaks[i], ground.likelihood) for i in heads])

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        if self.phase == Phase.KALMAN:
            assert self.kalman is not None
            if (points := self.kalman.request(ground, left)) is not None:
                return points
            self._leave_kalman(ground, left)
        if self.phase == Phase.AXES:
            basin, count = self.basins[self.n_terms_done], ground.space.n_forward
            steps = STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
            return _placed(basin, steps) if left >= len(steps) else None
        if self.phase == Phase.PAIRS:
            basin, pairs = self._next_pairs(ground, min(left, ground.capacity))
            return (
                _placed(basin, quadratic.pair_points(pairs, ground.space.n_forward, STEP))
                if left
                else None
            )
        return (
            None
            if self.phase == Phase.DONE or left < FEWEST_DRAWS
            else self._draw(ground, left, rng)
        )

    def absorb(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        if self.phase == Phase.KALMAN:
            assert self.kalman is not None
            self.kalman.absorb(ground, batch)
        elif self.phase == Phase.AXES:
            self._take_axes(ground, batch)
        elif self.phase == Phase.PAIRS:
            assert batch.outputs is not None
            basin, pairs = self._next_pairs(ground, len(batch.points))
            found = basin.emulator.projected(batch.outputs, self.scales[self._index(basin)])
            quadratic.add_pairs(
                basin.emulator.quadratic, pairs[~batch.failed], found[~batch.failed], STEP
            )
            self.n_terms_done += len(pairs)
            if self.n_terms_done == len(self.basins) * math.comb(ground.space.n_forward, 2):
                self.phase = Phase.CHECK
        else:
            self._check(ground, batch)

    def _index(self, basin: Basin) -> int:
        return next(i for i, other in enumerate(self.basins) if other is basin)

    def _next_pairs(self, ground: Ground, most: int) -> tuple[Basin, np.ndarray]:
        pairs = np.column_stack(np.triu_indices(ground.space.n_forward, 1))
        index, done = divmod(self.n_terms_done, len(pairs))
        return self.basins[index], pairs[done : done + most]

    def _leave_kalman(self, ground: Ground, left: int) -> None:
        """Move the basins to GMKI's Gaussians, and go on to quadratics for as many as the runs pay
        for.
        """
        assert self.kalman is not None
        space, mixture = ground.space, self.kalman.mixture
        for basin, mean, factor in zip(self.basins, mixture.means, mixture.factors):
            basin.mean, basin.factor, basin.draws = mean, factor, None
        self.answer = dataclasses.replace(self.answer, mixture=mixture, draws=None)
        each = kernel.n_terms(space.n_forward) + 2 * FIRST_DRAWS
        weights = softmax([basin.log_evidence for basin in self.basins])
        order = np.argsort(-weights)[: min(left // each, (weights > NEGLIGIBLE_MASS).sum())]
        self.phase, self.left_out = Phase.DONE, float(1 - weights[order].sum())
        if space.n_forward > MOST_PARAMETERS:
            self.answer.advice = (
                f"Use at most {MOST_PARAMETERS} parameters: past that no emulator is fitted, and "
                "each mode is one Gaussian."
            )
        elif len(order) < min((weights > NEGLIGIBLE_MASS).sum(), USUAL_MODES):
            self._ask_for(ground, left, runs_needed(space, len(weights)))
        else:
            self.basins, self.phase = [self.basins[i] for i in order], Phase.AXES

    def _ask_for(self, ground: Ground, left: int, needed: int) -> None:
        total = (
            -(-(len(ground.archive) - ground.archive.n_reused + max(needed, left + 1)) // 1000)
            * 1000
        )
        self.answer.advice = (
            f"Raise max_evaluations to about {2 * total if left > needed else total:,}."
        )

    def _take_axes(self, ground: Ground, batch: Batch) -> None:
        assert batch.outputs is not None
        basin, count, outputs = (
            self.basins[self.n_terms_done],
            ground.space.n_forward,
            batch.outputs.copy(),
        )
        # A failed run is filled in by the linear emulator.
        old = basin.emulator
        if batch.failed.any():
            outputs[batch.failed] = (
                old.offset + old.coefficients(ground.space, batch.points[batch.failed]) @ old.basis
            )
        offset, basis, found, _ = compress(
            outputs,
            np.append(2.0, np.ones(2 * count)),
            ground.likelihood.output_scales(),
            whole_rank=True,
        )
        frame = Frame(basin.mean, basin.factor, ground.space.periods).leading(count)
        terms = quadratic.from_axes(found[0], found[1 : count + 1], found[count + 1 :], STEP)
        basin.emulator = QuadraticEmulator(frame, terms, offset, basis)
        self.scales.append(np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny))
        self.n_terms_done += 1
        if self.n_terms_done == len(self.basins):
            self.phase, self.n_terms_done = Phase.PAIRS, 0

    def _draw(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray:
        """Sample each basin, and pick draws for true runs."""
        space, n_modes = ground.space, len(self.basins)
        each, pace = int(CHECK_DRAWS * GROWTH ** min(max(self.n_checks - 1, 0), 10)), PACE
        if self.phase == Phase.LINEAR:
            each = FIRST_DRAWS
        elif self.n_checks == 0 and left > n_modes * (
            DRAWS_TO_CORRECT * space.n_forward + CHECK_DRAWS // 2
        ):
            each, pace = DRAWS_TO_CORRECT * space.n_forward, HASTY_PACE
        total = min(n_modes * min(each, LARGEST_ROUND), left)
        for basin in self.basins:
            others = [other.emulator.frame for other in self.basins if other is not basin]
            basin.sample(ground.likelihood, others, pace, KEPT_DRAWS if pace == PACE else each, rng)
        shares = np.exp(normalised(np.array([basin.log_evidence for basin in self.basins]) / 4))
        points = [
            basin.some_draws(int(total * share), rng) for basin, share in zip(self.basins, shares)
        ]
        self.counts = list(map(len, points))
        return np.concatenate(points)

    def _check(self, ground: Ground, batch: Batch) -> None:
        likelihood = ground.likelihood
        owner = np.repeat(np.arange(len(self.basins)), self.counts)
        counted = ~batch.failed | failures_cluster(batch.points, batch.failed)
        log_ratios, log_own = np.full(len(owner), -np.inf), np.full(len(owner), -np.inf)
        log_masses, errors = np.array(
            [[b.log_evidence, b.log_evidence_error] for b in self.basins]
        ).T
        for i, basin in enumerate(self.basins):
            if (mine := (owner == i) & counted).any() and np.isfinite(batch.misfits[mine]).any():
                gaps = np.nan_to_num(
                    basin.misfits(likelihood, batch.points[mine]) - batch.misfits[mine],
                    nan=-np.inf,
                    neginf=-np.inf,
                )
                # The mode's mass is the emulator's, times the mean true weight.
                correction, weights = logsumexp(gaps) - math.log(mine.sum()), softmax(gaps)
                log_masses[i] += correction
                errors[i] = math.hypot(errors[i], np.linalg.norm(weights - 1 / mine.sum()))
                log_ratios[mine], log_own[mine] = (
                    gaps - correction,
                    log_masses[i] - math.log(mine.sum()),
                )
        if (seen := np.isfinite(log_own)).sum() < FEWEST_DRAWS / 2:
            self.phase = Phase.DONE
            return
        self._conclude(
            ground, batch.points[seen], log_ratios[seen], log_own[seen], log_masses, errors
        )
        if not self.answer.faults:
            self.phase = Phase.DONE
        elif self.phase == Phase.LINEAR:
            self.phase, self.kalman = Phase.KALMAN, KalmanStage.start(ground, self.answer.mixture)
        else:
            self.n_checks += 1
            self._correct(ground, batch, owner)

    def _conclude(
        self,
        ground: Ground,
        points: np.ndarray,
        log_ratios: np.ndarray,
        log_own: np.ndarray,
        log_masses: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        masses, own, space = softmax(log_masses), softmax(log_own), ground.space
        mixture = from_factors(
            normalised(np.maximum(log_masses, log_masses.max() - 60)),
            np.stack([basin.mean for basin in self.basins]),
            np.stack([basin.factor for basin in self.basins]),
        )
        draws = None
        if any(basin.draws is not None for basin in self.basins):
            parts = [
                basin.some_draws(KEPT_DRAWS, np.random.default_rng(0)) for basin in self.basins
            ]
            draws = Draws(
                np.concatenate(parts),
                np.repeat(masses / list(map(len, parts)), list(map(len, parts))),
            )
        # Each mode is judged in its own deviations, which are the narrower.
        owner = owners([basin.emulator.frame for basin in self.basins], points)
        faults: list[str] = []
        distance, pareto_k = 0.0, check.tail_index(log_ratios)
        for i in np.unique(owner):
            mine = owner == i
            weights = own[mine] / own[mine].sum()
            scores = standard_scores(space, points[mine], weights, ground.unbounded)
            found = check.compare(
                softmax(log_own[mine] + log_ratios[mine]), weights, scores, np.ones((mine.sum(), 1))
            )
            distance += masses[i] * found.distance
            if masses[i] > check.LARGEST_MASS_ERROR:
                faults = faults or found.faults()
        error = float(np.linalg.norm(masses * errors))
        mass_noise = (masses * np.sqrt(((np.eye(len(masses)) - masses) ** 2) @ errors**2)).max()
        findings = [
            (
                max(b.noise for b in self.basins) <= LARGEST_NOISE,
                "the sampling of the emulator did not settle",
            ),
            (mass_noise <= LARGEST_MASS_NOISE, f"a mode's mass is known only to {mass_noise:.2f}"),
            (error <= LARGEST_EVIDENCE_NOISE, f"the log evidence is known only to {error:.2f}"),
            (
                self.left_out <= check.LARGEST_MASS_ERROR,
                f"modes of mass {self.left_out:.2f} have no emulator",
            ),
        ]
        faults += check.tail_faults(pareto_k) + [fault for passed, fault in findings if not passed]
        emulators = [jax.tree.map(np.array, basin.emulator) for basin in self.basins]
        self.answer = Answer(
            mixture,
            draws,
            emulators,
            faults,
            distance,
            float(logsumexp(log_masses)),
            error,
            pareto_k,
        )

    def _correct(self, ground: Ground, batch: Batch, owner: np.ndarray) -> None:
        if batch.outputs is None:
            self.phase = Phase.DONE
            return
        for i, basin in enumerate(self.basins):
            if (mine := (owner == i) & ~batch.failed).sum() > FEWEST_DRAWS:
                emulator, points = basin.emulator, batch.points[mine]
                errors = emulator.projected(
                    batch.outputs[mine], self.scales[i]
                ) - emulator.coefficients(ground.space, points)
                better = quadratic.corrected(
                    emulator.quadratic, emulator.frame.whiten(points), errors
                )
                basin.emulator = emulator._replace(quadratic=better)


def _placed(basin: Basin, steps: np.ndarray) -> np.ndarray:
    """Points at these steps from the basin's mean, in its deviations of the model's parameters."""
    return basin.mean + steps @ basin.factor[:, : steps.shape[1]].T


RECORDS = (Expansion, Basin, KalmanStage)
