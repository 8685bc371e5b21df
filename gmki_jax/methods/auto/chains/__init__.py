"""Markov chains on true runs. A network or a mixture proposes, and a run accepts or rejects.

So a poor emulator costs runs and nothing else, and more runs always give a better answer.
"""

from ....emulators.network import Block, Layers, Network, Scaling
from ..checks.tail_probes import TailProbes
from .adaptation import Adaptation
from .boost import Boost
from .evidence import Bridge
from .guide import Guide
from .hamiltonian import Umbrella
from .kalman import KalmanStart
from .learning import Learning
from .planning import SamplePlan
from .population import Population
from .records import Chains, Tally, Trace
from .region import PendingMoves, Region
from .sampler import Sampler
from .sampling import Sampling
from .short_moves import Choice
from .start import Seed, Seeding
from .tempering import Tempering

# What a saved state may hold.
RECORDS = (
    *(Sampler, Population, Seeding, Seed, KalmanStart, Tempering, Learning, Sampling),
    *(Region, Chains, Trace, Tally, PendingMoves, Choice, Adaptation, Boost),
    *(Guide, Umbrella, Network, Scaling, Layers, Block, SamplePlan, Bridge, TailProbes),
)
