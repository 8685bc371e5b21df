"""Whether a float32 model's rounding moves the posterior: a few runs again, rounded otherwise."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..model.archive import Archive
from ..model.constants import constants_of, hoisted, with_constants
from ..model.likelihoods.likelihood import Likelihood
from ..model.statement import Statement
from ..model.tracing import equations_of

N_RUNS = 8
# Runs are taken from the latest so many, and from within this of the best Φ, plus 2d.
LATEST, DEEPEST_TRIED = 500, 5.0
# A float32 array whose numbers all end in eight zero bits was exact, and is not moved.
LAST_BITS = 0xFF
HASH_FACTOR = 2654435761  # Knuth's


def rounding_effect(
    statement: Statement, likelihood: Likelihood, archive: Archive, dtype: np.dtype
) -> float:
    """By about how many deviations rounding moves the posterior, or by how much its log evidence.

    A test that the model does not allow shows no effect. It must not cost the finished result.
    """
    runs = np.arange(max(archive.first_kept, len(archive) - LATEST), len(archive))
    totals = np.nan_to_num(archive.misfits[runs], nan=np.inf, posinf=np.inf)
    runs = runs[totals < totals.min(initial=np.inf) + DEEPEST_TRIED + 2 * statement.space.dim]
    if not len(runs):
        return 0.0
    runs, effects = runs[np.linspace(0, len(runs) - 1, N_RUNS).astype(int)], [0.0]
    # The user's code may fail in any way in a precision that it was not written for.
    with contextlib.suppress(Exception):
        for rows in _reruns(statement, archive.values(runs), archive.outputs(runs), dtype):
            with jax.enable_x64(True):
                changes = likelihood.misfits(rows, archive.points[runs]) - archive.misfits[runs]
            changes = changes[np.isfinite(changes)]
            effects += [changes.std(), abs(changes.mean())] if len(changes) else []
    return float(max(effects))


def _reruns(
    statement: Statement, values: np.ndarray, outputs: np.ndarray, dtype: np.dtype
) -> Iterator[np.ndarray]:
    """The outputs with the model's float32 constants rounded otherwise, and then in float64.

    Constants that were made in float32 have lost their digits for good, so float64 cannot show
    what they lost.
    """
    own = _traced(statement, dtype)
    is_single = dtype == np.float32 or any(c.dtype == np.float32 for c in constants_of(own))
    if not is_single or _calls_back(own.jaxpr):
        return
    # The nearest float32 numbers are a whole digit away, so half of their effect counts.
    yield (outputs + _run(with_constants(own, _nudged, scalars=True), values)) / 2
    if dtype == np.float32:
        double = _traced(statement, np.dtype(float))
        # In float64 a fixed key gives other numbers, unless the model names their type.
        if _draws(double.jaxpr) == _draws(own.jaxpr):
            yield _run(with_constants(double, _on_host), values)


def _traced(statement: Statement, dtype: np.dtype) -> Any:
    with jax.enable_x64(dtype == np.float64):
        argument = jax.ShapeDtypeStruct((statement.space.n_forward,), dtype)
        return hoisted(jax.make_jaxpr(statement.predict)(argument))


def _run(traced: Any, values: np.ndarray) -> np.ndarray:
    """One run at a time, which is within any batch size."""
    dtype = traced.in_avals[0].dtype
    with jax.enable_x64(dtype == np.float64):
        model = jax.jit(lambda constants, x: jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0])
        constants = jax.device_put(traced.consts)
        return np.array([model(constants, x) for x in values.astype(dtype)], float)


def _on_host(constant: Any) -> Any:
    """Off any mesh, since one process makes this test alone."""
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        data: Any = np.asarray(jax.random.key_data(constant))
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(constant))
    return np.asarray(constant)


def _nudged(constant: Any) -> Any:
    """Each number up or down by its last digit. Equal numbers stay equal."""
    values = _on_host(constant)
    if values.dtype != np.float32 or not (values.view(np.uint32) & LAST_BITS).any():
        return values
    is_up = values.view(np.uint32).astype(np.uint64) * HASH_FACTOR % 2**32 >= 2**31
    moved = np.nextafter(values, np.where(is_up, np.inf, -np.inf).astype(np.float32))
    is_normal = np.isfinite(values) & np.isfinite(moved) & (abs(moved) >= np.finfo("f4").tiny)
    return np.where(is_normal, moved, values)


def _calls_back(jaxpr: Any) -> bool:
    """Whether every run calls Python. A call within a branch, as diffrax's, reports an error."""
    names = (equation.primitive.name for equation in equations_of(jaxpr, skipping="cond"))
    return any(name in ("pure_callback", "io_callback") for name in names)


def _draws(jaxpr: Any) -> list[int]:
    """The width in bits of each random draw."""
    return [e.params["bit_width"] for e in equations_of(jaxpr) if e.primitive.name == "random_bits"]
