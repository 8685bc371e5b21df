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
    """What one step saw. All but `n_failed` have an entry for each component.

    Attributes:
        misfits: Φ_R, the negative log posterior apart from a constant, where the model was run.
        curvatures: how far the model departs from a linear one across the component, in standard
            deviations of the noise. It is 0 if the method does not measure that.
        broke_down: whether failed runs or an overflow prevented the component's update.
        n_failed: the number of runs that failed.
    """

    misfits: Array
    curvatures: Array
    broke_down: Array
    n_failed: Array
