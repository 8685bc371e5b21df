"""A prior as a sequence of distributions, with the names and shapes of what each gives."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._arguments import Array, Same
from ..._arrays import namespace
from ..trees import KeyPath, dotted, leaves, subscripted, tree_of
from . import distributions
from .composite import Composite
from .distributions import Coefficients, Correlated, Distribution, Joint
from .entries import as_distribution, fixed_value, is_fixed
from .field import GaussianField
from .recorded import Recorded
from .scipy_stats import Frozen, Tabulated
from .transforms import Conditional, Earlier, PriorTransform, Transformed, is_function, trial_points

VECTOR_NAME = "theta"
# The name of a lone transform that gives a dict. Its keys are the parameters' names.
UNNAMED = ""


class Blocks:
    def __init__(self, prior: Any, noise: Mapping[str, Any], taken: Iterable[str]) -> None:
        """The `noise` entries follow the model's. No entry may have a name that is `taken`."""
        self.blocks: dict[str, Distribution] = {}
        self.fixed: dict[str, Any] = {}
        # Where each of those two stands in the prior. Their names are these paths, with dots.
        self.places: dict[str, KeyPath] = {}
        self.block_slices: list[slice] = []
        self.untraceable: list[str] = []
        self._merged: dict[int, list[tuple[Distribution, np.ndarray]]] = {}
        # Of each entry: its path, which ends in its key if its block gives a dict; its name, its
        # shape and its place.
        self.paths: list[KeyPath] = []
        self.names: list[str] = []
        self.shapes: list[tuple[int, ...]] = []
        self.slices: list[slice] = []
        # The same two, once the expansions have been summed. An expansion's entries share its
        # coordinates.
        self.shown_slices: list[slice] = []
        self.shown_block_slices: list[slice] = []
        self.takes_vector = not isinstance(prior, Mapping)
        if isinstance(prior, PriorTransform):
            prior = Transformed(prior, "prior").simplified()
            self.takes_vector = not prior.parts
        if isinstance(prior, Mapping):
            self._add_dict(prior, "prior", list(noise))
        else:
            self._add_vector(as_distribution(prior, "prior"))
        if not self.blocks:
            raise ValueError("prior, as a dict, needs at least one entry that is a distribution.")
        self.n_model_blocks = len(self.blocks)
        own = {*self.names, *(path[0] for path in [*self.paths, *self.places.values()])}
        if shared := sorted(own & {*noise, *taken}):
            raise ValueError(
                f"{shared[0]!r} names both a parameter of the model and one of the noise. Rename "
                "one: the likelihood sees all parameters."
            )
        self._add_dict(noise, "noise_prior", [])

    def _add_vector(self, block: Distribution) -> None:
        if len(block.shape) > 1 and not isinstance(block, GaussianField):
            raise ValueError(
                f"prior must be a scalar or a vector, but has shape {block.shape}. "
                "Flatten it, or name it in a dict."
            )
        self._add((UNNAMED if block.parts else VECTOR_NAME,), block)
        if not block.parts:
            self.shapes[0] = block.shape or (1,)

    def _add_dict(self, tree: Mapping[str, Any], title: str, later: list[str]) -> None:
        entries = dict(leaves(tree, title))
        later = [*later, *(key for path in entries for key in path)]
        for path, entry in entries.items():
            label, name = subscripted(title, path), dotted(path)
            if name in self.places:
                raise ValueError(f"Two entries of {title} are both called {name!r}. Rename one.")
            if is_fixed(entry):
                self.fixed[name], self.places[name] = fixed_value(entry, label), path
            elif isinstance(entry, PriorTransform):
                self._add(path, Transformed(entry, label).simplified())
            elif is_function(entry):
                self.check_concrete(label)
                count = self.slices[-1].stop if self.slices else 0
                trials = np.asarray(self.values(trial_points(count, 0), False))
                earlier = Earlier(self.named, self.placed(self.fixed), trials, later)
                self._add(path, Conditional(entry, label, earlier))
            else:
                self._add(path, as_distribution(entry, label))

    def check_concrete(self, joint: str) -> None:
        """A joint prior is tried on the host, together with the rest."""
        if any(block.is_traced for block in self.blocks.values()):
            raise TypeError(
                f"JAX is tracing some of the prior's arguments, which cannot be combined with "
                f"{joint}. Build the prior outside jit and vmap."
            )

    def placed(self, by_name: Mapping[str, Any]) -> dict[str, Any]:
        """Blocks or fixed values, from their names to their places in the prior's tree."""
        return tree_of((self.places[name], value) for name, value in by_name.items())

    def _add(self, place: KeyPath, block: Distribution) -> None:
        name = dotted(place)
        start = end = self.slices[-1].stop if self.slices else 0
        first = shown = self.shown_size
        shapes: Any = block.parts or {None: block.shape}
        if isinstance(block, Correlated) and block.is_expansion:
            block = Coefficients(block)
        whole = slice(start, start + math.prod(block.shape))
        for key, shape in shapes.items():
            self.paths.append(place if key is None else (*filter(None, place), key))
            self.names.append(dotted(self.paths[-1]))
            self.shapes.append(shape)
            own = slice(end, end := end + math.prod(shape))
            self.slices.append(whole if isinstance(block, Coefficients) else own)
            self.shown_slices.append(slice(shown, shown := shown + math.prod(shape)))
        self.blocks[name], self.places[name] = block, place
        self.block_slices.append(whole)
        self.shown_block_slices.append(slice(first, shown))
        if isinstance(block, Joint) and (
            not block.is_traceable or (block.reads_earlier and self.untraceable)
        ):
            self.untraceable.append(name)

    @property
    def shown_size(self) -> int:
        return self.shown_slices[-1].stop if self.shown_slices else 0

    @property
    def expansions(self) -> list[tuple[Correlated, slice]]:
        pairs = zip(self.blocks.values(), self.block_slices)
        return [(b.expansion, where) for b, where in pairs if isinstance(b, Coefficients)]

    def expanded(self, values: Same) -> Same:
        """With each expansion's entries in the place of its coefficients."""
        parts: list[Any] = []
        start = 0
        for expansion, where in self.expansions:
            if where.stop <= values.shape[-1]:
                parts += [
                    values[..., start : where.start],
                    expansion.from_normal(values[..., where]),
                ]
                start = where.stop
        parts = [part for part in [*parts, values[..., start:]] if part.shape[-1]] or [values]
        return parts[0] if len(parts) == 1 else namespace(values).concatenate(parts, -1)

    def traceable(self, values: Array) -> dict[str, Any]:
        """`named`, without the entries of the `untraceable` blocks."""
        hidden = [
            where for name, where in zip(self.blocks, self.block_slices) if name in self.untraceable
        ]
        entries = zip(self.paths, self.by_name(self.expanded(values)).values(), self.slices)
        return tree_of(
            (path, value)
            for path, value, own in entries
            if not any(where.start <= own.start < where.stop for where in hidden)
        )

    def values(self, x: Array, quick: bool, known: np.ndarray | None = None) -> Array:
        """Those of the blocks that x reaches. Joint ones' may be `known`."""
        xp, parts = namespace(x), [x[..., :0]]
        if quick and isinstance(x, np.ndarray) and (kinds := self._by_kind(x.shape[-1])):
            values = np.empty(x.shape, x.dtype)
            for block, columns in kinds:
                values[..., columns] = block.from_normal(x.take(columns, -1))
            return values
        for (name, block), where in zip(self.blocks.items(), self.block_slices):
            if where.stop > x.shape[-1]:
                break
            block, z = block.quick if quick else block, x[..., where]
            if not isinstance(block, Joint):
                parts.append(block.from_normal(z))
            elif known is not None:
                parts.append(known[..., where])
            elif xp is not np and name in self.untraceable:
                parts.append(xp.zeros_like(z))
            else:
                parts.append(block.given(z, xp.concatenate(parts, -1)))
        return xp.concatenate(parts, -1)

    def _by_kind(self, count: int) -> list[tuple[Distribution, np.ndarray]]:
        """The blocks of the first so many coordinates, merged as far as they are of one kind, with
        their columns. A search maps few points at a time, and would pay for each block's call.

        Empty if that merges nothing, or if a block reads the others.
        """
        if count not in self._merged:
            groups: dict[Any, list[tuple[Distribution, np.ndarray]]] = {}
            for block, where in zip(self.blocks.values(), self.block_slices):
                if where.stop <= count:
                    kind = _kind(block.quick) or where.start
                    groups.setdefault(kind, []).append((block.quick, np.r_[where]))
            members = [block for group in groups.values() for block, _ in group]
            pays = len(groups) < len(members) and not any(isinstance(b, Joint) for b in members)
            self._merged[count] = [_merged(group) for group in groups.values() if pays]
        return self._merged[count]

    def by_name(self, shown: Array) -> dict[str, Any]:
        return {
            name: shown[..., where].reshape(shown.shape[:-1] + shape)[()]
            for name, shape, where in zip(self.names, self.shapes, self.shown_slices)
            if where.stop <= shown.shape[-1]
        }

    def named(self, values: Array) -> dict[str, Any]:
        return self.nested(self.expanded(values))

    def nested(self, shown: Array) -> dict[str, Any]:
        return tree_of(zip(self.paths, self.by_name(shown).values()))

    def unnested(self, named: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        groups = {dotted(path[:-1]) for path in [*self.paths, *self.places.values()] if path[1:]}
        found: dict[str, Any] = {}
        for key, value in named.items():
            name = f"{prefix}{key}" if prefix else key
            is_group = isinstance(value, Mapping) and any(
                f"{group}.".startswith(f"{name}.") for group in groups
            )
            found |= self.unnested(value, f"{name}.") if is_group else {name: value}
        return found


def _kind(block: Distribution) -> tuple[type, int] | None:
    """What blocks must share to become one: their class, and a table's length."""
    if type(block) is Tabulated:
        return Tabulated, len(block.values)
    is_plain = type(block) in (
        distributions.Normal,
        distributions.LogNormal,
        distributions.Uniform,
        distributions.Periodic,
    )
    return (type(block), 0) if is_plain else None


def _merged(group: list[tuple[Distribution, np.ndarray]]) -> tuple[Distribution, np.ndarray]:
    blocks, columns = zip(*group)
    if len(blocks) == 1:
        return group[0]

    def flat(block: Distribution, name: str) -> np.ndarray:
        value = block.arguments()[name]
        if name == "values":
            return np.reshape(value, (len(value), -1))
        return np.broadcast_to(value, block.shape).ravel()

    names = blocks[0].arguments()
    arguments = {name: np.concatenate([flat(b, name) for b in blocks], -1) for name in names}
    return type(blocks[0])(**arguments), np.concatenate(columns)


_BUILDERS: dict[str, Any] = {
    "Normal": distributions.Normal,
    "LogNormal": distributions.LogNormal,
    "Uniform": distributions.Uniform,
    "Periodic": distributions.Periodic,
    "MultivariateNormal": distributions.MultivariateNormal,
    "FactoredNormal": distributions.FactoredNormal,
    "FactoredLogNormal": distributions.FactoredLogNormal,
    "GaussianField": GaussianField,
    "Composite": lambda members, **own: Composite(members=[*map(rebuild_block, members)], **own),
    "Flat": distributions.Flat,
    "Tabulated": Tabulated,
    "Frozen": Frozen.named,
    "Recorded": Recorded,
}


def describe_block(block: Distribution) -> dict[str, Any]:
    if isinstance(block, Frozen) and not block.ships_with_scipy:
        block = block.quick
    if isinstance(block, Coefficients):
        block = block.expansion
    # Another machine might factor a singular covariance with other pivots.
    if (
        isinstance(block, distributions.MultivariateNormal)
        and block.is_expansion
        and not block.link
    ):
        block = distributions.FactoredNormal(np.asarray(block.mean), np.asarray(block.factor))
    kind = next(cls.__name__ for cls in type(block).__mro__ if cls.__name__ in _BUILDERS)
    arguments = block.arguments()
    if isinstance(block, Composite):
        arguments["members"] = list(map(describe_block, block.members))
    return {"kind": kind, "arguments": arguments}


def rebuild_block(saved: dict[str, Any]) -> Distribution:
    return _BUILDERS[saved["kind"]](**saved["arguments"])
