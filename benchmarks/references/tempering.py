"""A reference for a few parameters: a long run of tempered sequential Monte Carlo.

It shares no code with the library.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp, softmax

PARTICLES, MOVES, KEPT_SHARE = 4096, 20, 0.7


def tempered_draws(
    log_likelihood: Callable[[np.ndarray], np.ndarray], dim: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draws and the log evidence, under a uniform prior on the unit cube."""
    heights_at = lambda x: np.nan_to_num(log_likelihood(np.clip(x, 0, 1)), nan=-np.inf)
    x, beta, log_evidence = rng.random((PARTICLES, dim)), 0.0, 0.0
    heights = heights_at(x)
    while beta < 1:
        is_gentle = lambda s, h=heights: (softmax(s * h) ** 2).sum() * KEPT_SHARE * PARTICLES < 1
        step = next(filter(is_gentle, (1 - beta) * 0.9 ** np.arange(400)))
        log_evidence += logsumexp(step * heights) - np.log(PARTICLES)
        chosen = rng.choice(PARTICLES, PARTICLES, p=softmax(step * heights))
        x, heights, beta = x[chosen], heights[chosen], 1 if step == 1 - beta else beta + step
        for _ in range(MOVES * (3 if beta == 1 else 1)):
            # Differential evolution, at many scales and in some of the coordinates.
            differences = x[rng.permutation(PARTICLES)] - x[rng.permutation(PARTICLES)]
            moving = rng.random(x.shape) < rng.choice([0.3, 1], (PARTICLES, 1))
            trial = x + moving * differences * np.minimum(
                10 ** rng.uniform(-1.5, 0.3, (PARTICLES, 1)), 1
            )
            found = np.where((abs(trial - 0.5) < 0.5).all(1), heights_at(trial), -np.inf)
            taken = np.log(rng.random(PARTICLES)) < beta * (found - heights)
            x[taken], heights[taken] = trial[taken], found[taken]
    return x, float(log_evidence)
