"""The problems of the GMKI paper, and the parts of the Navier-Stokes one."""

from .analytic import bimodal, circle, four_modes, square_map
from .fluid.field import RandomField
from .fluid.inverse import MirroredSensors, navier_stokes
from .fluid.solver import NavierStokes

__all__ = [
    "MirroredSensors",
    "NavierStokes",
    "RandomField",
    "bimodal",
    "circle",
    "four_modes",
    "navier_stokes",
    "square_map",
]
