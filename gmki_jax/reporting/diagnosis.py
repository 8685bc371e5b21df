"""Warnings that hold for any method: on the data, on the model's precision, and on failed runs."""

import numpy as np
import scipy.special

from ..mixture import GaussianMixture
from ..model.data import Data
from ..model.space import Space

FALSE_ALARM_RATE = 1e-5


def misfit_warning(data: Data, best_misfit: float) -> list[str]:
    """At the true parameters 2Φ is chi-squared, so the best run should do at least as well."""
    if not np.isfinite(best_misfit) or 2 * best_misfit <= scipy.special.chdtri(data.size, FALSE_ALARM_RATE):
        return []
    return [
        f"The model does not fit the data at the stated noise: the best run has chi-squared {2 * best_misfit:.4g} "
        f"for {data.size} observations, a misfit of {np.sqrt(2 * best_misfit / data.size):.3g} noise deviations "
        "each. The noise is too small, the model or the prior is wrong, or the best fit was not found."
    ]


def precision_warning(data: Data, space: Space, mixture: GaussianMixture, epsilon: float, dtype: np.dtype) -> list[str]:
    """Whether rounding, by `epsilon` in the outputs or to `dtype` in the parameters, shows in the posterior."""
    remedy = "Subtract a reference value inside the model"
    if epsilon > 1e-10:
        remedy += ', or run it in float64: jax.config.update("jax_enable_x64", True)'
    share = epsilon * np.max(np.abs(data.values) / data.std)
    if share > 0.2:
        name = "float32" if epsilon > 1e-10 else "float64"
        return [
            f"The model's {name} precision cannot resolve the noise: it rounds by {share:.2g} deviations. {remedy}."
        ]
    k = mixture.log_weights.argmax()
    mean, std = mixture.means[k], np.linalg.norm(mixture.factors[k], axis=1)
    low, centre, high = space.values(np.stack([mean - std, mean, mean + std]))
    unresolved = np.finfo(dtype).eps * np.abs(centre) > (high - low) / 2
    if unresolved.any():
        label = space.labels[unresolved.argmax()]
        return [f"The model's {dtype.name} precision cannot resolve the posterior's width in {label}. {remedy}."]
    return []


def failure_warning(n_failed: int, n_evaluations: int, first_failure: str | None) -> list[str]:
    if not n_failed:
        return []
    cause = (first_failure or "").strip().rpartition("\n")[2]
    return [f"{n_failed} of {n_evaluations} forward runs failed; first_failure has the details of the first: {cause}"]
