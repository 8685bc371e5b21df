"""Which moments exist: a few runs far out along each prior's tails, from the best minimum."""

import numpy as np

from ....model.space import Space
from ..budget import MOST_FOR_A_KERNEL

# Where each parameter's tails are tried with the others at the best minimum, in prior deviations.
TRIED_DEPTHS = (2.5, 5.0)
# A prior without a variance is tried here too: its tail holds 1e-12.
FURTHEST_DEPTH = 7.0
# Tail indices are measured, so 1 and 2 come out a little high.
INDEX_SLACK = 1.02


def tail_depths(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Which coordinates to move, and to where. Among many, only those with heavy tails."""
    # The priors' lower and upper tails (2, d) that leave no variance.
    trials, heavy = [], space.tail_indices <= 2 * INDEX_SLACK
    for j in np.flatnonzero(~space.linear & ~space.periodic):
        for side, is_heavy in zip((-1, 1), heavy[:, j]):
            if is_heavy or space.dim <= MOST_FOR_A_KERNEL:
                depths = (*TRIED_DEPTHS, FURTHEST_DEPTH) if is_heavy else TRIED_DEPTHS
                trials += [(j, side * depth) for depth in depths]
    return np.array([j for j, _ in trials], int), np.array([depth for _, depth in trials])


def tail_points(space: Space, centre: np.ndarray) -> np.ndarray:
    moved, depths = tail_depths(space)
    return np.where(moved[:, None] == np.arange(space.dim), depths[:, None], centre)


def finite_moments(space: Space, log_shares: np.ndarray) -> np.ndarray:
    """How many of each parameter's first two moments exist.

    `log_shares` is the density of its variance at each of `tail_depths`, relative to the mode's. If
    that is large at the furthest and still rising, the data do not cut the prior's tail off.
    """
    moved, depths = tail_depths(space)
    counts = np.full(space.dim, 2)
    for i in np.flatnonzero(abs(depths) == FURTHEST_DEPTH):
        index = space.tail_indices[int(depths[i] > 0), moved[i]]
        if log_shares[i] > -FURTHEST_DEPTH and log_shares[i] > log_shares[i - 1] - 1:
            counts[moved[i]] = min(counts[moved[i]], int(index > INDEX_SLACK))
    return counts
