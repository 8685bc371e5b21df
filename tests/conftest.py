import importlib.metadata
import os
import platform
import sys
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run side by side, so BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the tests' time. The older emitters save a third, where they still exist.
FLAGS = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# The tests, the processes that they start and later runs on this machine compile the same
# functions, so they share a cache.
CACHE = Path(__file__).parent.parent / ".pytest_cache" / "compiled" / platform.node()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.03"

import jax  # noqa: E402
import pytest  # noqa: E402


@pytest.fixture(autouse=True)
def float64():
    """Tests run in float64, and turn it off where float32 is the point."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def closed_figures():
    """matplotlib warns once twenty are open, in whichever test comes then."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def quick_compiler():
    """For tests that compile much and run little. Auto's must not take it: their compiled functions
    stay in the process, and other tests compare their bits with another process's."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
