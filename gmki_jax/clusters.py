"""Which components of a mixture make up one mode."""

import numpy as np

from ._arrays import solve_lower, wrapped
from .mixture import GaussianMixture, log_density, weighted_log_densities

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
    if (count := len(mixture.means)) == 1:
        return [np.arange(1)]
    at_means = weighted_log_densities(mixture, mixture.means, periods)
    peaks = np.logaddexp.reduce(at_means, axis=0)
    # The components that are densest at each mean, and those whose means each component covers
    # best.
    reach = at_means - peaks[None]
    nearest = [np.argsort(-scores, axis=1)[:, : NEIGHBOURS + 1] for scores in (reach, reach.T)]
    linked = np.zeros((count, count), bool)
    np.put_along_axis(linked, np.hstack(nearest), True, axis=1)
    pairs, paths = _ridges(mixture, periods, np.argwhere(np.triu(linked | linked.T, 1)))
    passes = []
    if len(paths):
        heights = log_density(mixture, np.concatenate(paths), periods).reshape(len(paths), -1)
        passes = sorted(zip(heights.min(1), pairs.tolist()), reverse=True)

    group = np.arange(count)
    for height, (i, j) in passes:
        a, b = group[i], group[j]
        if a == b:
            continue
        lower = min((group == a, group == b), key=lambda members: peaks[members].max())
        shallow = SHALLOW if mixture.weights[lower].sum() > LIGHT else SHALLOW_IF_LIGHT
        if height >= peaks[lower].max() + np.log(shallow):
            group[group == b] = a
    members = [np.flatnonzero(group == label) for label in np.unique(group)]
    return sorted(members, key=lambda indices: -mixture.weights[indices].sum())


def _ridges(
    mixture: GaussianMixture, periods: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (n, 2) that are not far apart, and the curves on which their peaks and passes lie.

    A curve is x(α) = argmin (1 − α)‖x − mᵢ‖²ᵢ + α‖x − mⱼ‖²ⱼ, in the components' own norms.
    """
    (i, j), (log_weights, means, factors) = pairs.T, map(np.asarray, mixture.tree_flatten()[0])
    inverses = np.stack([solve_lower(factor, np.eye(len(periods))).T for factor in factors])[i]
    axes, stretches, _ = np.linalg.svd(inverses @ factors[j])
    gaps = (wrapped(means[j] - means[i], periods)[:, None] @ inverses.mT @ axes)[:, 0]
    near = (gaps**2 / (1 + stretches**2)).sum(1) <= FAR_APART + abs(log_weights[i] - log_weights[j])
    paths = gaps[:, None] * BLENDS / (BLENDS + (1 - BLENDS) * stretches[:, None] ** 2)
    return pairs[near], (means[i, None] + paths @ (factors[i] @ axes).mT)[near]
