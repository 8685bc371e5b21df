"""The distribution that a result describes: a mixture, or weighted draws if they are closer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Seed, random_key, real_array, whole_number
from ..clusters import modes_of
from ..mixture import Draws, GaussianMixture, Mixture
from ..model import moments
from ..model.space import Space

# A lighter group of components is a remnant of the iteration, not a mode.
LIGHTEST_MODE = 1e-6


class Realisations(NamedTuple):
    """True runs that are equally likely draws of the posterior."""

    points: np.ndarray  # (n, d)
    components: np.ndarray  # (n,)
    outputs: np.ndarray  # (n, size)


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    space: Space
    mixture: Mixture
    draws: Draws | None
    finite_moments: np.ndarray
    realisations: Realisations | None = None

    @functools.cached_property
    def _marginals(self) -> list[moments.Marginals]:
        return moments.marginals(self.space, self.mixture)

    def _statistic(
        self, of_mixture: Callable[..., Any], of_draws: Callable[..., Any], *more: Any
    ) -> np.ndarray:
        """Beside a low-rank mixture, draws serve only for a joint prior's entries."""
        if self.draws is not None and isinstance(self.mixture, GaussianMixture):
            return np.array(of_draws(self.space, *self.draws, *more))
        found = np.array(of_mixture(self.space, self.mixture, self._marginals, *more))
        if self.draws is None:
            return found
        is_joint = self.space.spread(self.space.joint, False)
        return np.where(is_joint, of_draws(self.space, *self.draws, *more), found)

    @functools.cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each shown entry's mean and deviation. One that does not exist is NaN or infinite."""
        mean, std = self._statistic(moments.mixture_moments, moments.draw_moments)
        finite = self.space.spread(self.finite_moments, 2)
        return np.where(finite > 0, mean, np.nan), np.where(finite > 1, std, np.inf)

    def quantiles(self, q: ArrayLike) -> np.ndarray:
        """(*q.shape, shown entries)."""
        levels = real_array(q, "q")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                f"q must lie between 0 and 1, such as 0.05 or [0.16, 0.5, 0.84], not {q!r:.80}."
            )
        found = self._statistic(moments.mixture_quantiles, moments.draw_quantiles, levels.ravel())
        return found.reshape(*levels.shape, found.shape[-1])

    def points(self, n: int, seed: Seed) -> np.ndarray:
        """n draws (n, d) of the coordinates. No realisation comes again before all have come."""
        if self.realisations is None:
            return self.independent_points(n, seed)
        order = _generator(seed).permutation(len(self.realisations.points))
        return self.realisations.points[np.resize(order, whole_number(n, "n", 0))]

    def independent_points(self, n: int, seed: Seed) -> np.ndarray:
        """n draws of the distribution that the moments describe."""
        if self.draws is None:
            with jax.enable_x64(True):
                return np.asarray(self.mixture.sample(random_key(seed), n))
        weights = self.draws.weights / self.draws.weights.sum()
        return _generator(seed).choice(self.draws.points, whole_number(n, "n", 0), p=weights)

    def worth_drawing(self, n: int) -> int:
        """n, or the number of realisations if that is less."""
        return n if self.realisations is None else min(n, len(self.realisations.points))

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.space.values(points, quick=self.draws is not None)

    @functools.cached_property
    def modes(self) -> list[tuple[float, np.ndarray, "Posterior"]]:
        """Each mode's mass, its components and itself, heaviest first."""
        groups, found = modes_of(self.mixture, self.space.periods), []
        if len(groups) == 1:
            return [(1.0, groups[0], self)]
        if self.draws is not None:
            densities = self.mixture.weighted_log_densities(self.draws.points, self.space.periods)
            owners = densities.argmax(0)
        for members in groups:
            mass, draws = self.mixture.weights[members].sum(), self.draws
            if draws is not None:
                mine = np.isin(owners, members)
                share = draws.weights[mine].sum()
                draws = (
                    Draws(draws.points[mine], draws.weights[mine] / share) if share > 0 else None
                )
                mass = share if isinstance(self.mixture, GaussianMixture) else mass
            if mass >= LIGHTEST_MODE:
                own = dataclasses.replace(
                    self,
                    mixture=self.mixture.subset(members),
                    draws=draws,
                    realisations=self._realisations_of(members),
                )
                found.append((mass, members, own))
        total = sum(mass for mass, _, _ in found)
        found.sort(key=lambda mode: -mode[0])
        return [(float(mass / total), members, own) for mass, members, own in found]

    def _realisations_of(self, members: np.ndarray) -> Realisations | None:
        if self.realisations is None:
            return None
        mine = np.isin(self.realisations.components, members)
        return Realisations(*(x[mine] for x in self.realisations)) if mine.any() else None


def _generator(seed: Seed) -> np.random.Generator:
    with jax.enable_x64(True):
        return np.random.default_rng(np.asarray(jax.random.key_data(random_key(seed))))
