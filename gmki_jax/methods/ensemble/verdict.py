"""What is known to be wrong with an `EnsembleGMKI` answer, and how well it knows the masses."""

import numpy as np
import scipy.special

from ...mixtures.dense import Mixture
from ..interface import Approximation
from .state import Component

# A lighter component is left out of the answer, and one under the second mass is not warned of.
LIGHTEST, NOTABLE = 1e-3, 0.01
# The answer was still moving if a mean's last step was this many of its deviations.
LARGEST_MOVE = 0.15
# The realisations do not fit if their chi-squared is this many times what chance allows once in
# a thousand times. They stop after a few steps, so they never fit quite as well as they could.
LARGEST_EXCESS, CHANCE = 1.25, 1e-3
# The runs explain little if the regression misses this share of the data's variance.
LARGEST_UNEXPLAINED = 0.5
# What limits the iterations where none of the user's caps does.
OWN_CAP = "n_iterations"


def mass_errors(log_weights: np.ndarray, left_out: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """The masses' standard errors, from each mode's log evidence without each group of runs (K,
    groups), and in the latest iterations (K, n). One that has drifted may drift as far again."""
    scatter = np.nan_to_num(left_out.std(1)) * np.sqrt(left_out.shape[1] - 1)
    spreads = np.hypot(scatter, np.ptp(latest, axis=1))
    noise = np.random.default_rng(0).standard_normal((1000, len(spreads)))
    masses = scipy.special.softmax(log_weights + spreads * noise, axis=1)
    return np.asarray(np.sqrt(((masses - np.exp(log_weights)) ** 2).mean(0)))


def has_converged(modes: Component, mixture: Mixture) -> bool:
    return bool(((modes.move < LARGEST_MOVE) & (modes.width == 1))[mixture.weights > NOTABLE].all())


def warnings(
    modes: Component, mixture: Mixture, answer: Approximation, n_data: int, cap: str
) -> list[str]:
    """`cap` is the setting that limited the iterations."""
    found, matters = [], mixture.weights > NOTABLE
    allowed = LARGEST_EXCESS * scipy.special.chdtri(n_data, CHANCE) / n_data
    if not answer.has_converged:
        move = modes.move[matters].max()
        step = f" Its last step was {move:.2g} standard deviations." if np.isfinite(move) else ""
        found.append(
            f"Raise {cap}: the answer was still moving when the iterations ended.{step} If you "
            "resume from a checkpoint, the runs so far are kept."
        )
    if not len(answer.runs):
        found.append(
            f"Raise {cap}: no rounds were left for realisations, so sample gives Gaussian draws "
            "and predict cannot be used."
        )
    elif answer.chi_squared > allowed:
        remedy = "check the model, the prior and the noise, or give noise_std a prior."
        is_final = answer.has_converged and cap == OWN_CAP
        found.append(
            (
                remedy.capitalize()
                if is_final
                else f"Raise {cap}, and if that does not help, {remedy}"
            )
            + f" The data are not fitted{'' if is_final else ' yet'}: the realisations' median "
            f"chi-squared is {answer.chi_squared:.3g} for each datum, where about 1 is right."
        )
    if (once := np.flatnonzero(matters & (modes.starts == 1)) + 1).size:
        found.append(
            f"Allow more runs or raise n_components: mode {' and mode '.join(map(str, once))} was "
            "reached only once, so other modes that are as hard to find may be missing."
        )
    if (share := modes.unexplained[matters].max()) > LARGEST_UNEXPLAINED:
        found.append(
            "Allow more runs, or use a prior with fewer effective parameters. The runs explained "
            f"little of the model: a linear fit misses {share:.0%} of the outputs' variance, so "
            "the answer is wider than the posterior and may hide several modes."
        )
    return found
