"""The first stage: local optimisation from many starts, until no new mode appears."""

from ..gauss_newton import Fit, Site
from ..minima import Minimum
from .basins import Basins
from .close_fit import CloseFit
from .hill_valley import HillValleyTests, Segment
from .model_noise import ModelNoise, NoiseProbes
from .multistart import Search
from .paths import Paths
from .trust_region import Descent, LastStep

# What a saved state may hold.
RECORDS = (
    *(Search, Basins, HillValleyTests, Segment, ModelNoise, NoiseProbes),
    *(Descent, LastStep, Paths, Site, Fit, Minimum, CloseFit),
)
