"""The inverse problem y = G(θ) + noise."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._arguments import Array
from .black_box import BlackBox
from .data import Data
from .space import Space


class Problem:
    """A forward model, observations with Gaussian noise, and a prior.

    Args:
        forward: a JAX function or a `BlackBox`. It takes one parameter vector (d,), or a dict for a dict
            prior, and returns the observations' shape. `None` if an `Inversion` is told the outputs.
        observations: any shape. Entries masked by `numpy.ma` are left out.
        noise_std: the noise's deviation, a scalar or of the observations' shape.
        noise_cov: instead, its covariance matrix over the flattened observations.
        prior: a distribution, or a dict from names to distributions.
    """

    def __init__(
        self,
        forward: Callable[[Any], Any] | None,
        observations: Any,
        *,
        noise_std: Any = None,
        noise_cov: Any = None,
        prior: Any,
    ) -> None:
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be a JAX function, a BlackBox or None, not {forward!r:.80}.")
        self._forward, self._prior = forward, prior
        self._data, self._space = Data(observations, noise_std, noise_cov), Space(prior)
        self._built_with_x64 = bool(jax.config.read("jax_enable_x64"))
        self._output_epsilon = 0.0
        if self._is_traceable:
            self._check_forward()

    @property
    def forward(self) -> Any:
        return self._forward

    @property
    def observations(self) -> np.ndarray:
        return self._data.observations

    @property
    def prior(self) -> Any:
        return self._prior

    @property
    def _is_traceable(self) -> bool:
        return self.forward is not None and not isinstance(self.forward, BlackBox)

    def _predict(self, values: Array) -> Array:
        """The unmasked outputs (size,) of a JAX model at the parameter values (d,)."""
        return self._data.select(jnp.asarray(self.forward(self._space.named(values)))[None])[0]

    def _check_forward(self) -> None:
        """Trace the model, without running it."""
        traced = jax.jit(lambda values: jnp.asarray(self.forward(self._space.named(values))))
        batch = jax.ShapeDtypeStruct((2, self._space.dim), jnp.result_type(float))
        try:
            output = jax.eval_shape(jax.vmap(traced), batch)
        except Exception as error:
            argument = self._space.names or f"a vector of shape ({self._space.dim},)"
            raise TypeError(
                f"JAX cannot trace forward on {argument}: {type(error).__name__}: "
                f"{str(error).partition(chr(10))[0]}\n"
                "Write it with jax.numpy, or wrap any other Python function as BlackBox(forward)."
            ) from error
        self._data.check_shape(output.shape[1:], "The output of forward")
        if jnp.iscomplexobj(output):
            raise TypeError("forward returns complex numbers: stack their real and imaginary parts.")
        if self._built_with_x64 and jnp.issubdtype(output.dtype, jnp.floating):
            self._output_epsilon = float(jnp.finfo(output.dtype).eps)
        _check_indices(traced.trace(jax.ShapeDtypeStruct(batch.shape[1:], batch.dtype)).jaxpr.jaxpr)
        try:
            # vmap accepts out_axes=None only for an output that does not depend on the mapped input.
            jax.eval_shape(jax.vmap(traced, out_axes=None), batch)
        except ValueError:
            return
        raise ValueError(
            "forward ignores its argument: as JAX traces it, the output is a constant. "
            "If it passes the parameters through a file or another program, wrap it as BlackBox(forward)."
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._space.dim} parameters, {self._data.size} observations>"


def _check_indices(jaxpr: Any) -> None:
    """Refuse a constant index past the end, which JAX would clamp in silence. It mostly means too small a prior.

    An index that JAX cannot turn into a plain slice is traced as dynamic_slice(x, select_n(i < 0, i, i + n)).
    """
    constants = {}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name == "select_n" and isinstance(inputs[1], Literal):
            constants[id(equation.outvars[0])] = inputs[1].val
        elif name == "dynamic_slice":
            for start, size, taken in zip(inputs[1:], inputs[0].aval.shape, equation.params["slice_sizes"]):
                if taken == 1 and not -size <= (index := constants.get(id(start), 0)) < size:
                    raise ValueError(
                        f"forward takes index {int(index)} of an axis of length {size}. The prior sets the number "
                        "of parameters: for two, give Normal([0, 0], 1) and not Normal(0, 1)."
                    )
        elif name == "jit":
            _check_indices(equation.params["jaxpr"].jaxpr)
