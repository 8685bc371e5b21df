"""Tens to hundreds of parameters: a quadratic emulator for each mode, checked on true runs.

The search's linear emulators are checked first. If they fail, GMKI averages the model over each
mode, a design of runs gives every output's quadratic, and the runs of a failed check correct it.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ..._cores import usable_cores
from ...emulators import Frame
from ...mixture import subset
from ..interface import Batch
from . import audit, design, rations, rays
from .anneal import Chains
from .basin import Basin
from .check import Comparison
from .course import Reference
from .design import Design
from .kalman import KalmanStage
from .minima import laplace_mixture, modes_of, notable
from .rations import FIRST_DRAWS, FIRST_LINEAR, MOST_LINEAR, USUAL_CHECK
from .rays import Rays
from .stage import FEWEST_DRAWS, Answer, Ground
from .tilt import Tilt
from .trial import Findings, Trial
from .umbrella import Umbrella

# Past this many parameters a quadratic's terms take too much memory, and its sampling too long.
MOST_PARAMETERS = 256
NAMED = 3  # the most parameters in a warning


class Phase(enum.StrEnum):
    LINEAR = "linear"
    KALMAN = "kalman"
    DESIGN = "design"
    CHECK = "check"
    RAYS = "rays"
    DONE = "done"


def _side_by_side(
    work: Callable[[int, np.random.Generator], None],
    basins: Iterable[int],
    rng: np.random.Generator,
) -> None:
    """XLA fills the cores better with a basin on each. JAX's settings are each thread's own."""
    basins, device = list(basins), jax.config.values["jax_default_device"]

    def run(i: int, rng: np.random.Generator) -> None:
        with jax.enable_x64(True), jax.default_device(device):
            work(i, rng)

    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(run, basins, rng.spawn(len(basins))))


@dataclasses.dataclass
class Expansion:
    answer: Answer
    basins: list[Basin]
    trials: list[Trial]  # for each basin
    corrections: list[int]  # how many each basin has had
    heavy: list[int]  # the basins that must pass. The rest keep their linear emulators
    phase: Phase = Phase.LINEAR
    kalman: KalmanStage | None = None
    design: Design | None = None
    n_designed: int = 0
    counts: list[int] = dataclasses.field(default_factory=list)  # each basin's draws that are out
    rays: list[Rays] = dataclasses.field(default_factory=list)  # for each heavy basin

    @classmethod
    def start(cls, ground: Ground) -> "Expansion":
        fits = [peak.fit for peak in ground.peaks]
        heads = [
            min(members, key=lambda i: fits[i].misfit)
            for members in modes_of(fits, ground.space.periods, None)
        ]
        basins = [Basin.at(ground.peaks[i], ground.likelihood) for i in heads]
        trials = list(map(Trial.empty, basins))
        mixture = laplace_mixture([fits[i] for i in heads])
        return cls(Answer(mixture), basins, trials, [0] * len(basins), notable(mixture))

    def request(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        """Each phase gives points, or else passes on to the next."""
        steps = {
            Phase.LINEAR: self._try_lines,
            Phase.KALMAN: self._average,
            Phase.DESIGN: self._expand,
            Phase.CHECK: self._try_quadratics,
            Phase.RAYS: self._look_out,
        }
        while self.phase != Phase.DONE:
            phase = self.phase
            points = steps[phase](ground, left, rng)
            if points is not None or self.phase == phase:
                return points
        return None

    def absorb(self, ground: Ground, batch: Batch, rng: np.random.Generator) -> None:
        if self.phase == Phase.KALMAN:
            assert self.kalman is not None
            self.kalman.absorb(ground, batch)
        elif self.phase == Phase.DESIGN:
            assert self.design is not None
            self.design.absorb(ground, batch, self.basins[self.heavy[self.n_designed]].emulator)
        else:
            owner = np.repeat(np.arange(len(self.basins)), self.counts)
            for i in np.unique(owner):
                own = Batch(*(None if part is None else part[owner == i] for part in batch))  # type: ignore[arg-type]
                if self.phase == Phase.RAYS:
                    ray = self.rays[self.heavy.index(i)]
                    ray.absorb(ground, self.basins[i], self._others(i), own)
                else:
                    self.trials[i].add(ground, self.basins[i], own)
            self._conclude(ground)

    def _conclude(self, ground: Ground) -> None:
        if any(trial.findings(ground, basin) for trial, basin in zip(self.trials, self.basins)):
            self.answer = audit.conclude(ground, self.basins, self.trials, self.heavy)
        if self.phase == Phase.RAYS and self.answer.faults == []:
            self._judge_tails(ground)

    def _judge_tails(self, ground: Ground) -> None:
        whole = self.answer.mixture
        found = (r.missed(ground, whole, i) for i, r in zip(self.heavy, self.rays))
        if missed := sorted(set().union(*found)):
            names = ", ".join(ground.space.labels[j] for j in missed[:NAMED])
            self.answer.faults = [f"the posterior of {names} has a far tail that the answer lacks"]
            self.answer.advice = f"Use quantiles, not deviations, or narrow the prior of {names}."
        elif waiting := [r for r in self.rays if not r.is_done]:
            self.answer.faults = ["no runs were left to look for far tails"]
            self._ask_for(ground, sum(len(r.request(ground)) for r in waiting))

    def _pass(self, ground: Ground, rng: np.random.Generator) -> None:
        """The runs at the draws have found no fault."""
        self.phase, self.rays = Phase.RAYS, [Rays.of(self.basins[i]) for i in self.heavy]
        self._finish(ground, rng)

    def _look_out(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        asked = {i: r.request(ground) for i, r in zip(self.heavy, self.rays) if not r.is_done}
        if not asked:
            self.phase = Phase.DONE
        self.counts = [len(asked.get(i, ())) for i in range(len(self.basins))]
        fits = 0 < sum(self.counts) <= left
        return np.concatenate([asked[i] for i in sorted(asked)]) if fits else None

    def _others(self, i: int) -> list[Frame]:
        """A light basin has no checked emulator, so it may take no ground from the others."""
        return [self.basins[j].emulator.frame for j in self.heavy if j != i]

    def _failing(self, ground: Ground) -> list[int]:
        return [i for i in self.heavy if self.trials[i].faults(ground, self.basins[i])]

    def _may_stay_linear(self, ground: Ground, i: int) -> bool:
        trial = self.trials[i]
        return not trial.n_drawn or (
            trial.n_drawn < MOST_LINEAR and trial.may_pass(ground, self.basins[i])
        )

    def _draw(
        self, ground: Ground, wanted: dict[int, int], left: int, rng: np.random.Generator
    ) -> np.ndarray:
        """So many fresh draws of each basin, or its share of the runs that are left."""
        share = min(1, left / sum(wanted.values()))
        counts = [int(share * wanted.get(i, 0)) for i in range(len(self.basins))]

        def sample(i: int, rng: np.random.Generator) -> None:
            count = self.trials[i].n_drawn + counts[i]
            self.basins[i].sample(ground.likelihood, self._others(i), count, rng)

        _side_by_side(sample, np.flatnonzero(counts).tolist(), rng)
        parts = [
            basin.some_draws(trial.n_drawn, count, rng)
            for basin, trial, count in zip(self.basins, self.trials, counts)
        ]
        self.counts = list(map(len, parts))
        return np.concatenate(parts)

    def _finish(self, ground: Ground, rng: np.random.Generator) -> None:
        def settle(i: int, rng: np.random.Generator) -> None:
            audit.settle(ground, self.basins[i], self._others(i), rng)

        _side_by_side(settle, self.heavy, rng)
        self._conclude(ground)

    def _try_lines(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        if not (failing := self._failing(ground)):
            self._pass(ground, rng)
        elif all(self._may_stay_linear(ground, i) for i in failing):
            wanted = {i: max(FIRST_LINEAR, self.trials[i].n_drawn) for i in failing}
            return self._affordable(ground, wanted, left, rng)
        else:
            heavy = subset(self.answer.mixture, np.array(self.heavy))
            self.phase, self.kalman = Phase.KALMAN, KalmanStage.start(ground, heavy)
        return None

    def _affordable(
        self, ground: Ground, wanted: dict[int, int], left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if left < FEWEST_DRAWS * len(wanted):
            return None
        points = self._draw(ground, wanted, min(left, max(ground.capacity, FIRST_DRAWS)), rng)
        return points if len(points) else None

    def _average(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        """Run GMKI, then go on to quadratics if the runs pay for them."""
        assert self.kalman is not None
        if (points := self.kalman.request(ground, left)) is not None:
            return points
        count, mixture = ground.space.n_forward, self.kalman.mixture
        self.answer = dataclasses.replace(self.answer, mixture=mixture, draws=None)
        affordable = left // (design.usual_runs(count) + MOST_LINEAR)
        if count > MOST_PARAMETERS:
            self.answer.advice = (
                f"Use at most {MOST_PARAMETERS} parameters: past that no emulator is fitted, and "
                "each mode is one Gaussian."
            )
        elif ground.capacity < 2 * count + 1:
            self.answer.advice = (
                f"Return fewer outputs: those of {2 * count + 1} runs are too many to fit an "
                "emulator to, so each mode is one Gaussian."
            )
        elif affordable < len(self.heavy):
            self._ask_for(ground, rations.runs_needed(ground.space, len(self.heavy)))
        else:
            for i, mean, factor in zip(self.heavy, mixture.means, mixture.factors):
                self.basins[i].mean, self.basins[i].factor = mean, factor
            self.phase = Phase.DESIGN
        return None

    def _ask_for(self, ground: Ground, more: int) -> None:
        thousands = -(-(len(ground.archive) - ground.archive.n_reused + more) // 1000)
        self.answer.advice = f"Raise max_evaluations to about {1000 * thousands:,}."

    def _expand(self, ground: Ground, left: int, rng: np.random.Generator) -> np.ndarray | None:
        count = ground.space.n_forward
        while self.n_designed < len(self.heavy):
            i, waiting = self.heavy[self.n_designed], len(self.heavy) - self.n_designed
            basin = self.basins[i]
            frame = Frame(basin.mean, basin.factor, ground.space.periods).leading(count)
            self.design = self.design or Design(frame, design.step_for(ground.roughness, count))
            # The pairs come in the order of their worth, so a short budget cuts off the last.
            room = left - (waiting - 1) * design.usual_runs(count) - len(self.heavy) * FIRST_LINEAR
            if (points := self.design.request(ground, max(room, 0), rng)) is not None:
                return np.column_stack([points, np.tile(basin.mean[count:], (len(points), 1))])
            emulator = self.design.emulator() or basin.emulator
            self._replace(i, basin.with_emulator(emulator, self.design.bending))
            self.design, self.n_designed = None, self.n_designed + 1
        self.phase = Phase.CHECK
        return None

    def _replace(self, i: int, basin: Basin) -> None:
        self.basins[i], self.trials[i] = basin, Trial.empty(basin)

    def _try_quadratics(
        self, ground: Ground, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if not (failing := self._failing(ground)):
            self._pass(ground, rng)
            return None
        for_rays = len(self.heavy) * rays.usual_runs(ground.space.n_forward)
        left -= for_rays if left > 2 * for_rays else 0
        plans = {i: self._plan(ground, i, left // len(failing)) for i in failing}
        _side_by_side(lambda i, _: self._correct(i), [i for i in failing if plans[i][1]], rng)
        wanted = {i: count for i, (count, _) in plans.items()}
        if (points := self._affordable(ground, wanted, left, rng)) is not None:
            return points
        if not all(self.basins[i].is_weighed for i in self.heavy):
            self._finish(ground, rng)
        self._ask_for(ground, left + sum(max(USUAL_CHECK, self.trials[i].n_drawn) for i in failing))
        return None

    def _plan(self, ground: Ground, i: int, room: int) -> tuple[int, bool]:
        trial, count = self.trials[i], ground.space.n_forward
        may_pass = trial.may_pass(ground, self.basins[i])
        return rations.next_draws(count, trial.n_drawn, self.corrections[i], may_pass, room)

    def _correct(self, i: int) -> None:
        if (better := self.trials[i].corrected(self.basins[i])) is not None:
            self._replace(i, better)
            self.corrections[i] += 1


RECORDS = (
    *(Expansion, KalmanStage, Design, Basin, Reference, Chains, Umbrella),
    *(Trial, Findings, Tilt, Comparison, Rays),
)
