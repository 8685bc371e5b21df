"""Which components of a mixture make up one mode."""

from collections.abc import Iterator

import numpy as np

from .._arrays import invert_lower, wrapped
from .dense import GaussianMixture, Mixture, log_density, log_total, weighted_log_densities

# Two peaks are one mode unless the density between them falls below this share of the lower.
SHALLOW = 0.5
# A light group needs a deeper valley, since the last components of a tail often stand a little
# apart.
LIGHT, SHALLOW_IF_LIGHT = 0.01, 0.01
NEIGHBOURS = 6
# Between components further apart than this squared distance there is no pass worth tracing.
FAR_APART = 200
# Pairs are traced together, as many as have this many numbers in a matrix each.
PAIR_NUMBERS = 2**20
# Fine near both ends, where the path between components of very different widths moves fastest.
BLENDS = 1 / (1 + np.exp(-np.linspace(-8, 8, 33)))[:, None]


def modes_of(mixture: Mixture, periods: np.ndarray) -> list[np.ndarray]:
    """As `clusters`. A low-rank mixture's components were merged already, on true runs."""
    if isinstance(mixture, GaussianMixture):
        return clusters(mixture, periods)
    return list(np.argsort(-mixture.log_weights, kind="stable")[:, None])


def labels_of(groups: list[np.ndarray]) -> np.ndarray:
    """For each component, the number of its group."""
    numbers = np.repeat(np.arange(len(groups)), [len(members) for members in groups])
    return numbers[np.argsort(np.concatenate(groups))]


def clusters(mixture: GaussianMixture, periods: np.ndarray) -> list[np.ndarray]:
    """The indices of each mode's components, heaviest mode first.

    Components join across their highest pass first, and only while that pass is high beside the
    lower of the two groups' peaks. So a light component between two modes joins one of them, and
    does not join them up.
    """
    if (count := len(mixture.means)) == 1:
        return [np.arange(1)]
    at_means = weighted_log_densities(mixture, mixture.means, periods)
    peaks = log_total(at_means)
    # The components that are densest at each mean, and those whose means each component covers
    # best.
    reach = np.asarray(at_means - peaks[None])
    pairs = np.sort(np.vstack([_highest(x, NEIGHBOURS + 1) for x in (reach, reach.T)]), axis=1)
    pairs = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
    passes = sorted(_passes(mixture, periods, pairs), reverse=True)

    # A group goes by its highest component, under whose index its mass is kept.
    group, weights, masses = np.arange(count), mixture.weights, np.array(mixture.weights)
    for height, pair in passes:
        lower, higher = sorted(group[pair], key=peaks.__getitem__)
        shallow = SHALLOW if masses[lower] > LIGHT else SHALLOW_IF_LIGHT
        if lower != higher and height >= peaks[lower] + np.log(shallow):
            group[group == lower] = higher
            masses[higher] += masses[lower]
    members = [np.flatnonzero(group == label) for label in np.unique(group)]
    return sorted(members, key=lambda indices: -weights[indices].sum())


def _highest(table: np.ndarray, count: int) -> np.ndarray:
    """The places (n, 2) of so many of the highest entries in each row.

    For so few, one sweep for each is several times quicker than a partition.
    """
    left, rows, places = table.copy(), np.arange(len(table)), []
    for _ in range(count):
        columns = left.argmax(1)
        left[rows, columns] = -np.inf
        places.append(np.column_stack([rows, columns]))
    return np.vstack(places)


def _passes(
    mixture: GaussianMixture, periods: np.ndarray, pairs: np.ndarray
) -> Iterator[tuple[float, list[int]]]:
    """For the pairs (n, 2) that are not far apart, the lowest log density between the two.

    A pair's peaks and passes lie on x(α) = argmin (1 − α)‖x − mᵢ‖²ᵢ + α‖x − mⱼ‖²ⱼ, in the
    components' own norms.
    """
    (log_weights, means, factors), dim = map(np.asarray, mixture.tree_flatten()[0]), len(periods)
    inverses = invert_lower(factors)
    size = max(1, PAIR_NUMBERS // dim**2)
    for some in np.split(pairs, range(size, len(pairs), size)):
        i, j = some.T
        axes, stretches, _ = np.linalg.svd(inverses[i] @ factors[j])
        gaps = (wrapped(means[j] - means[i], periods)[:, None] @ inverses[i].mT @ axes)[:, 0]
        squared = (gaps**2 / (1 + stretches**2)).sum(1)
        near = squared <= FAR_APART + abs(log_weights[i] - log_weights[j])
        paths = gaps[:, None] * BLENDS / (BLENDS + (1 - BLENDS) * stretches[:, None] ** 2)
        points = (means[i, None] + paths @ (factors[i] @ axes).mT)[near].reshape(-1, dim)
        heights = log_density(mixture, points, periods).reshape(-1, len(BLENDS))
        yield from zip(heights.min(1), some[near].tolist())
