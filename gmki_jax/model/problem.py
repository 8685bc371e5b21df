"""The inverse problem, as the user writes it."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._arguments import finite_array, real_array, traced_array
from .._arrays import full_precision, is_traced, namespace
from .._floating import shielded
from .._gpu_memory import leave_gpu_to_the_model
from .data.observations import Data
from .likelihoods.custom import UserFunction
from .likelihoods.noise import Noise, read_covariance, read_deviations
from .priors.entries import is_fixed
from .space import Space
from .statement import Statement
from .trees import leaves, subscripted, tree_of


@shielded
class Problem:
    """A forward model, observations with their noise, and a prior.

    Give exactly one of `noise_std`, `noise_cov` and `log_likelihood`. Under `jit` and `vmap` the
    observations and the noise may be traced. The methods' pure functions take such a problem.

    Args:
        forward: a JAX function or a `BlackBox`. It takes one parameter vector (d,), a field in its
            own shape, or a dict for a dict prior. It returns the observations' shape, or a dict
            with their keys. Any further keys are outputs with no data. `None` if an `Inversion` is
            told the outputs.
        observations: an array of any shape, a pandas or xarray object, a quantity, or a dict of
            these. Masked entries are left out. Noise and outputs are matched to them by label and
            converted to their unit.
        noise_std: the standard deviation of Gaussian noise: a number, an array, or a prior, which
            makes it the parameter "noise_std". Its shape is the observations', in which a 1 may
            stand for any length. For a dict of data sets it is one for all, or a dict.
        noise_cov: the covariance of Gaussian noise over the flattened observations, or a dict.
        log_likelihood: a JAX function of (observations, prediction, parameters), where `prediction`
            is what `forward` returned, of any fixed shape, and `parameters` a dict of all of them.
            It returns one number, or a term for each observation.
        noise_prior: a dict of the parameters that only `log_likelihood` sees. They cost no runs.
        prior: a distribution or a `PriorTransform`, or a dict from names to those, to fixed
            numbers, and to functions that get the entries before them and return a distribution.
            Dicts may be nested, and `forward` then gets the same tree.
    """

    def __init__(
        self,
        forward: Callable[[Any], Any] | None,
        observations: Any,
        *,
        noise_std: Any = None,
        noise_cov: Any = None,
        log_likelihood: Callable[[Any, Any, dict[str, Any]], Any] | None = None,
        noise_prior: Mapping[str, Any] | None = None,
        prior: Any,
    ) -> None:
        if forward is None:
            leave_gpu_to_the_model()
        if sum(way is not None for way in (noise_std, noise_cov, log_likelihood)) != 1:
            raise ValueError("Give exactly one of noise_std, noise_cov and log_likelihood.")
        if noise_prior is not None and log_likelihood is None:
            raise ValueError(
                "noise_prior holds the parameters of a log_likelihood. For Gaussian noise of "
                "unknown level, give the prior as noise_std."
            )
        data = Data.read(observations)
        noise: Noise | UserFunction
        if log_likelihood is None:
            noise = (
                read_covariance(noise_cov, data)
                if noise_std is None
                else read_deviations(noise_std, data)
            )
            space = Space(prior, noise.priors)
        elif callable(log_likelihood):
            free, fixed = _read_noise_prior({} if noise_prior is None else noise_prior)
            noise, space = UserFunction(log_likelihood, fixed), Space(prior, free, taken=fixed)
        else:
            raise TypeError(f"log_likelihood must be a JAX function, not {log_likelihood!r:.80}.")
        self._prior, self.statement = prior, Statement(forward, space, data, noise)

    @classmethod
    def from_log_likelihood(cls, fn: Callable[[Any], Any] | None, prior: Any) -> "Problem":
        """A problem of which only the log likelihood is known, as for a nested sampler.

        A model's outputs teach far more than one number, so this takes several times the runs.

        Args:
            fn: a JAX function or a `BlackBox` of the parameters that returns one number, or a pair
                of that and extra outputs, as a dict or an array. −inf is zero likelihood, not a
                failed run. `None` if an `Inversion` is told the values.
            prior: as for `Problem`.
        """
        if fn is None:
            leave_gpu_to_the_model()
        problem = cls.__new__(cls)
        problem._prior, problem.statement = prior, Statement(fn, Space(prior), None, None)
        return problem

    @property
    def forward(self) -> Any:
        """The forward model, as it was given."""
        return self.statement.forward

    @property
    def observations(self) -> Any:
        """As NumPy float64, or a dict of such; `None` where there is only a log likelihood."""
        return None if self.statement.data is None else self.statement.data.observations

    @property
    def prior(self) -> Any:
        """The prior, as it was given."""
        return self._prior

    @full_precision
    def parameters(self, x: Any, *, noise: bool = False) -> Any:
        """The parameters at a point of a mixture, in your units and as `forward` takes them.

        It is pure JAX, and keeps any leading axes. NumPy arrays give NumPy arrays.

        Args:
            x: coordinates (..., d), such as a mixture's means or draws.
            noise: give them as a `Result` does instead: with the noise's parameters, and without
                the fixed ones.
        """
        space = self.statement.space
        if is_traced(x) or space.is_traced:
            space.check_traceable("Under jit or vmap, Problem.parameters")
        on_host = not space.is_traced and (
            space.untraceable or namespace(*jax.tree.leaves(x)) is np
        )
        x = real_array(x, "x") if on_host else traced_array(x, "x")
        if x.shape[-1:] != (space.dim,):
            raise ValueError(f"x must have shape (..., {space.dim}), not {x.shape}.")
        return space.named(space.values(x)) if noise else space.argument(space.values(x))

    def __repr__(self) -> str:
        data = self.statement.data
        seen = "a log likelihood" if data is None else f"{data.size} observations"
        count = self.statement.space.shown_slices[-1].stop
        return f"<{type(self).__name__}: {count} parameters, {seen}>"


def _read_noise_prior(noise_prior: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its distributions, and its fixed values."""
    if not isinstance(noise_prior, Mapping) or not all(isinstance(k, str) for k in noise_prior):
        raise TypeError(
            f"noise_prior must be a dict from names to priors, not {noise_prior!r:.80}."
        )
    entries = list(leaves(noise_prior, "noise_prior"))
    return tree_of((path, x) for path, x in entries if not is_fixed(x)), tree_of(
        (path, finite_array(x, subscripted("noise_prior", path)))
        for path, x in entries
        if is_fixed(x)
    )
