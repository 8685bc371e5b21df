"""Markov chains on true runs. A network or a mixture proposes, and a run accepts or rejects.

So a poor emulator costs runs and nothing else, and more runs always give a better answer.
"""

from ....emulators.network import Block, Layers, Network, Scaling
from .boost import Boost
from .evidence import Bridge
from .guide import Guide
from .hamiltonian import Umbrella
from .kalman import Averaging
from .learn import Schooling
from .probes import Rays
from .records import Chains, Tally, Trace
from .region import Out, Region
from .sample import Sampling
from .sampler import Sampler
from .short_moves import Choice
from .start import Seed

# What a saved state may hold.
RECORDS = (
    *(Sampler, Seed, Averaging, Region, Chains, Trace, Tally, Out, Schooling, Boost),
    *(Guide, Umbrella, Network, Scaling, Layers, Block, Sampling, Bridge, Rays, Choice),
)
