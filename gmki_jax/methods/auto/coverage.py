"""Whether the search has found every mode, in the light of what a later stage has learnt."""

import dataclasses
import math

import numpy as np

from ..._arrays import wrapped
from ...mixtures.dense import log_density, nearest_components
from ..interface import Batch
from .checks.failures import failures_are_a_region
from .gauss_newton import sites_of
from .limits import BARRIER, HITS_TOTAL, LACKING, LAG_SLACK, MASSLESS, NEGLIGIBLE_MASS
from .search.basins import Basins
from .search.hill_valley import STOPS
from .stage import Estimate, Fault, Kind, StageInputs

LINE = np.r_[0, STOPS, 1]  # of the way from a start's place to the posterior


def lacking(inputs: StageInputs, estimate: Estimate) -> np.ndarray:
    """The masses of the peaks that matter, and that the answer lacks."""
    space, laplace, mixture = inputs.space, inputs.laplace(), estimate.mixture
    covered = log_density(mixture, laplace.means, space.periods)
    excess = -np.array([peak.fit.misfit for peak in inputs.peaks]) - covered
    shares = laplace.weights
    level = excess[covered.argmax()]
    if estimate.r_hat is not None and estimate.log_evidence is not None:
        level = estimate.log_evidence
        shares = np.exp(np.minimum(inputs.log_masses() - estimate.log_evidence, 0))
    centre, spread = mixture.means[mixture.log_weights.argmax()], np.sqrt(np.diag(mixture.cov))
    stakes = shares * inputs.units.leverage(laplace.means, centre, spread)
    return np.asarray(shares[(excess > level + LACKING) & (stakes > NEGLIGIBLE_MASS)])


def in_doubt(inputs: StageInputs, estimate: Estimate) -> Estimate | None:
    """The chains' answer with a fault, if it lacks peaks but still has most of the mass."""
    if estimate.r_hat is None or (mass := lacking(inputs, estimate).sum()) > 0.5:
        return None
    return dataclasses.replace(estimate, faults=[Fault(Kind.LOST_PEAK, mass)], runs_needed=None)


def funnel_level(inputs: StageInputs, basins: Basins, estimate: Estimate) -> float | None:
    """The posterior's median Φ_R, if enough starts went down past it and found no mass below it."""
    if estimate.log_evidence is None or estimate.true_draws is None or estimate.draws is None:
        return None
    if np.logaddexp.reduce(inputs.log_masses()) > estimate.log_evidence + math.log(MASSLESS):
        return None
    runs, weights = estimate.true_draws
    totals = inputs.space.totals(inputs.archive.points[runs], inputs.archive.misfits[runs])
    level = float(np.quantile(totals, 0.5, weights=weights, method="inverted_cdf"))
    return level if basins.n_below(level) >= HITS_TOTAL else None


@dataclasses.dataclass
class FunnelTest:
    """In a hierarchy the starts go on down a funnel and never arrive, so they give no hits.

    They vouch for an answer only if no barrier parts any of them from it. One that is parted from
    it may be under a mode that the answer lacks.
    """

    searched: int  # the search's runs when the test was made
    level: float
    n_under_way: int  # the first so many lines are from descents, and the others from their ends
    has_passed: bool | None = None  # None while its runs are out

    @staticmethod
    def points(inputs: StageInputs, basins: Basins, estimate: Estimate) -> np.ndarray:
        """On a straight line from each start's place to the nearest component of the answer."""
        ends, periods = [minimum.fit.point for minimum in basins.minima], inputs.space.periods
        places = np.array([w.site.point for w in basins.descents] + ends + basins.lost)
        nearest = nearest_components(estimate.mixture, places, periods)[0]
        ways = wrapped(np.asarray(estimate.mixture.means)[nearest] - places, periods)
        return np.concatenate(places[:, None] + LINE[:, None] * ways[:, None])

    def absorb(self, inputs: StageInputs, batch: Batch) -> None:
        assert batch.outputs is not None
        sites = sites_of(inputs.likelihood, batch.points, batch.outputs)
        totals = np.array([np.inf if site is None else site.misfit for site in sites])
        if batch.failed.any() and not failures_are_a_region(inputs):
            totals[batch.failed] = -np.inf
        lines = totals.reshape(-1, len(LINE))
        lags = lines[:, 0] - np.min(lines[:, 0], where=np.isfinite(lines[:, 0]), initial=self.level)
        ceilings = np.maximum(lines[:, [0, -1]].max(1), self.level) + BARRIER
        ceilings += LAG_SLACK * np.maximum(lags, 0)
        matters = (lines[:, 0] < self.level) | (np.arange(len(lines)) < self.n_under_way)
        self.has_passed = bool((lines.max(1) < ceilings)[matters].all())
