"""A warm start's stage: some of a similar model's runs again, to see what of its work still holds.

Runs from all over the prior show whether its search would have met every mode of this model. Runs
in its modes measure the difference, so that the others, corrected, can teach the network.
"""

import dataclasses

import numpy as np

from ...clusters import LIGHT, clusters
from ...emulators import Frame
from ...mixture import GaussianMixture, nearest_components, subset
from ...model.likelihood import Likelihood
from ..interface import Batch, Landmarks, WarmStart
from ..stencil import is_apart
from . import limits
from .budget import MOST_FOR_A_KERNEL
from .stage import Estimate, Lessons, StageInputs, Status

# Runs this close to the one before, in the prior's deviations, are part of a stencil.
STENCIL_STEP = 1e-3
# This share of the repeats are the earliest runs. A survey's are at least this wide, likewise.
SURVEY_SHARE, SURVEY_WIDTH = 0.75, 0.4
# A mode's bulk ends so many deviations beyond a Gaussian's typical radius.
BULK = 4.0
# A linear fit of the difference gets so many runs for each term, in each of the heaviest so many
# modes. All repeats take at most this share of the budget.
RUNS_PER_TERM, MOST_MODES, REPEATS_SHARE = 3, 4, 0.25
# Corrected runs that still err by more noise deviations than this would teach the wrong model.
LARGEST_ERROR = 3.0


@dataclasses.dataclass
class Transfer:
    warm: WarmStart
    status: Status = Status.RUNNING
    # The old runs that are repeated: from all over the prior, and then from each mode.
    groups: list[np.ndarray] = dataclasses.field(default_factory=list)
    vouches: bool = False  # the old search, for this model's modes
    lessons: Lessons | None = None

    @property
    def activity(self) -> str:
        return "compare"

    def current_estimate(self, inputs: StageInputs) -> Estimate:
        return Estimate(self.warm.mixture or inputs.laplace())

    @property
    def landmarks(self) -> Landmarks:
        peaks, hits = self.warm.peaks, self.warm.hits
        return Landmarks(
            peaks, hits if self.vouches and hits is not None else np.zeros(len(peaks), int)
        )

    def request(
        self, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        if self.status == Status.RUNNING and not self.groups:
            self._choose(inputs, left)
            if len(chosen := np.concatenate(self.groups)):
                return self.warm.points[chosen]
        self.status = Status.PASSED if self.vouches else Status.GAVE_UP
        return None

    def _choose(self, inputs: StageInputs, left: int) -> None:
        room, modes = min(REPEATS_SHARE * left, inputs.capacity), self._modes(inputs)
        spread = self._spread(modes, inputs.space.n_forward)
        may_vouch = self.warm.hits is not None and len(spread) <= room
        self.groups = [spread[: len(spread) * may_vouch]]
        size = RUNS_PER_TERM * (inputs.space.n_forward + 1)
        if inputs.space.n_forward > MOST_FOR_A_KERNEL and len(spread) + len(modes) * size <= room:
            self.groups += [_evenly(runs[len(runs) // 2 :], size) for _, runs in modes]

    def _spread(
        self, modes: list[tuple[GaussianMixture, np.ndarray]], n_forward: int
    ) -> np.ndarray:
        """The old search's survey of the prior, which came first, and places on its descents.

        None, if the runs do not begin with a survey.
        """
        survey, later = np.split(self._apart(), [int(SURVEY_SHARE * limits.WARM_REPEATS)])
        count = limits.WARM_REPEATS - len(survey)
        far = np.setdiff1d(later, np.concatenate([later[:0], *(runs for _, runs in modes)]))
        runs = np.r_[survey, _evenly(far if len(far) >= count else later, count)]
        is_whole = len(runs) == limits.WARM_REPEATS
        is_wide = is_whole and self.warm.points[survey].std(0)[:n_forward].min() > SURVEY_WIDTH
        return runs[: len(runs) * is_wide]

    def _apart(self) -> np.ndarray:
        return np.flatnonzero(is_apart(self.warm.points, STENCIL_STEP))

    def _modes(self, inputs: StageInputs) -> list[tuple[GaussianMixture, np.ndarray]]:
        """The heaviest old modes, each with the runs in its bulk."""
        mixture, runs, periods = self.warm.mixture, self._apart(), inputs.space.periods
        if mixture is None:
            return []
        runs = runs[np.isfinite(self.warm.misfits[runs])]
        owners, radii = nearest_components(mixture, self.warm.points[runs], periods)
        is_near = radii < np.sqrt(inputs.space.dim) + BULK
        groups = sorted(clusters(mixture, periods), key=lambda k: -mixture.weights[k].sum())
        return [
            (subset(mixture, members), runs[is_near & np.isin(owners, members)])
            for members in groups[:MOST_MODES]
            if mixture.weights[members].sum() > LIGHT
        ]

    def absorb(self, inputs: StageInputs, batch: Batch, rng: np.random.Generator) -> None:
        likelihood, warm = inputs.known_likelihood, self.warm
        if likelihood is None or batch.outputs is None:
            return
        if likelihood.layout.required.size > warm.outputs.shape[1]:
            return  # A black box has shown other outputs than it had.
        ends, width = np.cumsum([len(group) for group in self.groups]), likelihood.layout.size
        far, *near = np.split(np.arange(len(batch.points)), ends[:-1])
        # Extra outputs may have come or gone.
        old = np.pad(warm.outputs[:, :width], ((0, 0), (0, max(width - warm.outputs.shape[1], 0))))
        if len(far):
            runs, lowest = self.groups[0], np.nanmin(warm.misfits)
            new = (batch.outputs[far], batch.misfits[far])
            self.vouches = agree(likelihood, (old[runs], warm.misfits[runs]), new, lowest)
        modes = self._modes(inputs) if near else []
        found = [
            _corrected(likelihood, mode, warm.points, old, runs, repeated, batch.outputs[rows])
            for (mode, runs), repeated, rows in zip(modes, self.groups[1:], near)
        ]
        if useful := [lessons for lessons in found if lessons is not None]:
            self.lessons = Lessons(*map(np.concatenate, zip(*useful)))


def _evenly(runs: np.ndarray, count: int) -> np.ndarray:
    return runs[np.unique(np.arange(count) * len(runs) // count)] if len(runs) else runs


def agree(
    likelihood: Likelihood,
    old: tuple[np.ndarray, np.ndarray],
    new: tuple[np.ndarray, np.ndarray],
    lowest: float,
) -> bool:
    """Whether two models' outputs and Φ, at the same points, are too alike for a mode to be in one
    and not in the other. `lowest` is the old model's best Φ."""
    (before, was), (after, now) = old, new
    both = np.isfinite(was) & np.isfinite(now)
    if (np.isfinite(was) != np.isfinite(now)).mean() > limits.WARM_FAILURES or both.mean() < 0.5:
        return False
    # The distance from the best fit, in noise deviations.
    far, moved = (np.sqrt(2 * np.maximum(x[both] - lowest, 0)) for x in (was, now))
    if (abs(moved - far) > limits.WARM_SLACK + limits.WARM_CHANGE * far).any():
        return False
    # Many outputs' distance would hide a change in one, which can make a mode.
    before, after = (x[both][:, likelihood.used] for x in (before, after))
    scales = likelihood.output_scales()
    slack = 0 if scales is None else limits.WARM_SLACK * scales[likelihood.used]
    offsets = abs(before - np.median(before, axis=0))
    sizes = np.maximum(offsets, np.quantile(offsets, 0.68, axis=0))
    return bool((abs(after - before) <= slack + limits.WARM_CHANGE * sizes).all())


def _corrected(
    likelihood: Likelihood,
    mode: GaussianMixture,
    points: np.ndarray,
    outputs: np.ndarray,
    runs: np.ndarray,
    repeated: np.ndarray,
    true: np.ndarray,
) -> Lessons | None:
    """A mode's old `runs`, plus a linear fit of the difference at the `repeated` ones."""
    space, ran = likelihood.space, ~likelihood.failed(true)
    frame = Frame.around(mode, space.periods).leading(space.n_forward)
    terms = lambda some: np.column_stack([np.ones(len(some)), frame.whiten(points[some])])
    design, gaps = terms(repeated[ran]), np.where(likelihood.used, true - outputs[repeated], 0)[ran]
    if (spare := len(design) - design.shape[1]) < design.shape[1]:
        return None
    slopes = np.linalg.lstsq(design, gaps)[0]
    sizes = likelihood.sizes(gaps - design @ slopes, true[ran][0], points[repeated[ran][0]])
    # At other runs than those that were fitted, the errors are larger by this factor.
    error = np.median(sizes) * len(design) / spare
    if not error < LARGEST_ERROR:
        return None
    corrected = outputs[runs] + terms(runs) @ slopes
    misfits = likelihood.misfits(corrected, points[runs])
    return Lessons(points[runs], corrected, misfits, np.full(len(runs), 1 / (1 + error**2)))
