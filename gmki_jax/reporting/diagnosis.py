"""Warnings that hold for any method: on the fit, on precision, and on a prior's gaps."""

import numpy as np
import scipy.special

from ..mixtures.dense import Draws, Mixture
from ..mixtures.modes import LIGHT
from ..model.likelihoods.gaussian import KnownNoise
from ..model.space import Space
from ..model.statement import Statement
from . import valleys
from .posterior import draws_of

FALSE_ALARM_RATE = 1e-5
# Rounding may move an output by this many noise deviations, and the posterior by this many of its
# own.
LARGEST_ROUNDING = 0.2
# So much of the posterior may lie in a gap that a prior's table has filled. It is the most by which
# a reliable mode's mass may be off.
MOST_IN_A_GAP = 0.05
# No prior's map ends within so many of its own standard deviations.
FAR_OUT = 4.0
X64 = 'jax.config.update("jax_enable_x64", True)'


def misfit_warning(likelihood: KnownNoise | None, lowest: float, is_cut_short: bool) -> list[str]:
    """At the true parameters 2Φ is chi-squared, so the best run should do at least as well.

    That holds for known Gaussian noise alone: no other likelihood says how well a fit should do.
    A run that the budget has cut short may simply not have arrived.
    """
    if likelihood is None or not np.isfinite(lowest):
        return []
    size = likelihood.data.size
    if 2 * lowest <= scipy.special.chdtri(size, FALSE_ALARM_RATE):
        return []
    fit = (
        f"the best run has chi-squared {2 * lowest:.4g} for {size} observations, a misfit of "
        f"{np.sqrt(2 * lowest / size):.3g} noise deviations each"
    )
    if is_cut_short:
        return [
            "Raise max_evaluations: the budget ended before the method had finished looking for "
            f"the best fit. So far {fit}. If more runs do not lower that, check the noise, the "
            "model and the prior."
        ]
    return [
        "Check the noise, the model and the prior, or give noise_std a prior. The model does not "
        f"fit the data at the stated noise: {fit}. A better fit may also have been missed."
    ]


def gap_warning(space: Space, mixture: Mixture, draws: Draws | None) -> list[str]:
    """Whether the data have drawn the answer into a step in which a prior's table jumps a gap."""
    for i, steps in valleys.jumps(space).items():
        draws = draws or draws_of(mixture)
        if (mass := draws.weights @ valleys.in_steps(draws.points[:, i], steps)) > MOST_IN_A_GAP:
            return [
                f"Solve once for each peak of the prior of {space.labels[i]}, and weigh the "
                f"answers by their evidence. The data put {mass:.0%} of this answer in or at a gap "
                "of that prior, which the table of its quantiles does not resolve."
            ]
    return []


def end_warning(space: Space, mixture: Mixture) -> list[str]:
    """Whether the data have pushed a parameter to where its prior's map gives no further values."""
    for k in np.flatnonzero(mixture.weights > LIGHT):
        mean, std = np.asarray(mixture.means[k]), np.sqrt(mixture.variances()[k])
        depths = np.where(space.linear | space.periodic, 0, abs(mean))
        if depths[j := depths.argmax()] < FAR_OUT:
            continue
        points = np.tile(mean, (2, 1))
        points[:, j] += np.sign(mean[j]) * std[j] * np.array([3, 6])
        if np.array_equal(*space.values(points)):
            return [
                f"Widen the prior of {space.labels[j]}, or check the data. They push it "
                f"{depths[j]:.1f} standard deviations out in its prior, where that prior ends, so "
                "the posterior is cut off there. A PriorTransform ends at about 8, and a "
                "distribution such as Normal does not end."
            ]
    return []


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
