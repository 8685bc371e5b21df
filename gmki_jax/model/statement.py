"""A problem once it has been read and checked: what the rest of the package works from."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced
from .._floating import as_caller
from .black_box import BlackBox
from .data import extras
from .data.labels import Axes
from .data.layout import Layout, Part, entries, is_failure
from .data.observations import Data
from .likelihoods.custom import Custom, Direct, UserFunction
from .likelihoods.gaussian import Gaussian, KnownNoise, UnknownLevels
from .likelihoods.likelihood import Likelihood
from .likelihoods.noise import Noise
from .space import Space
from .tracing import check_indices, first_line, ignores_argument


@dataclasses.dataclass
class Statement:
    forward: Callable[[Any], Any] | None
    space: Space
    data: Data | None  # None if `forward` is the log likelihood
    noise: Noise | UserFunction | None

    def __post_init__(self) -> None:
        if self.forward is not None and not callable(self.forward):
            raise TypeError(
                f"{self.title} must be a JAX function, a BlackBox or None, not "
                f"{self.forward!r:.80}."
            )
        self.built_with_x64 = bool(jax.config.read("jax_enable_x64"))
        self.output_epsilon = 0.0
        # Whether it was built from values that JAX is tracing, so that only pure functions take it.
        self.is_traced = self.space.is_traced or is_traced(
            self.data and self.data.full, self.noise.std if isinstance(self.noise, Noise) else None
        )
        self._likelihoods: dict[Any, Likelihood] = {}
        # The outputs' layout. With the user's likelihood, a black box's first output decides it.
        self.layout: Layout | None = None
        if self.data is None:
            self.layout = Layout.plain((), "a log likelihood")
        elif isinstance(self.noise, Noise):
            self.layout = self.data.layout
        if self.is_traceable:
            self._check_forward()
        if self.layout is not None:
            self.likelihood(self.layout)
        else:
            self._check_likelihood_early()

    @property
    def title(self) -> str:
        """The model, as its argument is called."""
        return "fn" if self.data is None else "forward"

    @property
    def is_traceable(self) -> bool:
        return self.forward is not None and not isinstance(self.forward, BlackBox)

    @property
    def known_noise(self) -> KnownNoise | None:
        likelihood = None if self.layout is None else self.likelihood(self.layout)
        return likelihood if isinstance(likelihood, KnownNoise) else None

    @property
    def gaussian_noise(self) -> Gaussian:
        """The likelihood, of a problem that is known to have Gaussian noise."""
        assert self.layout is not None
        return cast(Gaussian, self.likelihood(self.layout))

    @property
    def n_outputs(self) -> int:
        """Their number, or the best guess before the first run."""
        layout = self.layout or (self.data and self.data.layout)
        assert layout is not None
        return layout.size

    def likelihood(self, layout: Layout) -> Likelihood:
        """The likelihood of outputs in this layout. It is kept, with what JAX compiles for it."""
        if layout.shapes not in self._likelihoods:
            found: Likelihood
            if self.data is None or self.noise is None:
                found = Direct(layout, self.space)
            elif isinstance(self.noise, UserFunction):
                found = Custom(self.noise, self.data, layout, self.space)
                found.check()
            else:
                kind = UnknownLevels if self.noise.priors else KnownNoise
                found = kind(self.data, self.noise, layout, self.space)
            self._likelihoods[layout.shapes] = found
        return self._likelihoods[layout.shapes]

    def predict(self, values: jax.Array) -> jax.Array:
        """A JAX model's outputs as a row, at the parameters' values."""
        assert self.layout is not None
        return self.layout.traced_row(self._output(values), f"The output of {self.title}")

    def _output(self, values: jax.Array) -> Any:
        assert self.forward is not None
        output = as_caller(self.forward, self.space.argument(values))
        return extras.with_value(output) if self.data is None else output

    @property
    def takes_extras(self) -> bool:
        """Whether outputs may have no data. The user's likelihood gets every output as it is."""
        return self.data is None or (
            isinstance(self.noise, Noise) and not self.data.layout.is_single
        )

    def read_layout(
        self, known: Layout | None, outputs: Any, count: int, name: str
    ) -> tuple[Layout | None, Any]:
        """The layout that so many runs of a black box show, and their outputs as it takes them.

        It is the `known` one unless they have new extras, and `None` while no run has succeeded.
        """
        if self.data is None:
            outputs = extras.with_values(outputs, count)
        elif known is None and not isinstance(outputs, list):
            known = self.data.layout.like(outputs, name, batched=True)
        elif known is None:
            first = next((output for output in outputs if not is_failure(output)), None)
            known = None if first is None else self.data.layout.like(first, name)
        if known is not None and self.takes_extras:
            known = known.extended(extras.shown_by(known, outputs, name))
        return known, outputs

    def _check_likelihood_early(self) -> None:
        """Before a black box has run, try the likelihood on the shapes that it may return."""
        assert self.data is not None and isinstance(self.noise, UserFunction)
        try:
            Custom(self.noise, self.data, self.data.layout, self.space).check(guessed=True)
        except ValueError:
            if not Custom(self.noise, self.data, Layout.plain(()), self.space).check(guessed=True):
                raise

    def _check_forward(self) -> None:
        """Trace the model, without running it."""
        space, name = self.space, self.title

        @jax.jit
        def traced(values: jax.Array) -> Any:
            return {key: _as_array(piece) for key, piece in entries(self._output(values)).items()}

        argument = jax.ShapeDtypeStruct((space.n_forward,), jnp.result_type(float))
        try:
            jax.eval_shape(
                jax.vmap(traced), jax.ShapeDtypeStruct((2, *argument.shape), argument.dtype)
            )
        except Exception as error:
            shape = space.argument_shape
            taken = f"{'a vector' if len(shape) == 1 else 'an array'} of shape {shape}"
            if not space.takes_vector:
                taken = str(list(space.argument(np.zeros(space.n_forward))))
            raise TypeError(
                f"JAX cannot trace {name} on {taken}: {first_line(error)}\n"
                f"Write it with jax.numpy, or wrap any other Python function as BlackBox({name})."
            ) from error
        outputs = jax.eval_shape(traced, argument)
        if any(jnp.iscomplexobj(output) for output in jax.tree.leaves(outputs)):
            raise TypeError(
                f"{name} returns complex numbers: stack their real and imaginary parts."
            )
        parts = [Part(key, Axes.plain(_shape(output))) for key, output in outputs.items()]
        if self.layout is None:
            assert self.data is not None
            self.layout = self.data.layout.with_parts(parts)
        elif self.takes_extras and None not in outputs:
            for key in outputs:
                extras.checked_key(key, f"The output of {name}")
            self.layout = self.layout.extended(parts)
            extra = self.layout.parts[len(self.layout.required.parts) :]
            outputs = {key: x for key, x in outputs.items() if key not in [p.key for p in extra]}
        jax.eval_shape(self.predict, argument)
        floats = [
            x.dtype for x in jax.tree.leaves(outputs) if jnp.issubdtype(x.dtype, jnp.floating)
        ]
        if self.built_with_x64 and floats:
            self.output_epsilon = max(float(jnp.finfo(dtype).eps) for dtype in floats)
        program = traced.trace(argument).jaxpr
        check_indices(program.jaxpr)
        # The values that it closes over are its constants, or come before its argument.
        self.is_traced |= is_traced(program.consts) or len(program.in_avals) > 1
        if ignores_argument(traced, argument):
            raise ValueError(
                f"{name} ignores its argument: as JAX traces it, the output is a constant. If it "
                "passes the parameters through a file or another program, wrap it as "
                f"BlackBox({name})."
            )


def _as_array(piece: Any) -> Any:
    """A data set's output as an array, or as a dict of its columns."""
    if isinstance(piece, Mapping):
        return {label: jnp.asarray(column) for label, column in piece.items()}
    return jnp.asarray(piece)


def _shape(piece: Any) -> tuple[int, ...]:
    return (
        (*next(iter(piece.values())).shape, len(piece))
        if isinstance(piece, Mapping)
        else piece.shape
    )
