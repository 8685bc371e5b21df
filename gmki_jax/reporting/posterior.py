"""The distribution that a result describes: a mixture, or weighted draws if they are closer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._arguments import Seed, random_key, real_array, whole_number
from ..mixtures.dense import Draws, GaussianMixture, Mixture, even_draws, nearest_components
from ..mixtures.modes import labels_of, modes_of
from ..model import moments
from ..model.priors.recorded import affordable
from ..model.space import Space
from . import valleys

# A lighter group of components is a remnant of the iteration, not a mode.
LIGHTEST_MODE = 1e-6
# Under a joint prior, or on one side of a gap, a mixture has no moments in closed form, so about so
# many draws stand for it.
STANDING_DRAWS = 2**14
# A peak that the search found lies in a component if it is within this of its typical radius.
INSIDE = 3.0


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
    peaks: np.ndarray | None = None  # (n, d): where a search ended
    is_sampled: bool = False  # the mixture was fitted to the draws of Markov chains
    cell: valleys.Cell | None = None  # of a mode that is only a part of its mixture

    @functools.cached_property
    def _marginals(self) -> list[moments.Marginals]:
        return moments.marginals(self.space, self.mixture)

    def _statistic(
        self, of_mixture: Callable[..., Any], of_draws: Callable[..., Any], *more: Any
    ) -> np.ndarray:
        """Beside a low-rank mixture, draws serve only for a joint prior's entries, or a cell."""
        if self.draws is not None and (self.cell or isinstance(self.mixture, GaussianMixture)):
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

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Which points lie in its cell. Without one, all do."""
        if self.cell is None:
            return np.ones(len(points), bool)
        return self.cell.holds(self.values(points))

    @functools.cached_property
    def modes(self) -> list[tuple[float, np.ndarray, "Posterior"]]:
        """Each mode's mass, its components and itself, heaviest first."""
        groups, parts = modes_of(self.mixture, self.space.periods), self._parts()
        if len(groups) == len(parts) == 1:
            return [(1.0, groups[0], self)]
        found = [mode for part in parts for mode in part._grouped(groups)]
        found = sorted((m for m in found if m[0] >= LIGHTEST_MODE), key=lambda mode: -mode[0])
        total = sum(mass for mass, _, _ in found)
        return [(float(mass / total), members, own) for mass, members, own in found]

    def _parts(self) -> list["Posterior"]:
        """Itself, or else a copy with draws for each cell that the prior's gaps leave."""
        if not len(valleys.may_have_gaps(self.space)):
            return [self]
        draws = self.draws or draws_of(self.mixture)
        for i, steps in valleys.jumps(self.space).items():
            kept = ~valleys.in_steps(draws.points[:, i], steps)
            draws = Draws(draws.points[kept], draws.weights[kept]) if kept.any() else draws
        cells = valleys.cells(self.space, draws)
        if len(cells) == 1:
            return [self]
        return [dataclasses.replace(self, draws=draws, cell=cell) for cell in cells]

    def _grouped(self, groups: list[np.ndarray]) -> list[tuple[float, np.ndarray, "Posterior"]]:
        """The modes within its cell, from the mixture's own groups of components."""
        weights, periods = self.mixture.weights, self.space.periods
        if self.draws is None:
            return [(float(weights[own].sum()), own, self._subset(own, None)) for own in groups]
        points, shares = self.draws
        group_of = labels_of(groups)
        labels = group_of[self.mixture.weighted_log_densities(points, periods).argmax(0)]
        inside, heirs, found = self.holds(points), np.arange(len(groups)), []
        if isinstance(self.mixture, GaussianMixture) and (self.is_sampled or self.cell):
            # A group's peak counts only in the cell that has most of it.
            anchored = np.bincount(labels, shares * (inside - 0.5), len(groups)) > 0
            if self.is_sampled:
                anchored &= np.isin(heirs, group_of[self._at_peaks(self.mixture)])
            draws = Draws(points[inside], shares[inside])
            heirs = valleys.joined(draws, labels[inside], anchored, periods)
        for heir in np.unique(heirs):
            members = np.flatnonzero(heirs[group_of] == heir)
            share = shares[mine := inside & (heirs[labels] == heir)].sum()
            own = self._subset(
                members, Draws(points[mine], shares[mine] / share) if share else None
            )
            is_counted = self.cell or isinstance(self.mixture, GaussianMixture)
            found.append((float(share if is_counted else weights[members].sum()), members, own))
        return found

    def _at_peaks(self, mixture: GaussianMixture) -> np.ndarray:
        """The components in which the search found a peak."""
        if self.peaks is None:
            return np.empty(0, int)
        owners, radii = nearest_components(mixture, self.peaks, self.space.periods)
        return np.asarray(owners[radii < np.sqrt(self.space.dim) + INSIDE])

    def _subset(self, members: np.ndarray, draws: Draws | None) -> "Posterior":
        if (realised := self.realisations) is not None:
            mine = np.isin(realised.components, members) & self.holds(realised.points)
            realised = Realisations(*(x[mine] for x in realised)) if mine.any() else None
        mixture = self.mixture.subset(members)
        return dataclasses.replace(self, mixture=mixture, draws=draws, realisations=realised)


def draws_of(mixture: Mixture) -> Draws:
    """Those that stand for a mixture. They are the same at every call."""
    with jax.enable_x64(True):
        if isinstance(mixture, GaussianMixture):
            return even_draws(mixture, STANDING_DRAWS)
        count = affordable(STANDING_DRAWS, mixture.means.shape[1])
        return Draws(np.asarray(mixture.sample(0, count)), np.full(count, 1 / count))


def _generator(seed: Seed) -> np.random.Generator:
    with jax.enable_x64(True):
        return np.random.default_rng(np.asarray(jax.random.key_data(random_key(seed))))
