"""Whether the search has found every mode, in the light of what a later stage has learnt."""

import math

import numpy as np

from ...mixture import log_density
from .chart import Chart
from .limits import HITS_TOTAL
from .stage import Answer, Ground
from .tails import leverage_of

# A minimum matters to a finished answer if it holds this share of the mass or of a variance, and is
# lacking if its peak stands this many nats above the answer.
NOTABLE_SHARE, LACKING = 1e-3, 3.0
# Minima whose Gaussians hold less than this share of the evidence are no guide to the mass.
MASSLESS = 0.05


def lacks_a_peak(ground: Ground, answer: Answer) -> bool:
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
    shares = shares * leverage_of(space, laplace.means, centre, spread, ground.unbounded)
    return bool(((excess > level + LACKING) & (shares > NOTABLE_SHARE)).any())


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
