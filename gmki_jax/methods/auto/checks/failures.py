"""Runs that failed. Where they cluster the posterior is zero; scattered ones are accidents."""

import numpy as np

from ...stencil import is_apart
from ..limits import CLUSTER_ALARM_RATE
from ..stage import StageInputs

FAILURE_NEIGHBOURS = 3
MOST_ASKED, LATEST_RUNS = 500, 20_000
# The rate of accidents is taken to hold over so many runs. Runs that are closer than this to the
# one before, in the prior's deviations, are part of a stencil, and are often lost together.
STEADY_RUNS, STENCIL_STEP = 32, 1e-4


def failures_are_a_region(inputs: StageInputs) -> bool:
    """The one rule of every stage. If not, failed runs are accidents, and say nothing."""
    archive = inputs.archive
    if not archive.failed.any():
        return False
    runs = np.flatnonzero(np.isfinite(archive.points).all(1))[-LATEST_RUNS:]
    points = archive.points[runs, : archive.space.n_forward]
    # A point that was repeated counts once.
    kept = np.sort(np.unique(points.sum(1).round(12), return_index=True)[1])
    if not inputs.has_accidents:
        return failures_cluster(points[kept], archive.failed[runs[kept]])
    # Accidents come and go, as when a node is lost, and later runs lie closer to the posterior.
    kept = kept[is_apart(points[kept], STENCIL_STEP)]
    return failures_cluster(points[kept], archive.failed[runs[kept]], STEADY_RUNS)


def failures_cluster(points: np.ndarray, failed: np.ndarray, stretch: int = LATEST_RUNS) -> bool:
    """Whether a failure's neighbours, or its place, foretell it beyond the rate of failure in its
    own `stretch` of consecutive runs."""
    count, (n, d) = int(failed.sum()), points.shape
    if count < 2 or n - count <= d + FAILURE_NEIGHBOURS:
        return False
    from scipy.spatial import KDTree
    from scipy.special import bdtrc, chdtrc
    from scipy.stats import rankdata

    def local_means(x: np.ndarray) -> np.ndarray:
        parts = np.array_split(x, max(n // stretch, 1))
        return np.repeat([part.mean(0) for part in parts], list(map(len, parts)), axis=0)

    # Ranks make the tests blind to scales and to outliers.
    ranks, rates = rankdata(points, axis=0) - (n + 1) / 2, local_means(failed)
    near = KDTree(ranks).query(ranks[failed][:MOST_ASKED], FAILURE_NEIGHBOURS + 1)[1][:, 1:]
    # Neighbours are often mutual, so each counts half.
    chances = [bdtrc(failed[near].sum() // 2 - 1, near.size // 2, rates[near].mean())]
    spreads = np.sqrt(rates * (1 - rates))
    surprises = (failed - rates) / np.maximum(spreads, np.finfo(float).eps)
    # Among many coordinates, neighbours say little of a region that is bounded in a few of them.
    for places in (ranks, abs(ranks)):
        explained = np.linalg.qr(spreads[:, None] * (places - local_means(places)))[0].T @ surprises
        chances.append(chdtrc(d, explained @ explained))
    return bool(min(chances) < CLUSTER_ALARM_RATE)
