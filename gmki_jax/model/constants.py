"""The arrays that a traced model has closed over, at any depth.

A function under `jax.jit` keeps its own, so the outermost trace does not list them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def constants_of(traced: Any) -> Iterator[Any]:
    """Those of a traced function, or of an equation's parameter that may hold such functions."""
    if isinstance(traced, tuple | list):
        for item in traced:
            yield from constants_of(item)
    elif isinstance(traced, ClosedJaxpr | Jaxpr):
        yield from getattr(traced, "consts", ())
        for equation in traced.eqns:
            yield from constants_of(list(equation.params.values()))


def with_constants(traced: Any, change: Callable[[Any], Any], scalars: bool = False) -> Any:
    """With each constant replaced by `change` of it, and if asked the written-out `scalars` too."""

    def atom(value: Any) -> Any:
        is_chosen = scalars and isinstance(value, Literal)
        if not is_chosen or (new := change(value.aval.dtype.type(value.val))) == value.val:
            return value
        return Literal(new, value.aval)

    def rewritten(node: Any) -> Any:
        if type(node) in (tuple, list):
            return type(node)(map(rewritten, node))
        if isinstance(node, ClosedJaxpr):
            return ClosedJaxpr(equations(node.jaxpr), list(map(change, node.consts)))
        return equations(node) if isinstance(node, Jaxpr) else node

    def equations(jaxpr: Any) -> Any:
        eqns = [
            equation.replace(
                invars=list(map(atom, equation.invars)),
                params={name: rewritten(value) for name, value in equation.params.items()},
            )
            for equation in jaxpr.eqns
        ]
        return jaxpr.replace(eqns=eqns)

    return rewritten(traced)


def hoisted(traced: Any) -> Any:
    """The same function, with the constants of its jitted parts among its own.

    Those inside a loop or a branch stay where they are.
    """

    def hides_some(equation: Any) -> bool:
        inner = equation.params["jaxpr"] if equation.primitive.name == "jit" else ()
        return any(True for _ in constants_of(inner))

    def run(function: Any, *arguments: Any) -> list[Any]:
        jaxpr = function.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*function.consts, *arguments]))
        read = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]
        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            if hides_some(equation):
                outputs = run(equation.params["jaxpr"], *inputs)
            else:
                with equation.ctx.manager:
                    outputs = _bound(equation, inputs)
            known.update(zip(equation.outvars, outputs))
        return list(map(read, jaxpr.outvars))

    if not any(map(hides_some, traced.eqns)):
        return traced
    return jax.make_jaxpr(lambda *arguments: run(traced, *arguments))(*traced.in_avals)


def _bound(equation: Any, inputs: list[Any]) -> list[Any]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]
