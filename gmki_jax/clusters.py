"""Which components of a mixture make up one mode."""

import numpy as np
from scipy.special import logsumexp

from ._arrays import solve_lower, wrapped
from .mixture import GaussianMixture, weighted_log_densities

# Two peaks are one mode unless the density between them falls below this share of the lower.
SHALLOW = 0.5
# A light group needs a deeper valley, since the last components of a tail often stand a little
# apart.
LIGHT, SHALLOW_IF_LIGHT = 0.01, 0.01
NEIGHBOURS = 6
# Between components further apart than this squared distance there is no pass worth tracing.
FAR_APART = 200
# Fine near both ends, where the path between components of very different widths moves fastest.
BLENDS = 1 / (1 + np.exp(-np.linspace(-8, 8, 33)))[:, None]


def clusters(mixture: GaussianMixture, periods: np.ndarray) -> list[np.ndarray]:
    """The indices of each mode's components, heaviest mode first.

    Components join across their highest pass first, and only while that pass is high beside the
    lower of the two groups' peaks. So a light component between two modes joins one of them, and
    does not join them up.
    """
    count = len(mixture.means)
    at_means = weighted_log_densities(mixture, mixture.means, periods)
    peaks = np.logaddexp.reduce(at_means, axis=0)
    # The components that are densest at each mean, and those whose means each component covers
    # best.
    reach = at_means - peaks[None]
    nearest = [np.argsort(-scores, axis=1)[:, : NEIGHBOURS + 1] for scores in (reach, reach.T)]
    pairs = sorted(
        {
            (min(i, j), max(i, j))
            for table in nearest
            for i in range(count)
            for j in table[i]
            if i != j
        }
    )
    paths = {pair: path for pair in pairs if (path := _ridge(mixture, periods, *pair)) is not None}
    passes = []
    if paths:
        terms = weighted_log_densities(mixture, np.concatenate(list(paths.values())), periods)
        heights = logsumexp(terms, axis=0).reshape(len(paths), -1)
        passes = sorted(zip(heights.min(1), paths), reverse=True)

    group = np.arange(count)
    for height, (i, j) in passes:
        a, b = group[i], group[j]
        lower = min((group == a, group == b), key=lambda members: peaks[members].max())
        shallow = SHALLOW if mixture.weights[lower].sum() > LIGHT else SHALLOW_IF_LIGHT
        if height >= peaks[lower].max() + np.log(shallow):
            group[group == b] = a
    members = [np.flatnonzero(group == label) for label in np.unique(group)]
    return sorted(members, key=lambda indices: -mixture.weights[indices].sum())


def _ridge(mixture: GaussianMixture, periods: np.ndarray, i: int, j: int) -> np.ndarray | None:
    """The curve on which a pair's peaks and passes lie, or `None` if the two are far apart.

    It is x(α) = argmin (1 − α)‖x − mᵢ‖²ᵢ + α‖x − mⱼ‖²ⱼ, in the components' own norms.
    """
    axes, stretches, _ = np.linalg.svd(solve_lower(mixture.factors[i], mixture.factors[j].T).T)
    gap = (
        solve_lower(mixture.factors[i], wrapped(mixture.means[j] - mixture.means[i], periods))
        @ axes
    )
    if (gap**2 / (1 + stretches**2)).sum() > FAR_APART + abs(
        mixture.log_weights[i] - mixture.log_weights[j]
    ):
        return None
    path = gap * BLENDS / (BLENDS + (1 - BLENDS) * stretches**2)
    return mixture.means[i] + path @ (mixture.factors[i] @ axes).T
