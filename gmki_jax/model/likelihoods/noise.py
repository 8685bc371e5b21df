"""Gaussian noise as the user states it: deviations, priors on them, or a covariance."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg

from ..._arguments import cholesky_factor, finite_array, positive_array, traced_array
from ..._arrays import is_traced, log_determinants, namespace
from ..._numbers import Numbers, named_columns
from ..._units import instance_of, step_of, unit_name
from ..data.labels import (
    Axes,
    Labelled,
    flat_labels,
    joined_label,
    matched,
    read_labelled,
    square_matrix,
)
from ..data.layout import Part
from ..data.observations import Data
from ..priors.distributions import Distribution
from ..priors.entries import as_distribution, is_prior

LEVEL_NAME = "noise_std"
KNOWN = -1


@dataclasses.dataclass(frozen=True)
class Noise:
    """For each unmasked observation: its known deviation, or which unknown level it has.

    JAX may be tracing the deviations and the covariance. One that is not valid then makes every
    run count as failed.
    """

    std: np.ndarray  # 1 where the level is unknown
    levels: np.ndarray  # an index into the priors' entries, or KNOWN
    priors: dict[str, Distribution]
    cov: np.ndarray | None = None
    factor: np.ndarray | None = None

    @property
    def log_normaliser(self) -> Any:
        """The log likelihood plus Φ."""
        log = namespace(self.std).log
        log_det = log(self.std).sum() if self.factor is None else log_determinants(self.factor)
        found = -log_det - len(self.std) / 2 * math.log(2 * math.pi)
        return found if is_traced(found) else float(found)


def read_deviations(noise_std: Any, data: Data) -> Noise:
    layout = data.layout
    by_key = isinstance(noise_std, Mapping) or named_columns(noise_std) is not None
    if instance_of(noise_std, "pandas", "Series"):
        by_key = any(
            part.key in noise_std.index for part in layout.parts if isinstance(part.key, str)
        )
    apart = by_key and not layout.is_single
    pieces = layout.by_part(noise_std, LEVEL_NAME) if apart else [noise_std] * len(layout.parts)
    priors: dict[str, Distribution] = {}
    starts: dict[str, int] = {}
    stds, levels = [], []
    for part, piece in zip(layout.parts, pieces):
        title = part.title(LEVEL_NAME) if apart else LEVEL_NAME
        if is_prior(piece):
            name = f"{LEVEL_NAME}_{part.key}" if apart else LEVEL_NAME
            if name not in priors:
                starts[name] = sum(math.prod(prior.shape) for prior in priors.values())
                priors[name] = _level_prior(piece, title)
            shape = priors[name].shape
            stds.append(np.ones(part.size))
            levels.append(
                _spread(starts[name] + np.arange(math.prod(shape)).reshape(shape), part, title)
            )
        else:
            stds.append(_spread(_deviations(piece, part, title), part, title))
            levels.append(np.full(part.size, KNOWN))
    if priors and not apart and len({unit_name(part.unit) for part in layout.parts}) > 1:
        raise ValueError(
            "The data sets have different units: give noise_std as a dict by data set."
        )
    std = data.select(namespace(*stds).concatenate(stds))
    std = std if is_traced(std) else positive_array(std, LEVEL_NAME)
    return Noise(std, data.select(np.concatenate(levels)), priors)


def _deviations(piece: Any, part: Part, name: str) -> Any:
    if is_traced(piece):
        return traced_array(piece, name)
    return matched(part.read(piece, name, spread=True), part.axes, name, broadcasts=True).filled()


def _level_prior(prior: Any, name: str) -> Distribution:
    found = as_distribution(prior, name)
    if not is_traced(low := found.support()[0]) and np.min(low) < 0:
        raise ValueError(
            f"The prior on {name} allows negative values. Give one on positive values, such as "
            "LogNormal(0, 1) or scipy.stats.halfnorm(0, 1)."
        )
    return found


def _spread(values: np.ndarray, part: Part, name: str) -> np.ndarray:
    """Values for each entry of the part, flattened. Only explicit ones in a shape are stretched."""
    shape = part.axes.shape
    explicit = values.ndim == len(shape) and all(n in (1, m) for n, m in zip(values.shape, shape))
    if values.ndim == 0 or explicit:
        return namespace(values).broadcast_to(values, shape).ravel()
    if part.fits(values.shape):
        return values.ravel()
    raise ValueError(
        f"{name} must be a scalar or have the observations' shape {shape}, in which a 1 may stand "
        f"for any length, not {values.shape}. For a covariance matrix use noise_cov."
    )


def read_covariance(noise_cov: Any, data: Data) -> Noise:
    layout = data.layout
    if layout.is_single or isinstance(noise_cov, Mapping):
        pieces = layout.by_part(noise_cov, "noise_cov")
        block_diag: Any = (jax.scipy if is_traced(pieces) else scipy).linalg.block_diag
        cov = block_diag(*map(_covariance, layout.parts, pieces))
    else:
        if len(units := {part.unit for part in layout.parts}) > 1:
            raise ValueError(
                "The data sets have different units: give noise_cov as a dict by data set."
            )
        labels = [flat_labels(part.axes) for part in layout.parts]
        joined = None
        if all(own is not None for own in labels):
            pairs = zip(layout.parts, labels)
            joined = np.array([joined_label((p.key, x)) for p, own in pairs for x in own])  # type: ignore[union-attr]
        cov = _covariance(
            Part(None, Axes((layout.size,), (None,), (joined,)), units.pop()), noise_cov
        )
    cov = cov[np.ix_(data.indices, data.indices)]
    if is_traced(cov):
        factor = jnp.linalg.cholesky(cov)
    else:
        factor = cholesky_factor(cov := finite_array(cov, "noise_cov"), "noise_cov")
    return Noise(namespace(cov).sqrt(cov.diagonal()), np.full(data.size, KNOWN), {}, cov, factor)


def _covariance(part: Part, value: Any) -> np.ndarray:
    name = part.title("noise_cov")
    if is_traced(value):
        traced: Any = traced_array(value, name)
        given = Labelled(Numbers(traced), Axes.plain(traced.shape))
    else:
        given = read_labelled(value, name, None if part.unit is None else step_of(part.unit) ** 2)
    cov, size = given.numbers.filled(), part.size
    if cov.size == size == 1:
        return cov.reshape(1, 1)
    if cov.ndim == 2 and len(cov) == cov.shape[1] >= size:
        cov = square_matrix(given, part.axes, name)
    if cov.shape != (size, size):
        raise ValueError(
            f"{name} must have shape {(size, size)}, a row for each observation, not {cov.shape}. "
            "For independent noise use noise_std."
        )
    return cov
