"""Multimodal, derivative-free Bayesian inversion on JAX."""

from . import problems
from .external.pest.problem import read_pest
from .external.program import Program
from .methods.auto import Auto
from .methods.dfgmvi import DFGMVI
from .methods.ensemble import EnsembleGMKI
from .methods.gmki import GMKI
from .methods.gmvi import GMVI
from .methods.mixture_check import MixtureCheck, check_mixture
from .mixtures.dense import GaussianMixture
from .model.black_box import BlackBox
from .model.data.observations import masked
from .model.priors.distributions import (
    Flat,
    LogNormal,
    MultivariateNormal,
    Normal,
    Periodic,
    Uniform,
)
from .model.priors.field import GaussianField
from .model.priors.ordered import Ordered
from .model.priors.transforms import PriorTransform
from .model.problem import Problem
from .reporting.result import Result, load
from .running.inversion import Inversion
from .running.run import InversionError
from .running.solve import solve

__version__ = "0.3.0"

__all__ = [
    "DFGMVI",
    "GMKI",
    "GMVI",
    "Auto",
    "BlackBox",
    "EnsembleGMKI",
    "Flat",
    "GaussianField",
    "GaussianMixture",
    "Inversion",
    "InversionError",
    "LogNormal",
    "MixtureCheck",
    "MultivariateNormal",
    "Normal",
    "Ordered",
    "Periodic",
    "PriorTransform",
    "Problem",
    "Program",
    "Result",
    "Uniform",
    "check_mixture",
    "load",
    "masked",
    "problems",
    "read_pest",
    "solve",
]
