"""Keeping `numpy.seterr` to the user's own code.

The library's algebra lets densities underflow to zero, so it needs NumPy's default handling of
floating-point errors. Every public entry is `shielded`, and calls the user's model `as_caller`.
"""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Entry = TypeVar("Entry", bound=Callable[..., Any])
NUMPY_DEFAULTS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
# The other modes call the handler of `numpy.seterrcall`, which only the caller's thread has.
PORTABLE_MODES = ("ignore", "warn", "raise", "print")
SPECIAL_METHODS = ("__init__", "__call__", "__repr__", "_repr_html_")

# The caller's modes while the library's own code runs, and otherwise None.
_set_aside: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar(
    "set_aside", default=None
)


def shielded(entry: Entry) -> Entry:
    """A function, or a class's own public methods and properties, under NumPy's defaults.

    An error that the caller ignores stays ignored.
    """
    if not isinstance(entry, type):
        return _shielded_member(entry)
    for name, member in list(vars(entry).items()):
        if name in SPECIAL_METHODS or not name.startswith("_"):
            setattr(entry, name, _shielded_member(member))
    return entry


def _shielded_member(member: Any) -> Any:
    if isinstance(member, property) and member.fget is not None:
        return member.getter(_shielded_function(member.fget))
    if isinstance(member, classmethod):
        return classmethod(_shielded_function(member.__func__))
    if isinstance(member, functools.cached_property):
        member.func = _shielded_function(member.func)
    return _shielded_function(member) if inspect.isfunction(member) else member


def _shielded_function(function: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        if _set_aside.get() is not None:
            return function(*args, **kwargs)
        callers: dict[str, Any] = dict(np.geterr())
        own: dict[str, Any] = {
            kind: NUMPY_DEFAULTS[kind] for kind, mode in callers.items() if mode != "ignore"
        }
        token = _set_aside.set(callers)
        try:
            np.seterr(**own)
            return function(*args, **kwargs)
        finally:
            np.seterr(**callers)
            _set_aside.reset(token)

    return call


def as_caller(function: Callable[..., T], *args: Any) -> T:
    """Call the user's `function` under the user's modes. A change that it makes to them is kept."""
    if (callers := _set_aside.get()) is None:
        return function(*args)
    own, token = np.seterr(**callers), _set_aside.set(None)
    try:
        return function(*args)
    finally:
        callers.update(np.seterr(**own))
        _set_aside.reset(token)


def with_callers_modes(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """The user's `function`, for another thread or process, with the modes that the user set."""
    changed: dict[str, Any] = {
        kind: mode
        for kind, mode in as_caller(np.geterr).items()
        if mode != NUMPY_DEFAULTS[kind] and mode in PORTABLE_MODES
    }

    def call(argument: Any) -> T:
        with np.errstate(**changed):
            return function(argument)

    return call if changed else function
