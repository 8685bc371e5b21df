"""Pictures of a result. matplotlib is imported on first use."""

from .canvas import subplots
from .course import convergence
from .fields import field
from .marginals import corner
from .predictive import fit

__all__ = ["convergence", "corner", "field", "fit", "subplots"]
