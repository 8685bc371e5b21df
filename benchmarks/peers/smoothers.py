"""iterative_ensemble_smoother's ES-MDA, plain and with each of its localisations."""

from collections.abc import Callable
from typing import Any

import numpy as np

# The inflation falls by this factor over the rounds, which suits nonlinear models.
INFLATION_RANGE = 1000.0


def smoothed(
    model: Callable[[np.ndarray], np.ndarray],
    members: np.ndarray,
    data: np.ndarray,
    noise: Any,
    rounds: int,
    localisation: str | np.ndarray,
    seed: int,
) -> np.ndarray:
    """The members (n, d) after so many rounds of `model`, which takes them all.

    The `localisation` is "plain", "adaptive", or a taper (d, data) for the Kalman gain.
    """
    import iterative_ensemble_smoother as peer

    options: dict[str, Any] = {}
    kind = peer.ESMDA
    if isinstance(localisation, np.ndarray):
        kind, options = peer.LocalizedESMDA, {"localization_callback": localisation.__mul__}
    elif localisation == "adaptive":
        kind, options = peer.AdaptiveESMDA, {"n_jobs": 1}
    inflation = np.geomspace(INFLATION_RANGE, 1, rounds)
    smoother, columns = kind(noise**2 + 0 * data, data, inflation, seed), members.T
    for _ in range(rounds):
        smoother.prepare_assimilation(Y=model(columns.T).T)
        columns = smoother.assimilate_batch(X=columns, **options)
    return columns.T
