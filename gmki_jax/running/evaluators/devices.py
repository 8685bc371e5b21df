"""Running a JAX model: in batches of one compiled shape, on a device or across a mesh."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from ..._arrays import default_device
from ..._floating import as_caller
from ..._threads import usable_cores
from ...model.batching import default_batch_size, even_batch_size, threaded_batch_size
from ...model.constants import constants_of, hoisted, with_constants
from ..plan import Plan
from .interface import Outcome

# An accelerator's smaller shapes fall by this factor, down to this many runs a device.
SHAPE_STEP, SMALLEST_SHAPE = 4, 64
# Batches that wait for each thread: enough to keep it busy, few enough for their outputs.
BATCHES_AHEAD = 64
# A Hessian takes the memory of d runs, and a batch may take that of so many.
RUNS_FOR_HESSIANS = 256


def batched(jaxpr: Any, mesh: Mesh | None) -> Any:
    """A traced function of (constants, rows), which a mesh splits evenly over all of its devices.

    `shard_map` keeps each run on its device. Automatic partitioning would gather the batch at every
    FFT. It cannot close over arrays that are already on a mesh, so the model's constants are an
    argument.
    """
    function = jax.vmap(lambda constants, x: jax.core.eval_jaxpr(jaxpr, constants, x)[0], (None, 0))
    if mesh is None:
        return jax.jit(function)
    rows = PartitionSpec(mesh.axis_names)
    return jax.jit(
        jax.shard_map(
            function, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
        )
    )


@functools.cache
def _reducer(reduction: Callable[..., jax.Array], line: Mesh) -> Any:
    everywhere = NamedSharding(line, PartitionSpec())
    return jax.jit(lambda rows: reduction(rows, axis=0), out_shardings=everywhere)


def over_processes(
    reduction: Callable[..., jax.Array], mesh: Mesh, array: np.ndarray
) -> np.ndarray:
    """The `jnp.min` or `jnp.max` of the arrays that the mesh's processes give.

    JAX's `multihost_utils` would wait for every process of the job, also those outside the mesh.
    """
    line = Mesh(mesh.devices.ravel(), ("devices",))
    with jax.set_mesh(None):
        rows = jax.make_array_from_callback(
            (line.size, *array.shape),
            NamedSharding(line, PartitionSpec("devices")),
            lambda _: array[None],
        )
        return np.array(_reducer(reduction, line)(rows).addressable_data(0))


def _mesh_of(constants: Iterable[Any]) -> Mesh | None:
    """The mesh on which a model keeps its weights, if it has one."""
    for constant in constants:
        mesh = getattr(getattr(constant, "sharding", None), "mesh", None)
        if isinstance(mesh, Mesh) and mesh.size > 1:
            return mesh
    return None


def _on_no_mesh(traced: Any) -> Any:
    """With the constants that loops and branches keep to themselves moved to the host."""
    outermost = set(map(id, traced.consts))

    def moved(constant: Any) -> Any:
        is_hidden = id(constant) not in outermost and _mesh_of([constant]) is not None
        return np.asarray(constant) if is_hidden else constant

    return with_constants(traced, moved)


class DeviceEvaluator:
    """Evaluates `function` (d,) → (width,) in `dtype`, at most `size` runs at once.

    On a CPU every batch has that one shape, the last padded with repeats. So the model compiles
    once, and a run's output does not depend on the batch, or the device, that it falls in. An
    accelerator's batches are large, so where rounds vary it also has a few smaller shapes.
    """

    def __init__(
        self,
        function: Callable[[jax.Array], jax.Array],
        dim: int,
        dtype: np.dtype,
        round_size: int | None,
        largest: int,
        batch_size: int | None,
        mesh: Mesh | None,
    ) -> None:
        self.x64, self.dim, self.dtype = dtype == np.float64, dim, dtype
        with self._settings():
            traced = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((dim,), dtype))
            if (own_mesh := _mesh_of(constants_of(traced))) is not None:
                traced = hoisted(traced)
            self.mesh = mesh = mesh or own_mesh
            if mesh is None:
                device = default_device()
                self.sharding: Any = make_single_device_sharding(device)
                self.constants = jax.device_put(traced.consts, self.sharding)
            elif not mesh.local_devices:
                raise ValueError(
                    f"The mesh has no device of this process, number {jax.process_index()}. Call "
                    "solve only in the processes whose devices are in the mesh."
                )
            else:
                device, traced = mesh.local_devices[0], _on_no_mesh(traced)
                self.sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
                self.constants = [_replicated(constant, mesh) for constant in traced.consts]
            self.function = batched(traced.jaxpr, mesh)
            devices = 1 if mesh is None else mesh.size
            if batch_size is not None and batch_size < devices:
                raise ValueError(
                    f"batch_size must be at least the mesh's {devices} devices, not {batch_size}."
                )
            on_cpu = device.platform == "cpu"
            each = min(default_batch_size(device, lambda: self._bytes_per_run(devices)), largest)
            # XLA gives one small batch little more than one core, so a CPU takes a batch on each.
            # A model that calls back into Python may not be safe in threads.
            is_threaded = mesh is None and on_cpu and "callback" not in str(traced.jaxpr)
            if is_threaded:
                each = min(each, threaded_batch_size(traced))
            if batch_size is not None:
                each = min(each, batch_size // devices) if on_cpu else batch_size // devices
            if round_size is not None:
                each = even_batch_size(round_size if on_cpu else -(-round_size // devices), each)
            if mesh is not None and mesh.is_multi_process:
                # Free memory differs between processes, but the shape must not.
                each = int(over_processes(jnp.min, mesh, np.array(each, np.int32)))
        self.size, self.shapes = each * devices, [each * devices]
        while not on_cpu and round_size is None and (each := each // SHAPE_STEP) >= SMALLEST_SHAPE:
            self.shapes.insert(0, each * devices)
        self.compiled: dict[int, Any] = {}
        self._compile(self.shapes[0])
        cores = usable_cores() if is_threaded else 1
        self.threads = max(1, min(cores, (batch_size or largest) // self.size))
        self.pool = ThreadPoolExecutor(self.threads)

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        """JAX's settings are each thread's own. Placements are explicit, so no mesh is in force."""
        with jax.enable_x64(self.x64), jax.set_mesh(None):
            yield

    def _lowered(self, size: int) -> Any:
        rows = jax.ShapeDtypeStruct((size, self.dim), self.dtype, sharding=self.sharding)
        return self.function.lower(self.constants, rows)

    def _bytes_per_run(self, devices: int) -> int:
        usage = self._lowered(8 * devices).compile().memory_analysis()
        return 0 if usage is None else (usage.temp_size_in_bytes + usage.output_size_in_bytes) // 8

    def _compile(self, size: int) -> Any:
        if size not in self.compiled:
            with self._settings():
                self.compiled[size] = self._lowered(size).compile()
        return self.compiled[size]

    def shape_for(self, count: int) -> int:
        """The rows of the batch that takes so many runs, at most `size`."""
        return next(size for size in self.shapes if size >= count)

    def _run(self, inputs: np.ndarray) -> np.ndarray:
        size = self.shape_for(len(inputs))
        padded: Any = inputs[np.minimum(np.arange(size), len(inputs) - 1)].astype(self.dtype)
        with self._settings():
            if self.mesh is not None:
                padded = jax.make_array_from_callback(
                    padded.shape, self.sharding, padded.__getitem__
                )
            # The model's callbacks may run in this thread.
            rows = as_caller(self._compile(size), self.constants, padded)
            if not rows.is_fully_addressable:
                from jax.experimental import multihost_utils

                # An array that is already on the mesh is gathered there alone.
                rows = multihost_utils.process_allgather(rows, tiled=True)
            return np.asarray(rows)[: len(inputs)].astype(float)

    def __call__(self, inputs: np.ndarray) -> Iterator[Outcome]:
        starts, ahead = range(0, len(inputs), self.size), BATCHES_AHEAD * self.threads
        for first in range(0, len(starts), ahead):
            chunks = [
                np.arange(start, min(start + self.size, len(inputs)))
                for start in starts[first : first + ahead]
            ]
            mapper: Any = self.pool.map if self.threads > 1 and len(chunks) > 1 else map
            for chunk, rows in zip(chunks, mapper(self._run, [inputs[chunk] for chunk in chunks])):
                yield Outcome(chunk, rows, None)

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)


def evaluator_for(plan: Plan, batch_size: int | None, mesh: Mesh | None) -> DeviceEvaluator:
    statement, space, round_size = plan.statement, plan.statement.space, plan.strategy.round_size
    largest = plan.capacity(statement.n_outputs + plan.n_derivatives)
    if not plan.method.needs_derivatives:
        return DeviceEvaluator(
            statement.predict, space.n_forward, plan.dtype, round_size, largest, batch_size, mesh
        )
    oracle = jax.jit(plan.method.oracle(statement))
    try:
        with jax.enable_x64(plan.dtype == np.float64), jax.set_mesh(None):
            jax.eval_shape(oracle, jax.ShapeDtypeStruct((space.dim,), plan.dtype))
    except Exception as error:
        raise TypeError(
            f"JAX cannot differentiate forward as GMVI needs ({error}). "
            'Try hessian="gauss-newton", or a derivative-free method: Auto, GMKI or DFGMVI.'
        ) from error
    largest = min(largest, max(1, RUNS_FOR_HESSIANS // space.dim))
    return DeviceEvaluator(oracle, space.dim, plan.dtype, round_size, largest, batch_size, mesh)


def _replicated(constant: Any, mesh: Mesh) -> jax.Array:
    sharding = NamedSharding(mesh, PartitionSpec())
    if isinstance(constant, jax.Array) and isinstance(constant.sharding, NamedSharding):
        return jax.device_put(constant, sharding)
    if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            _replicated(jax.random.key_data(constant), mesh), impl=jax.random.key_impl(constant)
        )
    whole = np.asarray(constant)
    return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)
