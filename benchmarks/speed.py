"""Speed beside the peers, and how time and memory grow. It runs unchanged on a GPU.

Each ratio comes from one process, with the contenders timed in turn. Compilation is timed apart.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import gmki_jax as gmki
from gmki_jax.problems import MirroredSensors, NavierStokes, RandomField
from gmki_jax.problems.fluid.inverse import PRIOR_STD, paper_start
from gmki_jax.running.evaluators.devices import DeviceEvaluator
from tests.textbook import gmki_step

from .measuring.clock import model_clock
from .measuring.report import Table
from .peers import flows
from .problems.cases import base_problem

FIELD = RandomField()


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(*calls: Callable[[], Any], repeats: int = 5, burst: int = 1) -> list[float]:
    """Each call's best time, taking turns so that all meet the same load. A pause lets spinning
    threads rest.
    """
    times = []
    for _ in range(repeats):
        for call in calls:
            time.sleep(0.2)
            times.append(min(seconds(call) for _ in range(burst)))
    return np.reshape(times, (repeats, -1)).min(0).tolist()


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.jit(function).lower(*arguments).compile(), time.perf_counter() - start


def row(
    measure: str, ours: float, beside: str, theirs: float, compile_time: Any = ""
) -> dict[str, Any]:
    times = {"ours, ms": 1e3 * ours, "beside": beside, "theirs, ms": 1e3 * theirs}
    return (
        {"measure": measure} | times | {"ratio": theirs / ours, "our compilation, s": compile_time}
    )


def prior_draws(n: int, dtype: Any) -> np.ndarray:
    return (PRIOR_STD * np.random.default_rng(0).standard_normal((n, 128))).astype(dtype)


def solver(table: Table) -> None:
    """All contenders go through `solve`'s own evaluator, so that all get every core."""
    on_cpu = jax.default_backend() == "cpu"
    for resolution, x64 in [(64, True), (64, False), (128, True), (128, False)]:
        dtype, steps = np.dtype("float64" if x64 else "float32"), 3 * resolution // 8
        theta = prior_draws((128 if resolution == 64 else 32) if on_cpu else 1024, dtype)

        def runner(
            model: Any, batch: int | None, theta: np.ndarray = theta
        ) -> Callable[[], np.ndarray]:
            evaluate = DeviceEvaluator(
                model, 128, theta.dtype, len(theta), batch or len(theta), None, None
            )
            return lambda: np.concatenate([outcome.rows for outcome in evaluate(theta)])

        with jax.enable_x64(x64):
            start = time.perf_counter()
            ours = runner(MirroredSensors(NavierStokes(resolution=resolution), FIELD), None)
            compile_time = time.perf_counter() - start
            peer = flows.exponax_model(FIELD, resolution, steps)
            peers = [
                runner(peer, batch) for batch in ((1, 2, 4, 16) if on_cpu else (64, 256, 1024))
            ]
            bare = runner(flows.bare_transforms(resolution, 4 * steps + 1), None)
        np.testing.assert_allclose(ours(), peers[0](), atol=2e-2)
        mine, floor, *theirs = (t / len(theta) for t in race(ours, bare, *peers, repeats=4))
        measure = f"Navier-Stokes run, {resolution}², {dtype.name}"
        table.add(row(measure, mine, "exponax, best batch", min(theirs), compile_time))
        table.add(row(measure, mine, "its bare transforms", floor))


def single_run(table: Table) -> None:
    theta, truth = flows.reference()
    model = MirroredSensors(NavierStokes(resolution=128, time_step=1 / 64), FIELD)
    run, compile_time = compiled(model, theta[0])
    error = max(np.abs(run(t) - y).max() for t, y in zip(theta, truth))
    assert error <= 2e-4, error
    first_order = lambda: flows.first_order_model(FIELD, theta[0])
    ours, theirs = race(lambda: run(theta[0]), repeats=10)[0], race(first_order, repeats=2)[0]
    beside = f"2,500 first-order steps in NumPy, error {np.abs(first_order() - truth[0]).max():.0e}"
    table.add(
        row(f"one run, 128², 32 steps, error {error:.0e}", ours, beside, theirs, compile_time)
    )


def cheap_problem(
    dim: int, n_observations: int
) -> tuple[gmki.Problem, Callable[[np.ndarray], np.ndarray]]:
    """A model that costs next to nothing, and the same with the prior's rows in NumPy."""
    picks = np.arange(n_observations) % dim
    forward = lambda t: t[..., picks] + 0.1 * t[..., picks] ** 2
    problem = gmki.Problem(
        forward, np.ones(n_observations), noise_std=1, prior=gmki.Normal(np.zeros(dim), 1)
    )
    return problem, lambda t: np.hstack([forward(t), t])


def compiled_step(dim: int, n_observations: int, count: int) -> tuple[Any, Any, float]:
    problem, method = cheap_problem(dim, n_observations)[0], gmki.GMKI(n_components=count)
    state = method.init(0, problem)
    step, compile_time = compiled(lambda s: method.step(s, problem, batch_size=10**6)[0], state)
    return step, step(step(state)), compile_time


def one_step(table: Table) -> None:
    step, state, compile_time = compiled_step(128, 112, 3)
    start = [
        np.asarray(x)
        for x in (state.mixture.weights, state.mixture.means, state.mixture.covariances)
    ]
    rng, model, x = (
        np.random.default_rng(0),
        cheap_problem(128, 112)[1],
        np.append(np.ones(112), np.zeros(128)),
    )
    dense = lambda: gmki_step(
        *start, rng.standard_normal((3, 1000, 128)), model, x, np.eye(240), 0.5, True
    )
    ours, theirs = race(lambda: step(state), dense, burst=8)
    table.add(row("GMKI step, d = 128, K = 3", ours, "dense NumPy", theirs, compile_time))
    with threadpool_limits(1, user_api="blas"):
        ours, alone = race(lambda: step(state), dense, burst=8)
    table.add(row("the same on one BLAS thread, as in solve", ours, "its best", min(alone, theirs)))


def many_seeds(table: Table) -> None:
    problem, method = gmki.problems.bimodal(), gmki.GMKI()

    def run(key: jax.Array) -> Any:
        return jax.lax.scan(
            lambda s, _: (method.step(s, problem)[0], None), method.init(key, problem), length=30
        )[0]

    def loop() -> None:
        model = lambda t: np.column_stack([(t[:, 0] - t[:, 1]) ** 2, t])
        for rng in map(np.random.default_rng, range(100)):
            state = np.ones(3) / 3, rng.standard_normal((3, 2)), np.tile(np.eye(2), (3, 1, 1))
            for _ in range(30):
                draws = rng.standard_normal((3, 1000, 2))
                state = gmki_step(
                    *state, draws, model, np.array([4.2297, 0, 0]), np.eye(3), 0.5, True
                )

    keys = jax.vmap(jax.random.key)(jnp.arange(100))
    mapped, compile_time = compiled(jax.vmap(run), keys)
    ours, theirs = race(lambda: mapped(keys), loop, repeats=3)
    table.add(row("100 seeds of the 2D problem", ours, "NumPy in a loop", theirs, compile_time))


def workers(table: Table) -> None:
    def busy(t: np.ndarray) -> list[float]:
        end = time.process_time() + 0.05
        while time.process_time() < end:
            pass
        return [t[0] ** 2, t[1]]

    def solver_of(fn: Any, count: int | None) -> Callable[[], int]:
        problem = base_problem(fn, workers=count)
        return lambda: gmki.solve(problem, gmki.GMKI(n_components=4), progress=False).n_evaluations

    compile_time = seconds(solver_of(lambda t: t, None))
    ours, theirs = race(solver_of(busy, 2), solver_of(busy, None), repeats=1)
    table.add(
        row(
            "600 runs of 50 ms, two workers, start-up included",
            ours,
            "serial",
            theirs,
            compile_time,
        )
    )


def overhead(table: Table) -> None:
    """The paper's inversion, with a clock around the model's batches."""
    problem = gmki.problems.navier_stokes()
    invert = lambda n: (
        gmki.solve(problem, gmki.GMKI(n_iterations=n), init=paper_start(0), progress=False).mean
    )
    first = seconds(lambda: invert(1))
    with model_clock() as inside:
        total = seconds(lambda: invert(50))
    share = f"{1 - sum(inside) / total:.1%}"
    table.add(
        {
            "Navier-Stokes inversion, s": total,
            "outside the model": share,
            "one step from cold, s": first,
        }
    )


def _step_cost(step: Any, state: Any) -> np.ndarray:
    """Milliseconds and megabytes."""
    usage = step.memory_analysis()
    memory = usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    return np.array([1e3 * race(lambda: step(state), repeats=2, burst=3)[0], memory / 1e6])


def growth(table: Table) -> None:
    names = ("d", "observations", "K", "components", "step, ms", "memory, MB")
    base = None
    for sizes in [(128, 112, 3), (128, 1120, 3), (128, 112, 30), (1280, 112, 3)]:
        step, state, _ = compiled_step(*sizes)
        states, mixture = {"overlap": state}, state.mixture
        if sizes[2] > 3:
            means = mixture.means + 3 * np.random.default_rng(0).normal(size=mixture.means.shape)
            apart = gmki.GaussianMixture(mixture.weights, means, mixture.covariances)
            states["apart"] = state._replace(mixture=jax.tree.map(jnp.asarray, apart))
        for name, start in states.items():
            cost = _step_cost(step, start)
            base = cost if base is None else base
            ratios = dict(zip(("time ratio", "memory ratio"), cost / base))
            table.add(dict(zip(names, (*sizes, name, *cost))) | ratios)


PARTS = {
    part.__name__: part
    for part in (solver, single_run, one_step, many_seeds, workers, overhead, growth)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    results = Table("speed")
    for name in chosen:
        PARTS[name](results)
