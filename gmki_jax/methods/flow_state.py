"""What passes between the steps of GMKI, GMVI and DFGMVI."""

from typing import NamedTuple

from .._arguments import Array
from ..mixtures.dense import GaussianMixture
from ..model.priors.gaussian import GaussianPrior


class Setting(NamedTuple):
    """All that a step knows of the problem."""

    prior: GaussianPrior
    epsilon: float  # the machine epsilon of the forward model's arithmetic


class State(NamedTuple):
    """What the next step needs."""

    mixture: GaussianMixture
    iteration: Array
    randomness: Array | None  # whatever the method keeps for its Monte Carlo integrals


class Info(NamedTuple):
    """What one step saw. All but `n_failed` have an entry for each component."""

    misfits: Array  # Φ_R where the step evaluated the model
    curvatures: (
        Array  # how far the model bends across the component, in noise deviations; 0 if unmeasured
    )
    broke_down: Array  # failed runs or overflow kept the component from its update
    n_failed: Array
