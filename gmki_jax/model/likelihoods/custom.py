"""Likelihoods that the user writes: of a model's outputs, or in place of a model."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..._arguments import Array
from ..._arrays import is_traced
from ..._floating import as_caller
from ..data.layout import Layout
from ..data.observations import Data
from ..space import Space
from ..tracing import first_line, ignores_argument
from ..trees import merged
from .likelihood import Curvature, Likelihood, Restricted

NAME = "The result of log_likelihood"
# JAX's own errors, which no shape of the prediction would cure.
UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, NameError)
# Log likelihoods below these spell zero, as −1e30 and −1e300 often do. A function of a model's
# outputs can truly fall further, and still show the search its way.
ZERO_ALONE, ZERO_OF_OUTPUTS = -1e19, -1e29


@dataclasses.dataclass(frozen=True)
class UserFunction:
    function: Callable[[Any, Any, dict[str, Any]], Any]
    constants: dict[str, Any]  # the fixed entries of `noise_prior`


class Custom(Likelihood):
    def __init__(self, user: UserFunction, data: Data, layout: Layout, space: Space) -> None:
        self.mirrors_data = layout.shapes == data.layout.shapes
        super().__init__(
            layout, space, data.used if self.mirrors_data else np.ones(layout.size, bool)
        )
        self.user, self.data, self.counted = user, data, data.used
        # Masked entries get a valid value: a NaN there would spread to every derivative.
        self.stand_ins = np.arange(len(data.full))
        for where in data.layout.slices:
            own, counted = self.stand_ins[where], self.counted[where]
            own[~counted] = own[counted][0] if counted.any() else data.indices[0]
        # The outputs whose masked terms have no value, as beside a blank error bar.
        self.undefined = np.zeros(layout.size, bool)

    def _call(self, row: jax.Array, values: jax.Array) -> Any:
        if not self.used.all():
            row = jnp.where(self.used | jnp.isfinite(row), row, row[self.stand_ins])
        if self.undefined.any():
            row = jnp.where(self.undefined, jax.lax.stop_gradient(row), row)
        observations = self.data.layout.split(
            jnp.asarray(self.data.full[self.stand_ins], row.dtype)
        )
        parameters = merged(self.space.parameters(values), self.user.constants)
        return as_caller(self.user.function, observations, self.layout.split(row), parameters)

    def _pieces(self, terms: Any) -> list[tuple[Any, np.ndarray, str]]:
        """The terms of each set of observations, which of those count, and a name for their sum."""
        if not isinstance(terms, Mapping) and np.shape(terms) == ():
            return [(terms, self.counted, "one number")]
        layout, pieces = self.data.layout, []
        for part, where, piece in zip(layout.parts, layout.slices, layout.by_part(terms, NAME)):
            if np.shape(piece) != () and not part.fits(np.shape(piece)):
                raise ValueError(
                    f"{part.title(NAME)} has shape {np.shape(piece)}. Return one number, or a "
                    f"term for each observation, of shape {part.axes.shape}."
                )
            pieces.append((piece, self.counted[where], part.title("one number")))
        return pieces

    def _total(self, terms: Any) -> jax.Array:
        total = jnp.zeros(())
        for piece, counted, what in self._pieces(terms):
            if np.size(piece) < counted.size and not counted.all():
                raise ValueError(
                    f"log_likelihood returns {what}, so the masked observations cannot be left "
                    "out. Return a term for each observation, or remove the masked ones from the "
                    "data."
                )
            total += jnp.where(counted[: np.size(piece)], jnp.ravel(jnp.asarray(piece)), 0).sum()
        return total

    def _terms(self, row: jax.Array, values: jax.Array) -> jax.Array:
        """One for each observation, unless the function sums some of them itself."""
        pieces = self._pieces(self._call(row, values))
        return jnp.concatenate([jnp.ravel(jnp.asarray(piece)) for piece, _, _ in pieces])

    @functools.cached_property
    def has_terms(self) -> bool:
        """Whether the function gives one for each observation."""
        with jax.enable_x64(True), jax.set_mesh(None):
            return bool(
                jax.eval_shape(self._terms, *self.argument_shapes).size == len(self.data.full)
            )

    def pointwise(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each observation's log likelihood (n, size), at the parameters' `values` (n, d)."""
        with jax.enable_x64(True), jax.set_mesh(None):
            return np.asarray(self._over_rows(self._terms)(rows, values), float)

    def traced(self, row: jax.Array, values: jax.Array) -> jax.Array:
        total = self._total(self._call(row, values)).astype(row.dtype)
        return jnp.where(total < ZERO_OF_OUTPUTS, jnp.inf, -total)

    def check(self, guessed: bool = False) -> bool:
        """Trace the function and refuse a faulty one.

        If the outputs' layout is only `guessed`, an error that another might cure gives `False`.
        """
        with jax.enable_x64(True):
            row, values = self.argument_shapes
            try:
                terms = jax.eval_shape(self._call, row, values)
            except Exception as error:
                names = {*self.space.parameters(np.zeros(self.space.dim)), *self.user.constants}
                everything = {key for name in self.space.names or [] for key in name.split(".")}
                everything |= {*self.space.untraceable, *(self.space.names or [])}
                if isinstance(error, KeyError) and set(error.args) & (everything - names):
                    self.space.check_traceable("log_likelihood")
                # An array raises no KeyError, so that is a parameter's name; a dict of outputs may.
                misnamed = isinstance(error, KeyError) and self.layout.is_single
                never_entered = isinstance(error, TypeError) and "positional argument" in str(error)
                if guessed and not (misnamed or never_entered or isinstance(error, UNTRACEABLE)):
                    return False
                raise TypeError(
                    "JAX cannot trace log_likelihood(observations, prediction, parameters), where "
                    f"parameters is a dict of {sorted(names)}: {first_line(error)}\nWrite it with "
                    "jax.numpy and jax.scipy, or use Problem.from_log_likelihood with a BlackBox."
                ) from error
            if terms is None or any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(terms)):
                raise TypeError(f"{NAME} must be real numbers, not {terms}.")
            jax.eval_shape(self.traced, row, values)
            if ignores_argument(lambda row: self.traced(row, jnp.zeros(self.space.dim)), row):
                raise ValueError(
                    "log_likelihood ignores the prediction, so the model would not matter. For a "
                    "likelihood of the parameters alone use Problem.from_log_likelihood."
                )
            self._check_derivatives(row, values)
            if (
                not self.counted.all()
                and not self.space.is_traced
                and not is_traced(self.data.full)
            ):
                self._check_masked_terms()
        return True

    def _check_masked_terms(self) -> None:
        """A masked term is left out of Φ, but a NaN in it would still spread to the derivatives."""
        values = self.space.standard_values(np.zeros(self.space.dim))
        row = self.data.full[self.stand_ins] if self.mirrors_data else np.ones(self.layout.size)
        with jax.core.eval_context():
            terms = np.asarray(jax.jit(self._terms)(row, values))
            if len(terms) != len(self.counted) or np.isfinite(terms[~self.counted]).all():
                return
            if self.mirrors_data:
                self.undefined = ~np.isfinite(terms) & ~self.counted
            slopes = np.concatenate(jax.jit(jax.grad(self.traced, (0, 1)))(row, values))
        if np.isfinite(terms[self.counted]).all() and np.isnan(slopes).any():
            place = self.data.layout.named_entries(~np.isfinite(terms))
            raise ValueError(
                f"log_likelihood has no finite term for the masked observations at {place}, which "
                "spoils its derivatives. Fill the blanks in whatever else it reads there, such as "
                "error bars, with numpy.nan_to_num(bars, nan=1)."
            )

    def _check_derivatives(self, *shapes: jax.ShapeDtypeStruct) -> None:
        gradient = jax.grad(self.traced, (0, 1))
        try:
            jax.eval_shape(lambda *at: jax.jvp(gradient, at, at), *shapes)
        except Exception as error:
            raise TypeError(
                "JAX cannot differentiate log_likelihood twice, in the prediction and in its "
                f"parameters, as the methods need: {first_line(error)}\nWrite that step another "
                "way or fix the parameter that enters it, or use Problem.from_log_likelihood, "
                "which needs no derivative."
            ) from error


def _negative(offset: Array, basis: Array, coefficients: Array, z: Array) -> Array:
    return -(offset[0] + coefficients @ basis[:, 0])


class Direct(Likelihood):
    """The model's first output is the log likelihood. −inf is zero likelihood, not a failure."""

    is_linear = True

    def __init__(self, layout: Layout, space: Space) -> None:
        super().__init__(layout, space, ~layout.is_extra)

    def traced(self, row: jax.Array, values: jax.Array) -> jax.Array:
        return jnp.where(row[0] < ZERO_ALONE, jnp.inf, -row[0])

    def cleaned(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.where(rows[:, 0] < ZERO_ALONE, -np.inf, rows[:, 0]), rows[:, 1:]]
        )

    def bad_entries(self, rows: np.ndarray) -> np.ndarray:
        return ~(rows < np.inf) & self.used

    def misfits(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.where(self.failed(rows), np.nan, -self.cleaned(rows)[:, 0])

    def output_scales(self) -> np.ndarray:
        return np.where(self.used, 1, np.nan)

    def sizes(self, errors: np.ndarray, row: np.ndarray, z: np.ndarray) -> np.ndarray:
        return abs(errors[:, 0])

    def curvature(self, row: np.ndarray, jacobian: np.ndarray, z: np.ndarray) -> Curvature:
        return Curvature(-jacobian[0], np.empty((0, len(z))))

    def restricted(self, offset: np.ndarray, basis: np.ndarray) -> Restricted:
        return Restricted.of(Partial(_negative, offset, basis), 1)
