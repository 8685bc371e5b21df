"""Whatever a user gives as a prior's entry, as a `Distribution` or as a fixed value."""

import numbers
from typing import Any

import jax
import numpy as np

from ..._arguments import finite_array
from ..._arrays import is_traced
from .distributions import Distribution
from .scipy_stats import NewStyle, from_scipy, is_discrete

DISCRETE = (
    "{name} is discrete, and the methods need continuous parameters. Fix it at each of its values "
    "in turn, solve once for each, and weigh the results by its prior probability times their "
    "evidence, exp(log_evidence)."
)


def is_prior(value: Any) -> bool:
    """Whether this is meant as a distribution, valid or not, and not as numbers."""
    return isinstance(value, Distribution) or hasattr(value, "cdf")


def as_distribution(prior: Any, name: str, for_one_use: bool = False) -> Distribution:
    """SciPy's new style is made a table, unless that would serve only one use."""
    if isinstance(prior, Distribution):
        return prior
    if is_discrete(prior):
        raise TypeError(DISCRETE.format(name=name))
    if (found := from_scipy(prior, name)) is None:
        raise TypeError(
            f"{name} must be one of gmki_jax's Normal, LogNormal, Uniform, Periodic, "
            "MultivariateNormal, GaussianField, Flat, Ordered and PriorTransform, scipy.stats' "
            "dirichlet or multivariate_normal, or a continuous scipy.stats distribution of one "
            f"variable with its arguments, such as scipy.stats.beta(2, 5), not {prior!r:.80}."
        )
    return found.quick if isinstance(found, NewStyle) and not for_one_use else found


def is_fixed(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.generic | np.ndarray | jax.Array | list | tuple)


def fixed_value(entry: Any, name: str) -> Any:
    """In its own type, so that a count stays whole, if a file can hold that type; else in float."""
    if is_traced(entry):
        raise TypeError(
            f"JAX is tracing {name}, which is fixed. Let the model close over that value instead."
        )
    numbers, value = finite_array(entry, name), np.array(entry)
    if value.dtype.kind in "OT":
        value = np.array(value.tolist())
    if value.dtype.kind not in "fiubU" or value.dtype.char == np.dtype(np.longdouble).char:
        value = numbers
    return value if value.ndim else value.item()
