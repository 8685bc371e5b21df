"""What tracing a user's function shows about it, without running it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: " + str(error).partition("\n")[0]


def ignores_argument(function: Callable[[jax.Array], Any], argument: jax.ShapeDtypeStruct) -> bool:
    batch = jax.ShapeDtypeStruct((2, *argument.shape), argument.dtype)
    try:
        # vmap accepts out_axes=None only for an output that does not depend on the mapped input.
        jax.eval_shape(jax.vmap(function, out_axes=None), batch)
    except ValueError:
        return False
    return True


def equations_of(jaxpr: Any, skipping: str = "") -> Iterator[Any]:
    """A traced function's operations at any depth, but for those inside what it is `skipping`."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name != skipping:
            for inner in jaxprs_in_params(equation.params):
                yield from equations_of(inner, skipping)


def computed_arrays(jaxpr: Any) -> Iterator[Any]:
    """The shapes and dtypes of a traced function's intermediate results, at any depth."""
    results = (out.aval for equation in equations_of(jaxpr) for out in equation.outvars)
    return (result for result in results if hasattr(result, "dtype"))


def check_indices(jaxpr: Any) -> None:
    """Refuse a constant index past the end, which JAX would clamp in silence. It mostly means too
    small a prior.

    An index that JAX cannot turn into a plain slice is traced as dynamic_slice(x, select_n(i < 0,
    i, i + n)).
    """
    constants = {}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name == "select_n" and isinstance(inputs[1], Literal):
            constants[id(equation.outvars[0])] = inputs[1].val
        elif name == "dynamic_slice":
            for start, size, taken in zip(
                inputs[1:], inputs[0].aval.shape, equation.params["slice_sizes"]
            ):
                if taken == 1 and not -size <= (index := constants.get(id(start), 0)) < size:
                    raise ValueError(
                        f"forward takes index {int(index)} of an axis of length {size}. The prior "
                        "sets the number of parameters: for two, give Normal([0, 0], 1) and not "
                        "Normal(0, 1)."
                    )
        elif name == "jit":
            check_indices(equation.params["jaxpr"].jaxpr)
