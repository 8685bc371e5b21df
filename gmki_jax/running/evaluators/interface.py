"""What `solve` needs from whatever executes the model."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np


class Outcome(NamedTuple):
    """Some finished runs."""

    positions: np.ndarray  # (n,): their rows in the inputs
    rows: np.ndarray  # (n, width): their outputs, NaN if the call failed
    error: str | None  # why it failed


class Evaluator(Protocol):
    def __call__(self, inputs: np.ndarray) -> Iterator[Outcome]:
        """Run the model on each row of `inputs` (n, d), yielding results as they finish."""

    def close(self) -> None: ...
