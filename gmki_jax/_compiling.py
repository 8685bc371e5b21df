"""`jax.jit` for the library's own functions, which would take longer to compile than to run."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from ._arrays import default_device, full_precision, is_traced

P = ParamSpec("P")
T = TypeVar("T")
# On a CPU these save a quarter of the time to compile, and the code is no slower.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_prefer_vector_width": 512,
}
# This saves as much again, for code that is a quarter slower.
HASTY = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options(platform: str, is_hasty: bool) -> dict[str, Any]:
    """Those that this version of XLA takes."""
    options = (CPU_OPTIONS | (HASTY if is_hasty else {})) if platform == "cpu" else {}
    while options:
        try:
            jax.jit(lambda x: x).lower(0).compile(options)
            break
        except (ValueError, RuntimeError) as error:
            options.pop(next((name for name in options if name in str(error)), min(options)))
    return options


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """With float32 products at full precision. Inside other traced code it is a plain call."""
    return _compiled(function, is_hasty=True)


def compiled_loop(function: Callable[P, T]) -> Callable[P, T]:
    """Likewise, for a function in which a solve spends much of its time."""
    return _compiled(function, is_hasty=False)


def _compiled(function: Callable[P, T], is_hasty: bool) -> Callable[P, T]:
    pinned = full_precision(function)
    on = functools.cache(
        lambda platform: jax.jit(pinned, compiler_options=_options(platform, is_hasty))
    )

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_traced(args, kwargs):
            try:
                return on(default_device().platform)(*args, **kwargs)
            except ValueError as error:
                # Traced code may call it with constants alone, and only this refusal shows that.
                if "compiler_options" not in str(error):
                    raise
        return pinned(*args, **kwargs)

    return call
