"""The paper's problems in one and two dimensions."""

import jax.numpy as jnp

from .._arguments import Array, one_of
from ..model.priors.distributions import Flat, Normal
from ..model.problem import Problem


def square_map(case: str = "A") -> Problem:
    """One parameter and two modes: θ² = 1, with the prior N(3, 2²).

    Args:
        case: "A", "B", "C" or "D", for a noise standard deviation of 0.2, 0.5, 1 or 1.5.
    """
    noise = {"A": 0.2, "B": 0.5, "C": 1.0, "D": 1.5}
    one_of(case, "case", tuple(noise))
    return Problem(jnp.square, [1.0], noise_std=noise[case], prior=Normal(3.0, 2.0))


def _squared_difference(theta: Array) -> Array:
    return (theta[:1] - theta[1:]) ** 2


def bimodal(case: str = "A") -> Problem:
    """Two parameters and two modes: (θ₁ − θ₂)² = 4.2297, with unit noise.

    Args:
        case: "A" for the prior N(0, I), or "B" for N((0.5, 0), I), which makes the masses unequal.
    """
    shift = {"A": 0.0, "B": 0.5}
    one_of(case, "case", tuple(shift))
    return Problem(
        _squared_difference, [4.2297], noise_std=1.0, prior=Normal([shift[case], 0.0], 1.0)
    )


def _squared_diagonals(theta: Array) -> Array:
    return jnp.stack([theta[0] - theta[1], theta[0] + theta[1]]) ** 2


def four_modes() -> Problem:
    """(θ₁ − θ₂)² = (θ₁ + θ₂)² = 4.2297 with unit noise and the prior N((0.5, 0), I)."""
    return Problem(
        _squared_diagonals, [4.2297, 4.2297], noise_std=1.0, prior=Normal([0.5, 0.0], 1.0)
    )


def _squared_radius(theta: Array) -> Array:
    return jnp.sum(theta**2, keepdims=True)


def circle() -> Problem:
    """θ₁² + θ₂² = 1 with noise 0.3 and a flat prior: a ring, on which GMKI fails."""
    return Problem(_squared_radius, [1.0], noise_std=0.3, prior=Flat(2))
