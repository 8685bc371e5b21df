"""The default method. It works in coordinates in which the prior is N(0, I), or flat."""

from .strategy import Auto

__all__ = ["Auto"]
