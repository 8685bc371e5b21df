"""What methods need of a likelihood, and how JAX supplies it for any that it can trace.

The misfit Φ is `log_normaliser` minus the log likelihood. A row is all of one run's outputs,
flattened, and z is a point in the coordinates in which the prior is standard normal.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._arguments import Array
from .._arrays import in_chunks, upper_factor
from .layout import Layout
from .space import Space
from .tracing import computed_arrays

# Numbers that a compiled batch may hold in its intermediate results, and the most rows in one.
BATCH_NUMBERS, BATCH_ROWS = 2**22, 32
NEWTON_STEPS = 30
NEWTON_TOLERANCE = 1e-3  # of Φ
# Where the model is this much flatter than along its steepest direction, rounding hides it.
FLATTEST = 1e-8


class Curvature(NamedTuple):
    """Φ(z + δ) ≈ Φ(z) + gradient·δ + ½‖rows δ‖², with the model taken as linear."""

    gradient: np.ndarray  # (d,)
    rows: np.ndarray  # (k, d)


class Restricted(NamedTuple):
    """Φ for the outputs offset + coefficients·basis: `misfit(coefficients, z)`, a JAX pytree."""

    misfit: Callable[[jax.Array, jax.Array], jax.Array]
    cost: int  # the numbers that one call handles


class Likelihood(abc.ABC):
    log_normaliser = 0.0
    # Whether, as for a Gaussian's level, the noise parameters say nothing about the outputs' mean.
    separable = False
    is_least_squares = False  # Φ is exactly quadratic in the outputs
    is_linear = False  # Φ is minus the one output, so it gives Gauss-Newton no curvature

    def __init__(self, layout: Layout, space: Space, used: np.ndarray) -> None:
        self.layout, self.space, self.used = layout, space, used

    @abc.abstractmethod
    def traced(self, row: jax.Array, values: jax.Array) -> jax.Array:
        """Φ of one row, at the parameters' `values` (d,) in the user's units."""

    def bad_entries(self, rows: np.ndarray) -> np.ndarray:
        """The entries (n, size) that make a run a failed one."""
        return ~np.isfinite(rows) & self.used

    def failed(self, rows: np.ndarray) -> np.ndarray:
        return np.any(self.bad_entries(rows), axis=1)

    def cleaned(self, rows: np.ndarray) -> np.ndarray:
        """The rows as methods should see them."""
        return rows

    def output_scales(self) -> np.ndarray | None:
        """The change in each output that begins to matter, if that is known beforehand."""
        return None

    def _at(self, row: jax.Array, z: jax.Array) -> jax.Array:
        return self.traced(row, self.space.standard_values(z))

    @functools.cached_property
    def cost(self) -> int:
        """The numbers in Φ's intermediate results: a measure of its time and memory."""
        shapes = (jax.ShapeDtypeStruct((n,), float) for n in (self.layout.size, self.space.dim))
        traced = jax.make_jaxpr(self._at)(*shapes)
        return 1 + sum(array.size for array in computed_arrays(traced.jaxpr))

    def _over_rows(self, function: Callable[..., Any], passes: int = 1) -> Callable[..., Any]:
        size = int(np.clip(BATCH_NUMBERS // (passes * self.cost), 1, BATCH_ROWS))
        return functools.partial(in_chunks, jax.jit(jax.vmap(function)), size)

    @functools.cached_property
    def _misfits(self) -> Callable[..., np.ndarray]:
        return self._over_rows(self._at)

    def misfits(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Φ (n,): infinite for zero likelihood, and NaN for a failed run or an undefined value."""
        found = self._misfits(rows, z)
        return np.where(self.failed(rows) | (found == -np.inf), np.nan, found)

    def sizes(self, errors: np.ndarray, row: np.ndarray, z: np.ndarray) -> np.ndarray:
        """How large errors (n, size) in the outputs are, in noise deviations, around one run."""
        errors = np.where(self.used, errors, 0)
        rows = np.vstack([row + errors, row - errors, row])
        found = self.misfits(rows, np.tile(z, (len(rows), 1)))
        with np.errstate(invalid="ignore"):
            up, down = found[:-1].reshape(2, -1) - found[-1]
            return np.sqrt(np.maximum(abs(up + down), (up - down) ** 2 / (4 * self.used.sum())))

    @functools.cached_property
    def _derivatives(self) -> Callable[..., tuple[jax.Array, jax.Array]]:
        def moved(
            y: jax.Array, row: jax.Array, slopes: jax.Array, basis: jax.Array, z: jax.Array
        ) -> jax.Array:
            return self._at(row + slopes @ y[: self.space.n_forward], z + basis @ y)

        return jax.jit(
            lambda *around: _gradient_and_hessian(moved, jnp.zeros(self.space.dim), *around)
        )

    def curvature(self, row: np.ndarray, jacobian: np.ndarray, z: np.ndarray) -> Curvature | None:
        """The generalised Gauss-Newton model, from the outputs' Jacobian (size, n_forward).

        The matrix is formed over the parameters, in a basis that makes the Jacobian orthonormal so
        that no digits are lost. Where it is indefinite, its eigenvalues count by their size.
        """
        count, basis = self.space.n_forward, np.eye(self.space.dim)
        jacobian = np.where(self.used[:, None], jacobian, 0)
        if self.used.sum() >= count and jacobian.any():
            _, stretches, axes = np.linalg.svd(upper_factor(jacobian))
            basis[:count, :count] = axes.T / np.maximum(stretches / stretches[0], FLATTEST)
        slopes = jacobian @ basis[:count, :count]
        gradient, hessian = map(np.array, self._derivatives(row, slopes, basis, z))
        if not np.isfinite(gradient).all():
            return None
        hessian = np.where(np.isfinite(hessian), hessian, 0)
        inverse, scale = np.linalg.inv(basis), np.sqrt(abs(np.diag(hessian)))
        scale[scale == 0] = 1
        hessian = hessian / scale / scale[:, None]
        if self.separable or np.linalg.eigvalsh(hessian)[0] < -FLATTEST:
            hessian[:count, count:] = hessian[count:, :count] = 0
        values, vectors = np.linalg.eigh(hessian)
        return Curvature(gradient @ inverse, (np.sqrt(abs(values)) * vectors).T * scale @ inverse)

    @functools.cached_property
    def _noise_derivatives(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        count = self.space.n_forward

        def moved(y: jax.Array, row: jax.Array, z: jax.Array) -> jax.Array:
            return self._at(row, z.at[count:].add(y))

        zero = np.zeros(self.space.dim - count)
        return self._over_rows(lambda *at: _gradient_and_hessian(moved, zero, *at), 8 * len(zero))

    def with_best_noise(self, rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z with its noise parameters at the posterior's nearest peak for each row, and Φ there."""
        count, z, misfits = self.space.n_forward, z.copy(), self.misfits(rows, z)
        proper, radii = self.space.prior.proper[count:], np.ones(len(z))
        active = np.flatnonzero(np.isfinite(misfits) & (count < self.space.dim))
        for _ in range(NEWTON_STEPS):
            if not len(active):
                break
            noise = z[active, count:]
            gradient, hessian = (
                np.nan_to_num(x, posinf=0, neginf=0)
                for x in self._noise_derivatives(rows[active], z[active])
            )
            values, vectors = np.linalg.eigh(hessian)
            pull = np.einsum("ni,nij->nj", gradient + proper * noise, vectors)
            newton = -pull / (abs(values) + max(proper.min(), FLATTEST))
            step = np.einsum("nij,nj->ni", vectors, newton)
            length = np.maximum(np.linalg.norm(step, axis=1), np.finfo(float).tiny)
            step *= np.minimum(1, radii[active] / length)[:, None]
            # Newton's step falls far short on an exponential wall, as when a level is much too low.
            trials = np.stack([z[active]] * 2)
            trials[..., count:] += [step, step * np.maximum(1, radii[active] / length)[:, None]]
            found = np.stack([self.misfits(rows[active], trial) for trial in trials])
            totals = np.nan_to_num(found + trials[..., count:] ** 2 @ proper / 2, nan=np.inf)
            best = totals.argmin(0), np.arange(len(active))
            better = totals[best] < misfits[active] + noise**2 @ proper / 2
            z[active[better]], misfits[active[better]] = trials[best][better], found[best][better]
            radii[active] *= np.where(better, np.where(best[0], 1.5, 0.7), 0.25)
            promised = -(pull * newton).sum(1) / 2
            active = active[(promised > NEWTON_TOLERANCE) & (radii[active] > FLATTEST**0.5)]
        return z, misfits

    @functools.cached_property
    def _expanded(self) -> Callable[..., jax.Array]:
        """Kept, so that JAX sees the same function for every emulator and compiles it once."""
        return lambda offset, basis, coefficients, z: self._at(offset + coefficients @ basis, z)

    def restricted(self, offset: np.ndarray, basis: np.ndarray) -> Restricted:
        return Restricted(
            Partial(self._expanded, jnp.asarray(offset), jnp.asarray(basis)), self.cost
        )


def _gradient_and_hessian(
    function: Callable[..., jax.Array], y: Array, *rest: Array
) -> tuple[jax.Array, jax.Array]:
    hessian, gradient = jax.jacfwd(lambda y: (jax.grad(function)(y, *rest),) * 2, has_aux=True)(y)
    return gradient, hessian
