"""Gaussian Mixture Kalman Inversion: Algorithm 1 of Chen, Huang, Huang, Reich and Stuart."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from numpy.typing import DTypeLike

from .._arguments import Array, one_of, whole_number
from .._arrays import full_precision
from ..mixtures.dense import GaussianMixture, from_factors
from ..model.priors.gaussian import GaussianPrior
from .exploration import explore, matched_draws
from .flow import Flow, blind_ridge, conclude
from .flow_state import Info, Setting, State
from .least_squares import gaussian_update
from .stencil import Differences, differences, stencil

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True, kw_only=True)
class GMKI(Flow):
    """Gaussian Mixture Kalman Inversion, as in the paper. An iteration costs K(2d + 1) runs.

    Args:
        n_components: K, the number of Gaussians in the mixture.
        n_iterations: how many steps `solve` takes.
        dt: the time step, in (0, 1), or an optax schedule of it.
        n_samples: J, the Monte Carlo draws of the exploration step. `None` is max(1000, 4d).
        exploration: "matched" draws are antithetic, whitened and reused, which makes the step exact
            for a separated component. "paper" is plain Monte Carlo on fresh draws.
    """

    needs_known_noise = True

    n_components: int = 3
    n_iterations: int = 30
    dt: "optax.ScalarOrSchedule" = 0.5
    n_samples: int | None = None
    exploration: str = "matched"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.exploration, "exploration", ("matched", "paper"))
        if self.n_samples is not None:
            whole_number(self.n_samples, "n_samples", 2)

    def _sample_size(self, dim: int) -> int:
        least = 2 * dim + 4 if self.exploration == "matched" else dim + 1
        if self.n_samples is not None and self.n_samples < least:
            raise ValueError(f"n_samples must be at least {least} for {dim} parameters, or None.")
        return self.n_samples or max(1000, 4 * dim)

    def _randomness(self, key: jax.Array, dim: int, dtype: DTypeLike) -> Array:
        """The matched draws, or the bits of a key for fresh ones."""
        n_samples = self._sample_size(dim)
        if self.exploration == "matched":
            return matched_draws(key, n_samples, dim, dtype)
        return jax.random.bits(key, (2,), jnp.uint32)

    def _draws(self, state: State) -> Array:
        if self.exploration == "matched":
            assert state.randomness is not None
            return state.randomness
        key = jax.random.wrap_key_data(jnp.asarray(state.randomness), impl="threefry2x32")
        count, dim = state.mixture.means.shape
        shape = (count, self._sample_size(dim), dim)
        return jax.random.normal(
            jax.random.fold_in(key, state.iteration), shape, state.mixture.means.dtype
        )

    def propose(self, state: State, setting: Setting) -> tuple[State, Array]:
        explored, points = _propose(
            state.mixture, self._draws(state), self._time_step(state), self.exploration == "matched"
        )
        return state._replace(mixture=explored), points

    def update(
        self, state: State, points: Array, residuals: Array, setting: Setting
    ) -> tuple[State, Info]:
        return _update(state, points, residuals, setting.prior, self._time_step(state))


def _spread(dim: int) -> float:
    return math.sqrt(min(dim, 4))


def sigma_points(mixture: GaussianMixture) -> Array:
    """θ⁰ = m and θ^(±j) = m ± Lⱼ/√(2a), with a = max(1/8, 1/2d): (K, 2d + 1, d)."""
    return stencil(mixture.means, _spread(mixture.means.shape[1]) * mixture.factors)


def kalman_update(
    mixture: GaussianMixture, seen: Differences, prior: GaussianPrior, dt: Array
) -> tuple[GaussianMixture, Array]:
    """m ← m + Cᶿˣ (Cˣˣ)⁻¹ (x − x̂) and C ← C − Cᶿˣ (Cˣˣ)⁻¹ Cᶿˣᵀ, with Φ_R (K,) at the centres.

    Let B and A hold the odd and even differences of the whitened residual over the sigma points,
    divided by their spread. Then Cᶿˣ = L Bᵀ and Cˣˣ = B Bᵀ + A Aᵀ + I/dt, so the update is the law
    of θ = m + L v under

        exp(−½‖u‖² − ½‖v‖² − ½ dt ‖r + A u + B v‖²),

    a least-squares problem in 2d unknowns, however many observations there are.
    """
    root, spread = jnp.sqrt(dt), _spread(mixture.means.shape[1])
    of_prior = prior.slopes(mixture.means, mixture.factors.mT)
    slopes = root * jnp.concatenate([seen.odd / spread, of_prior], axis=2)
    bends = (
        root * seen.even / spread
    )  # The prior's residual is linear, so only the data's can bend.
    r = jnp.concatenate([seen.centre, prior.residual(mixture.means)], axis=1)
    ridge = jnp.sqrt(1 + blind_ridge(seen.blind, dt))
    shifts, factors = gaussian_update(
        mixture.factors, slopes, bends, root * r, ridge, jnp.zeros_like(ridge)
    )
    return from_factors(mixture.log_weights, mixture.means + shifts, factors), (r**2).sum(1) / 2


@jax.jit(static_argnums=3)
def _propose(
    mixture: GaussianMixture, draws: Array, dt: Array, matched: bool
) -> tuple[GaussianMixture, Array]:
    explored = explore(mixture, draws, dt, matched)
    return explored, sigma_points(explored)


@jax.jit
@full_precision
def _update(
    state: State, points: Array, residuals: Array, prior: GaussianPrior, dt: Array
) -> tuple[State, Info]:
    seen = jax.vmap(differences)(residuals)
    updated, misfits = kalman_update(state.mixture, seen, prior, dt)
    curvatures = jnp.linalg.norm(seen.even, axis=2).max(1)
    return conclude(
        state, updated, misfits, curvatures, seen.lost, points, (residuals**2).sum(-1), dt
    )
