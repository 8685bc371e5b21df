import importlib.metadata
import os
import tempfile

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run side by side, so BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the tests' time. The older emitters save a third, where they still exist.
FLAGS = ["--xla_backend_optimization_level=1"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# The tests and the processes that they start compile the same functions, so they share a cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = CACHE.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.03"

import jax  # noqa: E402
import pytest  # noqa: E402


@pytest.fixture(autouse=True)
def float64():
    """Tests run in float64, and turn it off where float32 is the point."""
    with jax.enable_x64(True):
        yield
