"""What a run needs from a method: ask for points, absorb their residuals, say where things stand."""

import abc
import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ..mixture import GaussianMixture
from ..model.space import GaussianPrior


class Setting(NamedTuple):
    """All that a method knows of the problem."""

    prior: GaussianPrior
    epsilon: float  # the machine epsilon of the forward model's arithmetic


@dataclasses.dataclass
class Verdict:
    """A method's answer so far. `log_evidence` leaves out the likelihood's normalising constant."""

    mixture: GaussianMixture
    warnings: list[str]
    log_evidence: float | None = None
    pareto_k: float | None = None
    reliable: bool = False


class Strategy(Protocol):
    """A method at work on the host. Its state is plain data, so a run can be saved between any two calls.

    Points come as (groups, size, d) and their whitened residuals return as (groups, size, m), with NaN for a
    failed run. Each group's residuals may have been rotated into fewer columns: only their inner products
    within the group mean anything. That keeps the number of observations out of every method.
    """

    n_components: int  # at the least, for estimates of memory
    smallest_budget: int  # fewer forward runs than this achieve nothing
    round_size: int | None  # forward runs a round, if constant
    planned_runs: int | None  # forward runs in all, if known beforehand

    def start(self, key: jax.Array, init: GaussianMixture | None) -> Any: ...

    def request(self, state: Any, spent: int, budget: int | None) -> tuple[Any, np.ndarray | None]:
        """The next points, or `None` if the method has finished or can afford no more."""

    def absorb(self, state: Any, points: np.ndarray, residuals: np.ndarray) -> Any: ...

    def snapshot(self, state: Any) -> tuple[GaussianMixture, np.ndarray] | None:
        """The current mixture with each component's Φ_R, for the history."""

    def verdict(self, state: Any) -> Verdict: ...


class Method(abc.ABC):
    """Frozen settings for `solve`."""

    @abc.abstractmethod
    def _strategy(self, setting: Setting, init: GaussianMixture | None) -> Strategy: ...

    def _describe(self) -> dict[str, Any]:
        """Plain data that tell these settings from any others."""
        return {"name": type(self).__name__} | vars(self)
