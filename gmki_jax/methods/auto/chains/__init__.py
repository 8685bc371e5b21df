"""Markov chains on true runs. A network or a mixture proposes, and a run accepts or rejects.

So a poor emulator costs runs and nothing else, and more runs always give a better answer.
"""

from ....emulators.network import Block, Layers, Network, Scaling
from ..checks.tail_probes import TailProbes
from .evidence import Bridge
from .guide import Guide
from .records import Chains, Tally, Trace
from .region import PendingMoves, Region
from .sampler import Sampler
from .start import Seed
from .verdict import SamplePlan

# What a saved state may hold.
RECORDS = (
    *(Sampler, Seed, Region, Chains, Trace, Tally, PendingMoves, SamplePlan, Bridge, TailProbes),
    *(Guide, Network, Scaling, Layers, Block),
)
