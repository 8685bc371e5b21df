"""`gmki-jax devices`: the same work on the default device and on the CPU, compared and timed."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments import whole_number
from .._arrays import default_device
from ..methods.dfgmvi import DFGMVI
from ..methods.ensemble import EnsembleGMKI
from ..methods.gmki import GMKI
from ..methods.gmvi import GMVI
from ..methods.mixture_check import check_mixture
from ..mixtures.dense import GaussianMixture
from ..model.priors.distributions import Normal
from ..model.problem import Problem
from ..problems import NavierStokes, RandomField

N_STEPS, DIM, N_DATA, NOISE = 5, 8, 16, 0.3
METHODS = (
    GMKI(n_iterations=N_STEPS),
    EnsembleGMKI(n_components=1, n_members=32, n_iterations=N_STEPS),
    DFGMVI(n_components=3, n_iterations=N_STEPS, spread=0.5),
    GMVI(n_iterations=N_STEPS, dt=0.1),
)
# The largest difference that rounding explains, as a share of the largest result. It is about the
# square root of the precision, since a few steps of a method amplify the last digits.
TOLERANCES = {"float64": 1e-7, "float32": 3e-3}
ROW = "{:<24}{:>12}{:>12}{:>12}{:>14}  {}"


class Disagreement(RuntimeError):
    """The two devices gave results that differ by more than rounding."""


def add_commands(commands: Any) -> None:
    text = "run the flow solver and each pure method on the default device and on the CPU"
    parser = commands.add_parser("devices", help=text, description=text)
    add = parser.add_argument
    add("--batch", type=int, default=256, metavar="N", help="flows or data sets (default: 256)")
    add("--resolution", type=int, default=64, metavar="N", help="of the flows (default: 64)")
    add("--float32", action="store_true", help="compute in float32, not float64")
    parser.set_defaults(action=compare)


def _problem(observations: Any) -> Problem:
    weights = np.random.default_rng(0).normal(0, DIM**-0.5, (N_DATA, DIM))
    model = lambda theta: jnp.tanh(jnp.matmul(weights, theta, precision="highest"))
    return Problem(model, observations, noise_std=NOISE, prior=Normal(np.zeros(DIM), 1))


def _fitted(method: Any, observations: jax.Array) -> jax.Array:
    problem = _problem(observations)
    step = lambda state, _: method.step(state, problem)
    return jax.lax.scan(step, method.init(0, problem), length=N_STEPS)[0].mixture.mean


def _checked(observations: jax.Array) -> jax.Array:
    wide = GaussianMixture([1], np.zeros((1, DIM)), 0.25 * np.eye(DIM)[None])
    return check_mixture(0, _problem(observations), wide, 2048).mean


def _jobs(batch: int, resolution: int) -> Iterator[tuple[str, Callable[..., Any], np.ndarray]]:
    """Each job's name, its function, and that function's argument."""
    rng, field, solver = (
        np.random.default_rng(0),
        RandomField(),
        NavierStokes(resolution=resolution),
    )
    flow = lambda theta: solver(field.vorticity(theta, resolution))
    yield "Navier-Stokes solver", flow, rng.standard_normal((batch, field.n_modes))
    data = rng.normal(0, NOISE, (batch, N_DATA))
    for method in METHODS:
        yield type(method).__name__, jax.vmap(functools.partial(_fitted, method)), data
    yield "check_mixture", jax.vmap(_checked), data


def _timed(function: Callable[..., Any], x: np.ndarray, device: Any) -> tuple[np.ndarray, float]:
    """The result on this device, and the seconds of a call after the one that compiles."""
    with jax.default_device(device):
        compiled, argument = jax.jit(function), jax.device_put(x, device)
        compiled(argument).block_until_ready()
        start = time.perf_counter()
        found = compiled(argument).block_until_ready()
        seconds = time.perf_counter() - start
    return np.asarray(found), seconds


def compare(args: argparse.Namespace) -> None:
    batch, dtype = whole_number(args.batch, "--batch"), "float32" if args.float32 else "float64"
    device, cpu = default_device(), jax.local_devices(backend="cpu")[-1]
    print(f"default device: {device} ({device.device_kind}); CPU: {cpu}; jax {jax.__version__}")
    if device.platform == "cpu":
        print("JAX has found no accelerator, so both are CPUs.")
    print(f"{batch} flows or data sets at once, in {dtype}. The times leave out compiling.\n")
    print(ROW.format("", "default, s", "CPU, s", "speed-up", "difference", "").rstrip())
    differing = []
    with jax.enable_x64(not args.float32):
        for name, function, x in _jobs(batch, args.resolution):
            (found, seconds), (expected, on_cpu) = (_timed(function, x, d) for d in (device, cpu))
            difference = abs(found - expected).max() / abs(expected).max()
            agrees = difference <= TOLERANCES[dtype]
            differing += [name] * (not agrees)
            figures = (
                f"{seconds:.3g}",
                f"{on_cpu:.3g}",
                f"{on_cpu / seconds:.3g}",
                f"{difference:.1e}",
            )
            print(ROW.format(name, *figures, "agree" if agrees else "DIFFER"), flush=True)
    if differing:
        raise Disagreement(
            f"The results of {', '.join(differing)} differ between the devices by more than "
            "rounding. Use the CPU, with JAX_PLATFORMS=cpu, and report this output."
        )
