"""The default method. Every module here works in coordinates in which the prior is N(0, I), or flat."""

from .check import Report
from .draws import Pool
from .linearisation import Fit, Roughness
from .search import Minimum, Search
from .strategy import Auto, AutoProgress
from .walker import Walker

# What a checkpoint of Auto holds.
RECORDS = (AutoProgress, Search, Minimum, Walker, Fit, Roughness, Pool, Report)

__all__ = ["RECORDS", "Auto"]
