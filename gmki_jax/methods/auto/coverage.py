"""Whether the search has found every mode, in the light of what a later stage has learnt."""

import dataclasses
import math

import numpy as np

from ...mixture import log_density
from .limits import HITS_TOTAL
from .search.basins import Basins
from .stage import Estimate, Fault, Kind, StageInputs

# A minimum matters to a finished answer if it holds this share of the mass or of a variance, and is
# lacking if its peak stands this many nats above the answer.
NOTABLE_SHARE, LACKING = 1e-3, 3.0
# Minima whose Gaussians hold less than this share of the evidence are no guide to the mass.
MASSLESS = 0.05


def lacking(inputs: StageInputs, estimate: Estimate) -> np.ndarray:
    """The masses of the peaks that matter, and that the answer lacks."""
    space, laplace, mixture = inputs.space, inputs.laplace(), estimate.mixture
    covered = log_density(mixture, laplace.means, space.periods)
    excess, shares = (
        -np.array([peak.fit.misfit for peak in inputs.peaks]) - covered,
        laplace.weights,
    )
    level = excess[covered.argmax()]
    if estimate.r_hat is not None and estimate.log_evidence is not None:
        level, shares = (
            estimate.log_evidence,
            np.exp(np.minimum(inputs.log_masses() - estimate.log_evidence, 0)),
        )
    centre, spread = mixture.means[mixture.log_weights.argmax()], np.sqrt(np.diag(mixture.cov))
    stakes = shares * inputs.units.leverage(laplace.means, centre, spread)
    return np.asarray(shares[(excess > level + LACKING) & (stakes > NOTABLE_SHARE)])


def in_doubt(inputs: StageInputs, estimate: Estimate) -> Estimate | None:
    """The chains' answer with a fault, if it lacks peaks but still has most of the mass."""
    if estimate.r_hat is None or (mass := lacking(inputs, estimate).sum()) > 0.5:
        return None
    return dataclasses.replace(estimate, faults=[Fault(Kind.LOST_PEAK, mass)], runs_needed=None)


def ends_in_funnels(inputs: StageInputs, basins: Basins, estimate: Estimate) -> bool:
    """Whether enough starts went down past the posterior, and found no mass below it.

    In a hierarchy they go on down a funnel and never arrive, so they give no hits.
    """
    if estimate.log_evidence is None or estimate.true_draws is None or estimate.draws is None:
        return False
    if np.logaddexp.reduce(inputs.log_masses()) > estimate.log_evidence + math.log(MASSLESS):
        return False
    runs, weights = estimate.true_draws
    totals = inputs.space.totals(inputs.archive.points[runs], inputs.archive.misfits[runs])
    return (
        basins.n_below(float(np.quantile(totals, 0.5, weights=weights, method="inverted_cdf")))
        >= HITS_TOTAL
    )
