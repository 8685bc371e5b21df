"""For few parameters: kriging in the model's place, validated on fresh runs."""

from .... import emulators
from .acquisition import Candidates
from .convergence import Convergence
from .emulation import Emulation
from .surrogate import KrigingRegion
from .validation import Validation

# What a saved state may hold.
RECORDS = (Emulation, Convergence, Validation, Candidates, KrigingRegion, *emulators.RECORDS)
