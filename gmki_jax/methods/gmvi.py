"""Gaussian mixture variational inference by natural gradients, with derivatives from autodiff."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import Array, one_of, whole_number
from .._arrays import full_precision
from ..mixtures.dense import from_factors, lower_factor
from ..model.batching import map_in_chunks
from ..model.likelihoods.likelihood import Likelihood
from ..model.priors.gaussian import GaussianPrior
from ..model.statement import Statement
from .flow import Flow, conclude
from .flow_state import Info, Setting, State
from .repulsion import inverse_factors, repulsion

if TYPE_CHECKING:
    import optax

MOST_NODES = 100_000
TANGENTS_AT_ONCE = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class GMVI(Flow):
    """Gaussian mixture variational inference. It needs a model that JAX can differentiate.

    Args:
        n_components: K, the number of Gaussians in the mixture.
        n_iterations: how many steps `solve` takes.
        dt: the time step, in (0, 1), or an optax schedule of it.
        quadrature: how expectations are taken. "mean" uses the value at the mean, as the paper
            does; "cubature" 2d points, exact to degree 3; "gauss-hermite" a grid of `n_nodes`ᵈ
            points.
        n_nodes: the Gauss-Hermite nodes in each dimension.
        hessian: "exact", or "gauss-newton", which leaves out the model's second derivatives.
    """

    needs_derivatives = True

    n_components: int = 3
    n_iterations: int = 1000
    dt: "optax.ScalarOrSchedule" = 0.01
    quadrature: str = "mean"
    n_nodes: int = 10
    hessian: str = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.quadrature, "quadrature", ("mean", "cubature", "gauss-hermite"))
        one_of(self.hessian, "hessian", ("exact", "gauss-newton"))
        whole_number(self.n_nodes, "n_nodes")

    def _rule(self, dim: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes (Q, d) and weights (Q,) for the standard normal."""
        if self.quadrature == "mean":
            return np.zeros((1, dim)), np.ones(1)
        if self.quadrature == "cubature":
            return np.sqrt(dim) * np.vstack([np.eye(dim), -np.eye(dim)]), np.full(
                2 * dim, 0.5 / dim
            )
        if self.n_nodes**dim > MOST_NODES:
            raise ValueError(
                f'quadrature="gauss-hermite" needs {self.n_nodes}^{dim} points a component, '
                f'above the limit of {MOST_NODES:,}. Lower n_nodes, or use "cubature".'
            )
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_nodes)
        index = np.array(list(itertools.product(range(self.n_nodes), repeat=dim)))
        return nodes[index], (weights / weights.sum())[index].prod(1)

    def group_size(self, dim: int) -> int:
        return len(self._rule(dim)[1])

    def oracle(self, statement: Statement) -> Callable[[jax.Array], jax.Array]:
        """x ↦ the outputs, then the gradient and the flattened Hessian of the misfit Φ."""
        model, likelihood = jax.jit(super().oracle(statement)), _likelihood(statement)

        def predict(x: jax.Array) -> jax.Array:
            return model(x).astype(x.dtype)

        @full_precision
        def of_outputs(outputs: jax.Array, x: jax.Array) -> jax.Array:
            return likelihood.traced(outputs, statement.space.values(x))

        def misfit(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            outputs = predict(x)
            return of_outputs(outputs, x), outputs

        def derivatives(x: jax.Array) -> jax.Array:
            def columns(linear: Callable[[jax.Array], jax.Array]) -> jax.Array:
                return map_in_chunks(linear, jnp.eye(len(x), dtype=x.dtype), TANGENTS_AT_ONCE)

            if self.hessian == "exact":
                gradient, hessian_times, outputs = jax.linearize(
                    jax.grad(misfit, has_aux=True), x, has_aux=True
                )
            else:
                outputs, push = jax.linearize(predict, x)
                slopes = columns(push)

                @full_precision
                def linearised(v: jax.Array) -> jax.Array:
                    return of_outputs(outputs + v @ slopes, x + v)

                gradient, hessian_times = jax.linearize(jax.grad(linearised), jnp.zeros_like(x))
            return jnp.concatenate([outputs, gradient, columns(hessian_times).ravel()])

        return derivatives

    def observe(self, statement: Statement, points: Array, rows: Array) -> Array:
        """Φ, then its derivatives."""
        likelihood, space = _likelihood(statement), statement.space
        size = likelihood.layout.size
        if isinstance(rows, np.ndarray):
            z = space.prior.to_standard(np.asarray(points))
            return np.column_stack([likelihood.misfits(rows[:, :size], z), rows[:, size:]])
        misfits = jax.vmap(likelihood.traced)(rows[:, :size], space.values(jnp.asarray(points)))
        return jnp.column_stack([misfits, rows[:, size:]])

    def propose(self, state: State, setting: Setting) -> tuple[State, Array]:
        means, factors = state.mixture.means, state.mixture.factors
        return state, _place(means, factors, self._rule(means.shape[1])[0].astype(means.dtype))

    def update(
        self, state: State, points: Array, residuals: Array, setting: Setting
    ) -> tuple[State, Info]:
        weights = self._rule(points.shape[-1])[1].astype(points.dtype)
        return _update(state, points, residuals, weights, setting.prior, self._time_step(state))


def _likelihood(statement: Statement) -> Likelihood:
    assert statement.layout is not None
    return statement.likelihood(statement.layout)


@jax.jit
@full_precision
def _place(means: Array, factors: Array, nodes: Array) -> Array:
    return means[:, None, :] + jnp.einsum("kij,qj->kqi", factors, nodes)


@jax.jit
@full_precision
def _update(
    state: State, points: Array, rows: Array, weights: Array, prior: GaussianPrior, dt: Array
) -> tuple[State, Info]:
    """A step of ṁ = −C E[∇F], d(C⁻¹)/dt = E[∇²F], d(log w)/dt = −E[F] + const, where F = log q +
    Φ_R.

    With λ the eigenvalues of dt Lᵀ E[∇²F] L, the precision is scaled by max(1 + λ, ½) and the
    mean's step divided by 1 + |λ|. Both are the flow to first order, and both are safe where the
    Hessian is indefinite.
    """
    mixture, d = state.mixture, points.shape[-1]
    inverses = inverse_factors(mixture)
    rows = jnp.where(jnp.isfinite(rows).all(-1, keepdims=True), rows, jnp.nan)
    fits, gradients, hessians = rows[..., 0], rows[..., 1 : d + 1], rows[..., d + 1 :]

    def advance(
        factor: Array, x: Array, fit: Array, gradient: Array, hessian: Array
    ) -> tuple[Array, ...]:
        q = jax.vmap(repulsion, (None, None, None, 0))(mixture, inverses, factor, x)
        prior_r, prior_slopes = prior.residual(x), prior.standardise(factor.T)
        stretches = jnp.sqrt(weights @ q.shares)[:, None, None] * (inverses @ factor[None])
        g = weights @ (q.gradient + gradient @ factor + prior_r @ prior_slopes.T)
        h = factor.T @ (weights @ hessian).reshape(d, d) @ factor
        h += prior_slopes * (weights[:, None] * prior.stiffness(x)).sum(0)[None] @ prior_slopes.T
        h += jnp.einsum("q,qki,qkj->ij", weights, q.scatter, q.scatter)
        h -= jnp.einsum("kai,kaj->ij", stretches, stretches)
        values, vectors = jnp.linalg.eigh(dt * jnp.nan_to_num(h))
        axes = factor @ vectors
        shift = -dt * axes @ (g @ vectors / (1 + jnp.abs(values)))
        new = lower_factor(axes * jax.lax.rsqrt(jnp.maximum(1 + values, 0.5))[None])
        return shift, new, weights @ q.log_density, weights @ (fit + (prior_r**2).sum(1) / 2)

    shifts, factors, log_q, misfits = jax.vmap(advance)(
        mixture.factors, points, fits, gradients, hessians
    )
    updated = from_factors(mixture.log_weights - dt * log_q, mixture.means + shifts, factors)
    return conclude(
        state, updated, misfits, jnp.zeros_like(misfits), jnp.isnan(misfits), points, fits, dt
    )
