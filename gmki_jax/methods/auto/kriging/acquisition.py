"""Where the emulators are too unsure to rule mass out, and which true runs would settle it.

A design can agree with itself before it has reached the whole posterior, so a check on its own
draws is not enough. Candidates are drawn well beyond them, and each is given the benefit of the
doubt.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ....emulators.kernel import nearest
from ....mixtures.dense import GaussianMixture
from ..limits import LARGEST_DOUBT
from ..proposal import Proposal, Shares
from ..stage import StageInputs
from .importance_sampling import pass_size
from .regions import Learnt, edge_depth
from .sample import Sample
from .surrogate import Surrogate

WIDE = Shares((0.4, 0.4, 0.2))  # for the candidates, and for a first design
# The doubt is this many expected errors.
CAUTION = 1.5
# An emulator errs "wildly" where the posterior is more than e times what it says.
WILD_ERROR = 1.0
# Missing mass is joined to the known by a rim that the emulator puts only a few nats too low. So
# the benefit of the doubt stops there, and far places of which nothing is known are left to the
# search.
LARGEST_BENEFIT = 7.0
# Far from every run an emulator misjudges its own error, so there the benefit is at least this.
FAR_BENEFIT = 4.0
# No one candidate stands for more than this share.
LARGEST_SHARE = 0.1
SAME_RUN = 1e-3  # distances that differ by less are to the same run


@dataclasses.dataclass
class Candidates:
    """The candidates that were sent for true runs."""

    points: np.ndarray
    log_target: np.ndarray  # what the surrogate gave them
    log_worth: np.ndarray  # adding −Φ_R gives the log of their share of the mass or of a variance
    doubts: np.ndarray  # the share that a wild error could add at each

    def surprise(self, log_target: np.ndarray, other_doubt: float) -> float:
        """The share that is missing, to judge by the true values here.

        The other candidates' doubt counts as far as these bore theirs out, and as if one of them
        had.
        """
        found = _shares(np.nan_to_num(log_target, nan=-np.inf, neginf=-np.inf), self.log_worth)
        missing = np.maximum(found - _shares(self.log_target + WILD_ERROR, self.log_worth), 0).sum()
        borne_out = min(missing / max(self.doubts.sum(), LARGEST_DOUBT), 1)
        return float(missing + other_doubt * max(borne_out, 1 / max(len(found), 1)))


def _shares(log_density: np.ndarray, log_worth: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(log_density + log_worth, np.log(LARGEST_SHARE)))


class Acquisition(NamedTuple):
    candidates: Candidates
    stakes: np.ndarray  # the share of the mass or of a variance that a run at each could change
    core_error: float  # the expected L1 distance between the surrogate and the posterior

    @property
    def doubt(self) -> float:
        return float(self.candidates.doubts.sum())

    def choose(self, surrogate: Surrogate, count: int) -> Candidates:
        """The highest stakes in turn, each lowering those that are now nearer to a run."""
        points, stakes = self.candidates.points, self.stakes.copy()
        owner, gaps = surrogate.owners(points), np.empty(len(points))
        u = np.empty((len(points), surrogate.space.n_forward))
        for i in np.unique(owner):
            region = surrogate.regions[i]
            u[owner == i] = region.emulator.frame.whiten(points[owner == i])
            gaps[owner == i] = nearest(np.vstack([region.ran, region.dead]), u[owner == i])
        chosen = []
        for _ in range(min(count, len(points))):
            chosen.append(i := int(stakes.argmax()))
            apart = np.where(owner == owner[i], np.linalg.norm(u - u[i], axis=1), np.inf)
            stakes *= (np.minimum(apart, gaps) / np.maximum(gaps, np.finfo(float).tiny)) ** 4
            gaps, stakes[i] = np.minimum(gaps, apart), -1
        return Candidates(*(column[chosen] for column in vars(self.candidates).values()))


def _leverages(inputs: StageInputs, sample: Sample, points: np.ndarray) -> np.ndarray:
    scores = inputs.units.scores_by(sample.points, sample.weights, points)
    return 1 + (scores**2).max(1) / 2


def _shown_by_runs(
    inputs: StageInputs,
    surrogate: Surrogate,
    sample: Sample,
    points: np.ndarray,
    heights: np.ndarray,
) -> np.ndarray:
    """The −Φ_R that the nearest run suggests at each point, where the emulators put that run far
    too low. They leave out distant and deep runs, yet those can lie in a tail that sets a variance.
    """
    from scipy.spatial import KDTree

    archive, shown = inputs.archive, np.full(len(points), -np.inf)
    true = -inputs.space.totals(archive.points, archive.misfits)
    runs, true = archive.points[np.isfinite(true)], true[np.isfinite(true)]
    floor = true.max() - edge_depth(inputs.space.dim)
    matters = true + np.log(_leverages(inputs, sample, runs)) > floor
    runs, true = runs[matters], true[matters]
    gaps = true - surrogate.heights(runs)
    missed = np.isfinite(gaps) & (gaps > WILD_ERROR)
    runs, true, gaps, owner = runs[missed], true[missed], gaps[missed], surrogate.owners(points)
    for i in np.unique(owner) if missed.any() else ():
        region, mine = surrogate.regions[i], owner == i
        u, places = map(region.emulator.frame.whiten, (points[mine], runs))
        apart, j = KDTree(places).query(u)
        is_nearest = apart < nearest(region.ran, u) + SAME_RUN
        shown[mine] = np.where(is_nearest, np.minimum(heights[mine] + gaps[j], true[j]), -np.inf)
    return shown


def survey(
    inputs: StageInputs,
    surrogate: Surrogate,
    learnt: list[Learnt],
    mixture: GaussianMixture,
    sample: Sample,
    rng: np.random.Generator,
) -> Acquisition:
    count = pass_size(surrogate) // 2
    proposal = Proposal.around(mixture, inputs.units, WIDE)
    points = proposal.draw(count, rng)
    values, owner = surrogate.values(points), surrogate.owners(points)
    leverage = _leverages(inputs, sample, points)
    log_share = -proposal.densities(points)[1] - np.log(count) - sample.log_evidence(True)[0]
    log_worth, unmasked = log_share + np.log(leverage), surrogate.unmasked(points, values)
    log_target = surrogate.log_target(points, values)
    errors, depths = np.empty((2, len(points)))
    for i in np.unique(owner):
        mine = owner == i
        errors[mine] = learnt[i].expected_errors(inputs, points[mine], values.misfits[mine])
        depths[mine] = np.nan_to_num(values.misfits[mine] - learnt[i].best, nan=0, posinf=0)
    # An error s in the residual r lowers Φ by s(r − s/2), and at most to the best fit.
    reach = np.sqrt(2 * np.maximum(depths, 0)) + 1
    slips = np.minimum(CAUTION * errors / reach, reach)
    benefits = np.clip(slips * (reach - slips / 2), FAR_BENEFIT * ~values.trusted, LARGEST_BENEFIT)
    hoped = np.maximum(
        unmasked + benefits, _shown_by_runs(inputs, surrogate, sample, points, unmasked)
    )
    hoped = np.where(values.alive, hoped, -np.inf)
    shares = functools.partial(_shares, log_worth=log_worth)
    core = np.exp(np.minimum(log_target + log_share, 0))
    doubts = np.maximum(shares(hoped) - shares(log_target + WILD_ERROR), 0)
    return Acquisition(
        Candidates(points, log_target, log_worth, doubts),
        stakes=shares(hoped) - shares(log_target) + values.doubtful * shares(unmasked) / 2,
        core_error=float(core @ np.minimum(errors, 2) / max(core.sum(), np.finfo(float).tiny)),
    )
