"""The paper's inverse problem: the initial vorticity from differences between mirrored points."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..._arguments import Array, positive_number, whole_number
from ..._arrays import full_precision
from ..._floating import shielded
from ...mixtures.dense import GaussianMixture
from ...model.priors.distributions import Normal
from ...model.problem import Problem
from .field import RandomField, spectrum_of
from .solver import NavierStokes, evolve
from .spectrum import to_square

SENSORS = (np.pi / 8 * np.arange(1, 8), np.pi / 4 * np.arange(8))  # x₁ and x₂
NOISE_STD = 0.1
PRIOR_STD = math.sqrt(2) * math.pi


@shielded
class MirroredSensors:
    """The forward model: θ ↦ scale · (ω(x₁, x₂) − ω(2π − x₁, x₂)), flattened over (time, x₁, x₂).

    Args:
        solver: it advances the initial vorticity to the times of the measurements.
        field: it gives the initial vorticity from θ.
        scale: a factor that multiplies the measurements.
    """

    def __init__(self, solver: NavierStokes, field: RandomField, scale: float = 1.0) -> None:
        reach = int(np.abs(field.wavevectors).max())
        if reach > solver.cutoff:
            raise ValueError(
                f"resolution must be at least {3 * reach + 1} for n_modes={field.n_modes}."
            )
        self.solver, self.field, self.scale = (
            solver,
            field,
            positive_number(scale, "observation_scale"),
        )

    @full_precision
    def __call__(self, theta: ArrayLike) -> Array:
        c = self.solver.cutoff
        spectra = jax.vmap(to_square)(
            evolve(self.solver, spectrum_of(self.field, jnp.asarray(theta), c))
        )
        # The Fourier series is summed at the sensors, so they need not lie on the grid.
        k = np.arange(-c, c + 1)
        across = (2j * self.scale * np.sin(np.outer(SENSORS[0], k))).astype(spectra.dtype)
        along = np.exp(1j * np.outer(SENSORS[1], k)).astype(spectra.dtype)
        return jnp.einsum("ak,tkl,bl->tab", across, spectra, along).real.ravel()


class NavierStokesProblem(Problem):
    """A `Problem` that also carries the coefficients `truth` from which its data were made."""

    truth: np.ndarray


@shielded
def navier_stokes(
    seed: int = 0, resolution: int = 64, n_modes: int = 128, observation_scale: float = 1.0
) -> NavierStokesProblem:
    """Recover a flow's initial vorticity from 112 measurements that its mirror fits as well.

    The problem's attribute `truth` holds the coefficients from which the data were made.

    Args:
        seed: draws the truth from the prior, and the noise.
        resolution: the grid points a side. The data come from a grid twice as fine, in float64.
        n_modes: the number of unknown coefficients. A number that includes only some of the
            wavevectors of one length can break the mirror symmetry.
        observation_scale: multiplies the measurements, but not their noise.
    """
    field = RandomField(n_modes)
    forward = MirroredSensors(
        NavierStokes(resolution=whole_number(resolution, "resolution", 13)),
        field,
        observation_scale,
    )
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    truth = PRIOR_STD * rng.standard_normal(n_modes)
    fine = NavierStokes(resolution=2 * resolution, time_step=1 / max(96, 2 * resolution))
    with jax.enable_x64(True):
        clean = np.asarray(jax.jit(MirroredSensors(fine, field, observation_scale))(truth))
    observations = clean + NOISE_STD * rng.standard_normal(clean.shape)
    prior = Normal(np.zeros(n_modes), PRIOR_STD)
    problem = NavierStokesProblem(forward, observations, noise_std=NOISE_STD, prior=prior)
    problem.truth = truth
    return problem


def paper_start(seed: int, n_components: int = 3, n_modes: int = 128) -> GaussianMixture:
    """The paper's start: means from the prior, but far narrower identity covariances."""
    means = PRIOR_STD * np.random.default_rng([seed, 1]).standard_normal((n_components, n_modes))
    return GaussianMixture(
        np.ones(n_components), means, np.tile(np.eye(n_modes), (n_components, 1, 1))
    )
