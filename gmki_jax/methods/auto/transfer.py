"""A warm start's stage: some of a similar model's runs again, in each of its modes.

They measure the difference between the models, so that the other runs, corrected, can teach the
network. The search is always made again, since no repeats can show that the new model has no
further modes.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from ...emulators import Frame
from ...mixtures.dense import GaussianMixture, nearest_components, subset
from ...mixtures.modes import LIGHT, clusters
from ...model.likelihoods.likelihood import Likelihood
from ..interface import Batch, WarmStart
from ..stencil import is_apart
from .budget import MOST_FOR_A_KERNEL
from .stage import Estimate, Lessons, StageInputs, Status

# Runs this close to the one before, in the prior's deviations, are part of a stencil.
STENCIL_STEP = 1e-3
# A mode's bulk ends so many deviations beyond a Gaussian's typical radius.
BULK = 4.0
# A fit of the difference gets so many runs for each linear term, in each of the heaviest so many
# modes. All repeats take at most this share of the budget.
RUNS_PER_TERM, MOST_MODES, REPEATS_SHARE = 3, 4, 0.25
# If some fail, so many for each term must be left.
FEWEST_PER_TERM = 2
# Where that predicts better, the fit also uses the old outputs' bends, in at most so many
# directions. Below this size, in the outputs' spreads, they are rounding.
MOST_BENDS, FAINTEST_BEND = 256, 1e-4
# It then tries these ridges. Its constant term is this large, so that they spare it.
RIDGES, CONSTANT = (1e-3, 1e-2, 0.1, 1.0), 100.0
# Corrected runs that still err by more noise deviations than this would teach the wrong model.
LARGEST_ERROR = 3.0


@dataclasses.dataclass
class Transfer:
    warm: WarmStart
    status: Status = Status.RUNNING
    # The old runs that are repeated, for each mode.
    groups: list[np.ndarray] = dataclasses.field(default_factory=list)
    lessons: Lessons | None = None

    @property
    def activity(self) -> str:
        return "compare"

    def current_estimate(self, inputs: StageInputs) -> Estimate:
        return Estimate(self.warm.mixture or inputs.laplace())

    def request(
        self, inputs: StageInputs, left: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        count = inputs.space.n_forward
        if self.status == Status.RUNNING and not self.groups and count > MOST_FOR_A_KERNEL:
            modes, size = self._modes(inputs), RUNS_PER_TERM * (count + 1)
            if 0 < len(modes) * size <= min(REPEATS_SHARE * left, inputs.capacity):
                self.groups = [_evenly(runs[len(runs) // 2 :], size) for _, runs in modes]
                if len(chosen := np.concatenate(self.groups)):
                    return self.warm.points[chosen]
        self.status = Status.GAVE_UP if self.lessons is None else Status.PASSED
        return None

    def _modes(self, inputs: StageInputs) -> list[tuple[GaussianMixture, np.ndarray]]:
        """The heaviest old modes, each with the runs in its bulk."""
        mixture, periods = self.warm.mixture, inputs.space.periods
        if mixture is None:
            return []
        runs = np.flatnonzero(is_apart(self.warm.points, STENCIL_STEP))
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
        if likelihood is None or batch.outputs is None or not self.groups:
            return
        if likelihood.layout.required.size > warm.outputs.shape[1]:
            return  # A black box has shown other outputs than it had.
        ends, width = np.cumsum([len(group) for group in self.groups]), likelihood.layout.size
        # A round that an earlier release asked for begins with other runs.
        parts = np.split(np.arange(len(batch.points) - ends[-1], len(batch.points)), ends[:-1])
        # Extra outputs may have come or gone.
        old = np.pad(warm.outputs[:, :width], ((0, 0), (0, max(width - warm.outputs.shape[1], 0))))
        found = [
            _corrected(likelihood, mode, warm.points, old, runs, repeated, batch.outputs[rows])
            for (mode, runs), repeated, rows in zip(self._modes(inputs), self.groups, parts)
        ]
        if useful := [lessons for lessons in found if lessons is not None]:
            self.lessons = Lessons(*map(np.concatenate, zip(*useful)))


def _evenly(runs: np.ndarray, count: int) -> np.ndarray:
    return runs[np.unique(np.arange(count) * len(runs) // count)] if len(runs) else runs


def _features(u: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """A constant, the whitened points, and what the old outputs have beyond a linear map of those.
    Two similar models differ most where they bend."""
    terms = np.column_stack([np.full(len(u), CONSTANT), u / u.shape[1] ** 0.5])
    spreads = outputs.std(0)
    scaled = (outputs - outputs.mean(0)) / np.where(spreads > 0, spreads, 1)
    scaled = scaled @ np.linalg.svd(_evenly(scaled, MOST_BENDS), full_matrices=False)[2].T
    bends = scaled - terms @ np.linalg.lstsq(terms, scaled)[0]
    size = np.sqrt((bends**2).sum(1).mean())
    return np.column_stack([terms, bends / max(size, FAINTEST_BEND)])


def _ridge_fits(
    design: np.ndarray, y: np.ndarray, ridges: Sequence[float]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each ridge: the slopes, and each row's error if it is left out."""
    left, stretches, right = np.linalg.svd(design, full_matrices=False)
    stretches = np.maximum(stretches, np.finfo(float).eps * stretches[0])
    for ridge in ridges:
        kept = stretches**2 / (stretches**2 + ridge)
        slopes = right.T * (stretches / (stretches**2 + ridge)) @ (left.T @ y)
        yield slopes, (y - design @ slopes) / (1 - left**2 @ kept)[:, None]


def _corrected(
    likelihood: Likelihood,
    mode: GaussianMixture,
    points: np.ndarray,
    outputs: np.ndarray,
    runs: np.ndarray,
    repeated: np.ndarray,
    true: np.ndarray,
) -> Lessons | None:
    """A mode's old `runs`, plus a fit of the difference at the `repeated` ones among them."""
    space, ran = likelihood.space, ~likelihood.failed(true)
    if ran.sum() < FEWEST_PER_TERM * (space.n_forward + 1):
        return None
    frame = Frame.around(mode, space.periods).leading(space.n_forward)
    features = _features(frame.whiten(points[runs]), outputs[runs][:, likelihood.used])
    gaps = np.where(likelihood.used, true - outputs[repeated], 0)[ran]
    sizes = lambda errors: likelihood.sizes(errors, true[ran][0], points[repeated[ran][0]])
    design = features[np.searchsorted(runs, repeated[ran])]
    fits = [
        *_ridge_fits(design[:, : space.n_forward + 1], gaps, [0.0]),
        *_ridge_fits(design, gaps, RIDGES),
    ]
    errors = [(np.median(sizes(left_out)), slopes) for slopes, left_out in fits]
    error, slopes = min(errors, key=lambda fit: np.nan_to_num(fit[0], nan=np.inf))
    if not error < LARGEST_ERROR:
        return None
    corrected = outputs[runs] + features[:, : len(slopes)] @ slopes
    misfits = likelihood.misfits(corrected, points[runs])
    return Lessons(points[runs], corrected, misfits, np.full(len(runs), 1 / (1 + error**2)))
