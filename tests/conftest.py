import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run side by side, so BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402


@pytest.fixture(autouse=True)
def float64():
    """Tests run in float64, and turn it off where float32 is the point."""
    with jax.enable_x64(True):
        yield
