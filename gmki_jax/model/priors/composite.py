"""Very many named numbers as one prior: bounded, in logarithms or not, and some tied to others."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._arguments import Array
from ..._arrays import namespace
from .distributions import Correlated, Distribution, like
from .roots import Root, Spectrum


class _BlockRoot(Root):
    """Each member's own root, or the identity for one whose entries are independent."""

    def __init__(self, members: Sequence[Distribution]) -> None:
        self.members = members
        self.roots = [m.root if isinstance(m, Correlated) else None for m in members]
        sizes = [math.prod(member.shape) for member in members]
        ranks = [size if root is None else root.rank for root, size in zip(self.roots, sizes)]
        self.columns, self.rows, self.rank = _slices(ranks), _slices(sizes), sum(ranks)

    def __call__(self, z: Array) -> Array:
        pairs = zip(self.roots, self.columns)
        parts = [z[..., own] if root is None else root(z[..., own]) for root, own in pairs]
        return namespace(z).concatenate(parts, -1)

    def solve(self, offsets: np.ndarray) -> np.ndarray:
        pairs = zip(self.roots, (offsets[:, own] for own in self.rows))
        return np.hstack([own if root is None else root.solve(own) for root, own in pairs])

    @functools.cached_property
    def variances(self) -> np.ndarray:
        ones = (np.ones(own.stop - own.start) for own in self.rows)
        return np.hstack(
            [x if root is None else root.variances for root, x in zip(self.roots, ones)]
        )

    def spectra(self) -> list[Spectrum]:
        return [spectrum for member in self.members for spectrum in member.spectra()]


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


class Composite(Correlated):
    """The entry `names[i]` is `ratios[i]` times x[sources[i]], or times ten to that power.

    x joins the `members`' values, each moved to within `low` and `high`. `is_log` says which of
    those are logarithms. A model gets the entries as one vector, and results have them by name.
    """

    is_expansion = True

    def __init__(
        self,
        names: Sequence[str],
        members: Sequence[Distribution],
        low: np.ndarray,
        high: np.ndarray,
        is_log: np.ndarray,
        sources: np.ndarray,
        ratios: np.ndarray,
    ) -> None:
        self.members, self.low, self.high, self.is_log = list(members), low, high, is_log
        self.sources, self.ratios = sources, ratios
        self.parts, self.shape = dict.fromkeys(names, ()), (len(names),)
        self.root = self._blocks = _BlockRoot(members)
        means = (m.mean if isinstance(m, Correlated) else np.zeros(m.shape) for m in members)
        self.mean = np.concatenate(list(map(np.ravel, means)))

    def arguments(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("low", "high", "is_log", "sources", "ratios")}
        return {"names": list(self.parts or ()), "members": self.members} | own

    def _by_member(self, name: str, x: Any) -> Any:
        """That map of each member whose entries are independent."""
        pairs = zip(self.members, (x[..., own] for own in self._blocks.rows))
        parts = [own if isinstance(m, Correlated) else getattr(m, name)(own) for m, own in pairs]
        return namespace(x).concatenate(parts, -1)

    def link(self, normals: Array) -> Array:
        xp, x = namespace(normals), self._by_member("from_normal", normals)
        x = xp.clip(x, like(self.low, x), like(self.high, x))
        with np.errstate(over="ignore"):
            x = xp.where(self.is_log, 10.0 ** xp.where(self.is_log, x, 0), x)
        return x[..., self.sources] * like(self.ratios, x)

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        """Of entries with one source, the first with the ratio 1 counts."""
        order = np.lexsort((self.ratios != 1, self.sources))
        firsts = order[np.unique(self.sources[order], return_index=True)[1]]
        x = values[:, firsts] / self.ratios[firsts]
        with np.errstate(all="ignore"):
            x = np.where(self.is_log, np.log10(x), x)
        return super().to_normal(self._by_member("to_normal", x))
