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

from ..._arrays import in_blocks, in_chunks, upper_factor
from ..._compiling import compiled
from ..data.layout import Layout
from ..space import Space
from ..tracing import computed_arrays

# Numbers that a batch may hold in its intermediate results. A compiled one has either of these
# numbers of rows: for a search's few runs, or for an emulator's many draws.
BATCH_NUMBERS, FEW_ROWS, MANY_ROWS = 2**22, 32, 1024
NEWTON_STEPS = 30
NEWTON_TOLERANCE = 1e-3  # of Φ
# Where the model is this much flatter than along its steepest direction, rounding hides it.
FLATTEST = 1e-8


class Curvature(NamedTuple):
    """Φ(z + δ) ≈ Φ(z) + gradient·δ + ½‖rows δ‖², with the model taken as linear."""

    gradient: np.ndarray  # (d,)
    rows: np.ndarray  # (k, d)


class Restricted(NamedTuple):
    """Φ for the outputs offset + coefficients·basis, as functions of (coefficients, z)."""

    misfit: Callable[[jax.Array, jax.Array], jax.Array]  # at one point; a JAX pytree
    misfits: Callable[[np.ndarray, np.ndarray], np.ndarray]  # at many, on the host
    cost: int  # the numbers that one point takes

    @classmethod
    def of(cls, misfit: Callable[..., Any], cost: int) -> "Restricted":
        """From a `misfit` that also takes NumPy arrays of many points."""

        def misfits(coefficients: np.ndarray, z: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return in_blocks(misfit, BATCH_NUMBERS // cost, coefficients, z)

        return cls(misfit, misfits, cost)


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

    @property
    def argument_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Of `traced`."""
        return [jax.ShapeDtypeStruct((n,), float) for n in (self.layout.size, self.space.dim)]

    @functools.cached_property
    def cost(self) -> int:
        """The numbers in Φ's intermediate results: a measure of its time and memory."""
        traced = jax.make_jaxpr(self.traced)(*self.argument_shapes)
        return 1 + sum(array.size for array in computed_arrays(traced.jaxpr))

    def _over_rows(self, function: Callable[..., Any], passes: int = 1) -> Callable[..., Any]:
        most, batched = max(BATCH_NUMBERS // (passes * self.cost), 1), compiled(jax.vmap(function))

        def over(*arrays: np.ndarray) -> Any:
            size = FEW_ROWS if len(arrays[0]) < passes * MANY_ROWS / 2 else MANY_ROWS
            return in_chunks(batched, min(size, most), *arrays)

        return over

    @functools.cached_property
    def _misfits(self) -> Callable[..., np.ndarray]:
        return self._over_rows(self.traced)

    def misfits(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Φ (n,): infinite for zero likelihood, and NaN for a failed run or an undefined value."""
        found = self._misfits(rows, self.space.standard_values(z))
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
    def _derivatives(self) -> Callable[..., tuple[jax.Array, ...]]:
        return compiled(lambda *at: _derivatives(self.traced, *at))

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
        values, slopes, bends = (part[0] for part in self.space.differences(z[None]))
        with np.errstate(all="ignore"):
            moves = (basis[:count].T @ jacobian.T, np.nan_to_num(basis.T @ slopes))
            gradient, hessian, pulls = map(np.array, self._derivatives(row, values, *moves))
            hessian += basis.T * _bending(bends, pulls) @ basis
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
    def _noise_derivatives(self) -> Callable[..., tuple[np.ndarray, ...]]:
        at = lambda row, values, moves: _derivatives(self.traced, row, values, None, moves)
        return self._over_rows(at, 8 * (self.space.dim - self.space.n_forward))

    def noise_derivatives(self, rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Φ's gradients (n, m) and Hessians (n, m, m) in the m noise parameters."""
        values, slopes, bends = self.space.differences(z, self.space.n_forward)
        gradients, hessians, pulls = self._noise_derivatives(rows, values, np.nan_to_num(slopes))
        return gradients, hessians + _bending(bends, pulls)[:, None] * np.eye(slopes.shape[1])

    def with_best_noise(self, rows: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z with its noise parameters at the posterior's nearest peak for each row, and Φ there."""
        count, z, misfits = self.space.n_forward, z.copy(), self.misfits(rows, z)
        radii, least = (
            np.ones(len(z)),
            max(self.space.prior.proper[count:].min(initial=1), FLATTEST),
        )
        stiffness = lambda z: self.space.prior.stiffness(z)[..., count:]
        of_prior = lambda z: (z[..., count:] ** 2 * stiffness(z)).sum(-1) / 2
        active = np.flatnonzero(np.isfinite(misfits) & (count < self.space.dim))
        for _ in range(NEWTON_STEPS):
            if not len(active):
                break
            noise = z[active, count:]
            gradient, hessian = (
                np.nan_to_num(x, posinf=0, neginf=0)
                for x in self.noise_derivatives(rows[active], z[active])
            )
            values, vectors = np.linalg.eigh(hessian)
            pull = np.einsum("ni,nij->nj", gradient + stiffness(z[active]) * noise, vectors)
            newton = -pull / (abs(values) + least)
            step = np.einsum("nij,nj->ni", vectors, newton)
            length = np.maximum(np.linalg.norm(step, axis=1), np.finfo(float).tiny)
            step *= np.minimum(1, radii[active] / length)[:, None]
            # Newton's step falls far short on an exponential wall, as when a level is much too low.
            trials = np.stack([z[active]] * 2)
            trials[..., count:] += [step, step * np.maximum(1, radii[active] / length)[:, None]]
            found = np.stack([self.misfits(rows[active], trial) for trial in trials])
            totals = np.nan_to_num(found + of_prior(trials), nan=np.inf)
            best = totals.argmin(0), np.arange(len(active))
            better = totals[best] < misfits[active] + of_prior(z[active])
            z[active[better]], misfits[active[better]] = trials[best][better], found[best][better]
            radii[active] *= np.where(better, np.where(best[0], 1.5, 0.7), 0.25)
            promised = -(pull * newton).sum(1) / 2
            active = active[(promised > NEWTON_TOLERANCE) & (radii[active] > FLATTEST**0.5)]
        return z, misfits

    @functools.cached_property
    def _expanded(self) -> Callable[..., jax.Array]:
        """Kept, so that JAX sees the same function for every emulator and compiles it once."""
        return lambda offset, basis, coefficients, z: self.traced(
            offset + coefficients @ basis, self.space.standard_values(z)
        )

    def restricted(self, offset: np.ndarray, basis: np.ndarray) -> Restricted:
        at = lambda coefficients, z: self.misfits(offset + coefficients @ basis, z)
        misfits = functools.partial(in_blocks, at, BATCH_NUMBERS // len(offset))
        return Restricted(Partial(self._expanded, offset, basis), misfits, self.cost)


def _derivatives(
    misfit: Callable[..., jax.Array],
    row: jax.Array,
    values: jax.Array,
    row_moves: jax.Array | None,
    value_moves: jax.Array,
) -> tuple[jax.Array, ...]:
    """Φ's gradient (k,) and Hessian along k straight moves of the row and the values, and its
    gradient (d,) in the values."""

    def gradient(y: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        at = (row if row_moves is None else row + y @ row_moves, values + y @ value_moves)
        of_row, of_values = jax.grad(misfit, (0, 1))(*at)
        along = value_moves @ of_values + (0 if row_moves is None else row_moves @ of_row)
        return along, (along, of_values)

    hessian, (along, of_values) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(len(value_moves)))
    return along, hessian, of_values


def _bending(bends: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """What the bends (..., k, d) of the prior's map add to the Hessian's diagonal (..., k)."""
    with np.errstate(all="ignore"):
        return np.nan_to_num((bends * pulls[..., None, :]).sum(-1), posinf=0, neginf=0)
