"""The distribution that a result describes: a mixture, or weighted draws if they are closer."""

import dataclasses
import functools

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Seed, random_key, real_array, whole_number
from ..clusters import clusters
from ..mixture import Draws, GaussianMixture, subset, weighted_log_densities
from ..model import moments
from ..model.space import Space

# A lighter group of components is a remnant of the iteration, not a mode.
LIGHTEST_MODE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    space: Space
    mixture: GaussianMixture
    draws: Draws | None
    finite_moments: np.ndarray

    @functools.cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and deviations (d,). One that does not exist is NaN or infinite."""
        if self.draws is None:
            mean, std = moments.mixture_moments(self.space, self.mixture)
        else:
            mean, std = moments.draw_moments(self.space, *self.draws)
        return np.where(self.finite_moments > 0, mean, np.nan), np.where(
            self.finite_moments > 1, std, np.inf
        )

    def quantiles(self, q: ArrayLike) -> np.ndarray:
        """(*q.shape, d)."""
        levels = real_array(q, "q")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(
                f"q must lie between 0 and 1, such as 0.05 or [0.16, 0.5, 0.84], not {q!r:.80}."
            )
        if self.draws is None:
            found = moments.mixture_quantiles(self.space, self.mixture, levels.ravel())
        else:
            found = moments.draw_quantiles(self.space, *self.draws, levels.ravel())
        return found.reshape(*levels.shape, self.space.dim)

    def points(self, n: int, seed: Seed) -> np.ndarray:
        """n independent draws (n, d) of the coordinates."""
        with jax.enable_x64(True):
            if self.draws is None:
                return np.asarray(self.mixture.sample(random_key(seed), n))
            rng = np.random.default_rng(np.asarray(jax.random.key_data(random_key(seed))))
        return rng.choice(
            self.draws.points,
            whole_number(n, "n", 0),
            p=self.draws.weights / self.draws.weights.sum(),
        )

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.space.values(points, quick=self.draws is not None)

    @functools.cached_property
    def modes(self) -> list[tuple[float, np.ndarray, "Posterior"]]:
        """Each mode's mass, its components and itself, heaviest first."""
        groups, found = clusters(self.mixture, self.space.periods), []
        if self.draws is not None and len(groups) > 1:
            owners = weighted_log_densities(
                self.mixture, self.draws.points, self.space.periods
            ).argmax(0)
        for members in groups:
            mass, draws = self.mixture.weights[members].sum(), self.draws
            if draws is not None and len(groups) > 1:
                mine = np.isin(owners, members)
                mass = draws.weights[mine].sum()
                draws = Draws(draws.points[mine], draws.weights[mine] / mass) if mass > 0 else None
            if mass >= LIGHTEST_MODE:
                found.append(
                    (
                        mass,
                        members,
                        dataclasses.replace(
                            self, mixture=subset(self.mixture, members), draws=draws
                        ),
                    )
                )
        total = sum(mass for mass, _, _ in found)
        found.sort(key=lambda mode: -mode[0])
        return [(float(mass / total), members, own) for mass, members, own in found]
