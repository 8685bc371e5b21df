"""Warnings that hold for any method: on the fit to the data, and on the model's precision."""

import numpy as np
import scipy.special

from ..mixture import Mixture
from ..model.gaussian import KnownNoise
from ..model.statement import Statement

FALSE_ALARM_RATE = 1e-5
# Rounding may move an output by this many noise deviations, and the posterior by this many of its
# own.
LARGEST_ROUNDING = 0.2
X64 = 'jax.config.update("jax_enable_x64", True)'


def misfit_warning(likelihood: KnownNoise | None, lowest: float) -> list[str]:
    """At the true parameters 2Φ is chi-squared, so the best run should do at least as well.

    That holds for known Gaussian noise alone: no other likelihood says how well a fit should do.
    """
    if likelihood is None or not np.isfinite(lowest):
        return []
    size = likelihood.data.size
    if 2 * lowest <= scipy.special.chdtri(size, FALSE_ALARM_RATE):
        return []
    return [
        "Check the noise, the model and the prior, or give noise_std a prior. The model does not "
        f"fit the data at the stated noise: the best run has chi-squared {2 * lowest:.4g} for "
        f"{size} observations, a misfit of {np.sqrt(2 * lowest / size):.3g} noise deviations "
        "each. A better fit may also have been missed."
    ]


def precision_warning(
    statement: Statement,
    mixture: Mixture,
    epsilon: float,
    dtype: np.dtype,
    rounding: float | None,
) -> list[str]:
    """Whether rounding shows in the posterior: by `epsilon` in the outputs, to `dtype` in the
    parameters, or inside the model, where `rounding` is its measured effect."""
    is_single, space = epsilon > np.finfo(float).eps, statement.space
    remedy = "Subtract a reference value inside the model" + (
        f", or run it in float64: {X64}." if is_single else "."
    )
    if (known := statement.known_noise) is not None:
        share = epsilon * np.max(np.abs(known.data.values) / known.noise.std)
        if share > LARGEST_ROUNDING:
            name = "float32" if is_single else "float64"
            return [
                f"{remedy} Its {name} precision cannot resolve the noise: it rounds by "
                f"{share:.2g} deviations."
            ]
    k = mixture.log_weights.argmax()
    mean, std = mixture.means[k], np.sqrt(mixture.variances()[k])
    centre, widths = space.values(np.asarray(mean)), space.widths(np.asarray(mean), std)
    # A transform may give a constant.
    is_judged = ~(space.periodic | (space.coupled & (widths == 0)))
    unresolved = ((np.finfo(dtype).eps * abs(centre) > widths) & is_judged)[: space.n_forward]
    if unresolved.any():
        label = space.labels[unresolved.argmax()]
        return [
            f"{remedy} Its {dtype.name} precision cannot resolve the posterior's width in {label}."
        ]
    if rounding is not None and rounding > LARGEST_ROUNDING:
        return [
            f"Run the model in float64, with {X64} before its arrays are made. Its float32 "
            "precision rounds large numbers inside it, such as dates, and changes the log "
            f"likelihood by {rounding:.2g}."
        ]
    return []
