"""Derivative-free Gaussian mixture variational inference (Che, Chen, Huan, Huang, Wang;
arXiv:2501.04259).
"""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from .._arguments import Array, positive_number
from .._arrays import full_precision
from ..mixtures.dense import from_factors
from ..model.priors.gaussian import GaussianPrior
from .flow import Flow, blind_ridge, conclude
from .flow_state import Info, Setting, State
from .least_squares import gaussian_update
from .repulsion import inverse_factors, repulsion
from .stencil import differences, stencil

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True, kw_only=True)
class DFGMVI(Flow):
    """Derivative-free Gaussian mixture variational inference.

    It uses finite differences, and can follow curved ridges. An iteration costs K(2d + 1) runs.

    Args:
        n_components: K, the number of Gaussians in the mixture.
        n_iterations: how many steps `solve` takes.
        dt: the time step, in (0, 1), or an optax schedule of it.
        spread: the finite differences' step, in a component's standard deviations. `None` is 1e-3
            for a float64 model and 0.1 for a float32 one. A noisy or rounded model needs about 1.
    """

    needs_known_noise = True

    n_components: int = 10
    n_iterations: int = 100
    dt: "optax.ScalarOrSchedule" = 0.5
    spread: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spread is not None:
            object.__setattr__(self, "spread", positive_number(self.spread, "spread"))

    def _alpha(self, setting: Setting) -> float:
        return self.spread or (1e-3 if setting.epsilon <= jnp.finfo(jnp.float64).eps else 0.1)

    def propose(self, state: State, setting: Setting) -> tuple[State, Array]:
        return state, stencil(state.mixture.means, self._alpha(setting) * state.mixture.factors)

    def update(
        self, state: State, points: Array, residuals: Array, setting: Setting
    ) -> tuple[State, Info]:
        return _update(
            state, points, residuals, setting.prior, self._time_step(state), self._alpha(setting)
        )


@jax.jit
@full_precision
def _update(
    state: State, points: Array, residuals: Array, prior: GaussianPrior, dt: Array, alpha: float
) -> tuple[State, Info]:
    """C ← L P⁻¹ Lᵀ, m ← m − dt L P⁻¹ (g + B c), log w ← log w − dt (log q(m) + ½‖c‖²), where

        P = (1 − dt) I + dt (Σ pᵢ (vᵢ − g)(vᵢ − g)ᵀ + B Bᵀ + 6 diag ‖aⱼ‖²)

    and c, bⱼ and 2aⱼ are the residual's value, slope and second derivative along the column Lⱼ.
    """
    mixture, seen = state.mixture, jax.vmap(differences)(residuals)
    q = jax.vmap(repulsion, (None, None, 0, 0))(
        mixture, inverse_factors(mixture), mixture.factors, mixture.means
    )
    c = jnp.concatenate([seen.centre, prior.residual(mixture.means)], axis=1)
    slopes = jnp.concatenate(
        [seen.odd / alpha, prior.slopes(mixture.means, mixture.factors.mT), q.scatter.mT], axis=2
    )
    bends = ((seen.even / alpha**2) ** 2).sum(2)
    ridge = jnp.sqrt((1 - dt) * (1 + blind_ridge(seen.blind, dt)) + 6 * dt * bends)
    root, padded = jnp.sqrt(dt), jnp.pad(c, ((0, 0), (0, len(c))))
    shifts, factors = gaussian_update(
        mixture.factors, root * slopes, slopes[:, :0], root * padded, ridge, dt * q.gradient / ridge
    )
    updated = from_factors(
        mixture.log_weights - dt * q.log_density, mixture.means + shifts, factors
    )
    return conclude(
        state,
        updated,
        (c**2).sum(1) / 2,
        jnp.sqrt(bends.max(1)),
        seen.lost,
        points,
        (residuals**2).sum(-1),
        dt,
    )
