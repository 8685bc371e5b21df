"""Nested dicts, and the paths of their entries."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

# The keys that lead to an entry, from the outermost dict inwards.
KeyPath = tuple[str, ...]


def leaves(tree: Mapping[str, Any], title: str) -> Iterator[tuple[KeyPath, Any]]:
    """Every entry that is no dict, in the order in which it was written."""
    for key, entry in tree.items():
        if not isinstance(key, str):
            raise ValueError(f"{title}, as a dict, needs strings for keys, not {key!r}.")
        if not isinstance(entry, Mapping):
            yield (key,), entry
        elif not entry:
            raise ValueError(f"{title}[{key!r}] is an empty dict. Fill it or remove it.")
        else:
            for path, leaf in leaves(entry, f"{title}[{key!r}]"):
                yield (key, *path), leaf


def tree_of(entries: Iterable[tuple[KeyPath, Any]]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path, value in entries:
        branch = tree
        for key in path[:-1]:
            branch = branch.setdefault(key, {})
        branch[path[-1]] = value
    return tree


def merged(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """The entries of both. A key that they share must hold a dict in each."""
    shared = {key: merged(first[key], second[key]) for key in second if key in first}
    return first | second | shared


def dotted(path: KeyPath) -> str:
    """The name of an entry in summaries, plots and exports."""
    return ".".join(path)


def subscripted(title: str, path: KeyPath) -> str:
    """An entry as Python code would look it up."""
    return title + "".join(f"[{key!r}]" for key in path)
