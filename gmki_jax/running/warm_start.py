"""A similar model's result, brought into a new problem's coordinates."""

import os
from typing import Any

import numpy as np

from ..methods.interface import WarmStart
from ..mixtures.dense import GaussianMixture, Mixture, from_factors, subset
from ..mixtures.modes import clusters
from ..model.parameters import carried, narrow_mixture, nearly_same_prior
from ..model.space import Space
from ..model.statement import Statement
from ..reporting.details import Details
from ..reporting.result import Result, details_of, load
from .reuse import points_of, runs_of


def read_warm_start(given: Any, statement: Statement) -> WarmStart:
    result = load(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(result, Result):
        raise TypeError(
            "warm_start must be a Result, or the path of a saved result or checkpoint, not "
            f"{given!r:.80}."
        )
    earlier, space = details_of(result), statement.space
    old = earlier.archive
    # A fixed parameter may differ: it can be what made the model coarse.
    values, _, layout = runs_of(earlier, statement, "warm_start")
    if old.layout is not None and old.layout.required.size != layout.required.size:
        raise ValueError(
            f"The runs in warm_start have outputs of the shapes {dict(old.layout.shapes)}, but "
            f"this problem has {dict(layout.shapes)}. "
            "Use a model with the same outputs, or pass its modes as init."
        )
    points, is_same = points_of(values, earlier, space), nearly_same_prior(earlier.space, space)
    if not (np.isfinite(points).all(1) & np.isfinite(old.misfits[old.kept])).any():
        raise ValueError(
            "None of the runs in warm_start succeeded and lies within the prior. "
            "Leave out warm_start, or widen the prior."
        )
    mixture, ends = None, earlier.space.prior.to_standard(result.mixture.means)
    if isinstance(result.mixture, GaussianMixture):
        mixture = _standard(result.mixture, earlier.space)
        ends = _heads(mixture, earlier.space).means
    ends = earlier.landmarks.points if earlier.landmarks else ends
    peaks = np.asarray(ends) if is_same else _moved(np.asarray(ends), earlier, space)
    return WarmStart(peaks, mixture if is_same else None)


def first_mixture(warm: WarmStart, space: Space) -> Mixture | None:
    """For a method that moves a mixture: a component on each mode."""
    if warm.mixture is not None:
        return space.prior.mixture_from_standard(_heads(warm.mixture, space))
    return narrow_mixture(space, warm.peaks) if len(warm.peaks) else None


def _standard(mixture: GaussianMixture, space: Space) -> GaussianMixture:
    factors = space.prior.standardise(np.asarray(mixture.factors).mT).mT
    means = space.prior.to_standard(mixture.means)
    return from_factors(mixture.log_weights, *map(np.ascontiguousarray, (means, factors)))


def _heads(mixture: GaussianMixture, space: Space) -> GaussianMixture:
    """The heaviest component of each mode."""
    modes = clusters(mixture, space.periods)
    return subset(mixture, np.array([k[mixture.log_weights[k].argmax()] for k in modes]))


def _moved(points: np.ndarray, earlier: Details, space: Space) -> np.ndarray:
    """Those of the old prior's points that lie within the new one, in its coordinates."""
    values = earlier.space.standard_values(points)[:, : earlier.space.n_forward]
    moved = points_of(carried(values, earlier.space, space, "warm_start"), None, space)
    return moved[np.isfinite(moved).all(1)]
