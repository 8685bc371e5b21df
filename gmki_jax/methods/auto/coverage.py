"""Whether the search has found every mode, in the light of what a later stage has learnt."""

import dataclasses
import math

import numpy as np

from ...mixture import log_density
from .chart import Chart
from .limits import HITS_TOTAL
from .stage import Answer, Fault, Ground, Kind
from .tails import leverage_of

# A minimum matters to a finished answer if it holds this share of the mass or of a variance, and is
# lacking if its peak stands this many nats above the answer.
NOTABLE_SHARE, LACKING = 1e-3, 3.0
# Minima whose Gaussians hold less than this share of the evidence are no guide to the mass.
MASSLESS = 0.05


def lacking(ground: Ground, answer: Answer) -> np.ndarray:
    """The masses of the peaks that matter, and that the answer lacks."""
    space, laplace, mixture = ground.space, ground.laplace(), answer.mixture
    covered = log_density(mixture, laplace.means, space.periods)
    excess, shares = (
        -np.array([peak.fit.misfit for peak in ground.peaks]) - covered,
        laplace.weights,
    )
    level = excess[covered.argmax()]
    if answer.r_hat is not None and answer.log_evidence is not None:
        level, shares = (
            answer.log_evidence,
            np.exp(np.minimum(ground.log_masses() - answer.log_evidence, 0)),
        )
    centre, spread = mixture.means[mixture.log_weights.argmax()], np.sqrt(np.diag(mixture.cov))
    stakes = shares * leverage_of(space, laplace.means, centre, spread, ground.unbounded)
    return np.asarray(shares[(excess > level + LACKING) & (stakes > NOTABLE_SHARE)])


def in_doubt(ground: Ground, answer: Answer) -> Answer | None:
    """The chains' answer with a fault, if it lacks peaks but still has most of the mass."""
    if answer.r_hat is None or (mass := lacking(ground, answer).sum()) > 0.5:
        return None
    return dataclasses.replace(answer, faults=[Fault(Kind.LOST_PEAK, mass)], runs_needed=None)


def ends_in_funnels(ground: Ground, chart: Chart, answer: Answer) -> bool:
    """Whether enough starts went down past the posterior, and found no mass below it.

    In a hierarchy they go on down a funnel and never arrive, so they give no hits.
    """
    if answer.log_evidence is None or answer.true_draws is None or answer.draws is None:
        return False
    if np.logaddexp.reduce(ground.log_masses()) > answer.log_evidence + math.log(MASSLESS):
        return False
    runs, weights = answer.true_draws
    totals = ground.totals(ground.archive.points[runs], ground.archive.misfits[runs])
    return (
        chart.n_below(float(np.quantile(totals, 0.5, weights=weights, method="inverted_cdf")))
        >= HITS_TOTAL
    )
