"""What a run returns."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from .. import storage
from .._arguments import random_key
from .._extras import require
from ..clusters import clusters
from ..mixture import GaussianMixture, subset
from ..model.space import Space
from . import plots, summary
from .history import History

# A lighter group of components is a remnant of the iteration, not a mode.
LIGHTEST_MODE = 1e-6


class Predictions(NamedTuple):
    """Some of the last forward runs, kept to show the fit without the model."""

    points: np.ndarray  # (n, d), in the mixture's coordinates
    outputs: np.ndarray  # (n, observations)
    misfits: np.ndarray  # (n,): Φ


@dataclasses.dataclass(frozen=True)
class Mode:
    """One peak of the posterior, in the user's units. `components` index `Result.mixture`."""

    mass: float
    mean: Any
    std: Any
    components: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """The approximate posterior, what it cost, and whether to trust it.

    Values are NumPy float64 in the user's units, and dicts by name where the prior is a dict.

    Attributes:
        method: the method's name.
        mixture: the `GaussianMixture`. For a Normal, MultivariateNormal or Flat prior its coordinates are the
            parameters; otherwise they are those in which the prior is standard normal.
        log_evidence: log p(y) with all constants, or `None` if not computed. A flat prior has density 1.
        pareto_k: the tail index of the check's importance weights, or `None`. Below 0.7 is good.
        reliable: `True` only if the check ran and passed.
        warnings: what went wrong, and what to change.
        n_evaluations: the forward runs, failed ones included.
        n_failed: the runs that failed.
        n_gradients: the gradients of the misfit that were computed, which only GMVI needs.
        n_hessians: the Hessians likewise, at d derivative passes each.
        first_failure: the parameters and traceback of the first failed run, or `None`.
    """

    method: str
    mixture: GaussianMixture
    log_evidence: float | None
    pareto_k: float | None
    reliable: bool
    warnings: list[str]
    n_evaluations: int
    n_failed: int
    n_gradients: int
    n_hessians: int
    first_failure: str | None
    _space: Space
    _history: np.ndarray
    _observed: np.ndarray  # (3, observations): flat index, value, noise deviation
    _predictions: Predictions | None

    @property
    def mean(self) -> Any:
        return self._space.named(self._space.moments(self.mixture)[0])

    @property
    def std(self) -> Any:
        return self._space.named(self._space.moments(self.mixture)[1])

    @functools.cached_property
    def modes(self) -> list[Mode]:
        """The distinct modes, heaviest first."""
        groups = [(self.mixture.weights[members].sum(), members) for members in clusters(self.mixture)]
        groups = [(mass, members) for mass, members in groups if mass >= LIGHTEST_MODE]
        total, modes = sum(mass for mass, _ in groups), []
        for mass, members in groups:
            mean, std = self._space.moments(subset(self.mixture, members))
            modes.append(Mode(mass / total, self._space.named(mean), self._space.named(std), members))
        return modes

    @functools.cached_property
    def history(self) -> History:
        return History.from_rows(self._history, self._space)

    def sample(self, n: int, seed: Any = 0) -> Any:
        """n independent draws (n, d), or a dict of them by name."""
        with jax.enable_x64(True):
            return self._space.named(self._space.values(self.mixture.sample(random_key(seed), n)))

    def save(self, path: Any) -> None:
        """Write the result to exactly this path, for `gmki_jax.load`."""
        storage.write(storage.as_path(path, "path"), "result", {"result": self._content()})

    def _content(self) -> dict[str, Any]:
        content = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return content | {"_space": self._space.describe()}

    def to_arviz(self, n: int = 4000, seed: Any = 0) -> Any:
        """n draws, as four chains, in the installed ArviZ's container.

        The draws are independent, so R-hat and the effective sample size say nothing about their accuracy.
        """
        arviz = require("arviz", "arviz")
        draws = self.sample(4 * -(-n // 4), seed)
        named = draws if isinstance(draws, dict) else {"theta": draws}
        posterior = {name: values.reshape(4, -1, *values.shape[1:]) for name, values in named.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def plot(self, parameters: Any = None) -> Any:
        """Marginals and pairs by mode, as a matplotlib figure. `parameters`: names or indices; the first six."""
        return plots.corner(self, parameters)

    def plot_convergence(self) -> Any:
        """Misfits, covariance norms and weights against forward runs, as a matplotlib figure."""
        return plots.convergence(self)

    def plot_fit(self) -> Any:
        """The data beside each mode's best run of the last round, as a matplotlib figure."""
        return plots.fit(self)

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.html(self)


def load(path: Any) -> Result:
    """Open a file from `Result.save`, or the result so far in a checkpoint. It needs no forward model."""
    fields = storage.read(storage.as_path(path, "path"), [Predictions], only="result")[1]
    return Result(**fields | {"_space": Space.rebuild(fields["_space"])})
