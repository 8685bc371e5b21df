"""Runs that failed. Where they cluster the posterior is zero; scattered ones are accidents."""

import numpy as np

from ....model.archive import Archive

FAILURE_NEIGHBOURS = 3
CLUSTER_ALARM_RATE = 1e-4
MOST_ASKED, LATEST_RUNS = 500, 20_000
FEW_COORDINATES = 6  # up to so many, a failure's neighbours show any region


def failures_are_a_region(archive: Archive) -> bool:
    """The one rule of every stage. If not, failed runs are accidents, and say nothing."""
    runs = np.flatnonzero(np.isfinite(archive.points).all(1))[-LATEST_RUNS:]
    return failures_cluster(archive.points[runs, : archive.space.n_forward], archive.failed[runs])


def failures_cluster(points: np.ndarray, failed: np.ndarray) -> bool:
    """Whether a failure's neighbours, or its place, foretell it beyond chance."""
    count, (n, d) = int(failed.sum()), points.shape
    if count < 2 or n - count <= d + FAILURE_NEIGHBOURS:
        return False
    from scipy.spatial import KDTree
    from scipy.special import bdtrc, chdtrc
    from scipy.stats import rankdata

    # Ranks make both tests blind to scales and to outliers.
    ranks = rankdata(points, axis=0) - (n + 1) / 2
    asked = ranks[failed][:MOST_ASKED]
    failed_neighbours = failed[KDTree(ranks).query(asked, FAILURE_NEIGHBOURS + 1)[1][:, 1:]].sum()
    # Neighbours are often mutual, so each counts half.
    by_neighbours = bdtrc(
        failed_neighbours // 2 - 1, FAILURE_NEIGHBOURS * len(asked) // 2, count / n
    )
    explained = np.linalg.qr(ranks)[0].T @ (failed - failed.mean())
    by_direction = chdtrc(d, explained @ explained / failed.var())
    # Among many coordinates, neighbours say little of a region that is bounded in a few of them.
    central = np.linalg.qr(abs(ranks) - abs(ranks).mean(0))[0].T @ (failed - failed.mean())
    by_centre = chdtrc(d, central @ central / failed.var()) if d > FEW_COORDINATES else 1
    return bool(min(by_neighbours, by_direction, by_centre) < CLUSTER_ALARM_RATE)
