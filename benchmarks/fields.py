"""`EnsembleGMKI` on fields: its errors, beside ES-MDA's; calibration; modes; growth.

The error is the root mean square, over the cells, of the mean's error in posterior deviations.
"""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import gmki_jax as gmki
from gmki_jax.problems.fluid.report import field_errors

from .measuring.report import Table, in_parallel, peak_memory, spread
from .navier_stokes import misfit
from .peers.smoothers import smoothed
from .problems import fields as cases

RUNS, ROUNDS = 1500, 16
SPLITS = [(150, 10), (375, 4), (1500, 1)]
# Of Gaussian tapers around each datum's place, as shares of the side.
TAPER_WIDTHS = (0.15, 0.3, 0.6)
# The adaptive localisation takes an SVD for each cell. With more data than this that is ten minutes
# a round, so it gets one round, in which cells are independent, and is judged on one in so many.
MANY_DATA, THINNING = 500, 23


def _solve(problem: gmki.Problem, seed: int, runs: int = RUNS, rounds: int = ROUNDS) -> gmki.Result:
    caps = {"max_evaluations": runs, "max_rounds": rounds}
    return gmki.solve(problem, gmki.EnsembleGMKI(), seed=seed, progress=False, **caps)


def _errors(mean: np.ndarray, std: np.ndarray, exact: np.ndarray) -> dict[str, float]:
    return {
        "error": float(np.sqrt((((mean.ravel() - exact[0]) / exact[1]) ** 2).mean())),
        "deviation over the true": float(np.median(std.ravel() / exact[1])),
    }


def _accuracy(folder: Path, name: str, seed: int) -> dict[str, float]:
    case = cases.field_cases(folder)[name]()
    result = _solve(case.problem, seed)
    return _errors(result.mean, result.std, case.exact()) | {
        "chi-squared": case.chi_squared(result.predict(90)),
        "modes": len(result.modes),
        "warnings": len(result.warnings),
        "runs": result.n_evaluations,
        "rounds": result.n_rounds,
    }


def accuracy(table: Table, folder: Path, names: list[str], seeds: int) -> None:
    for name in names:
        cases.field_cases(folder)[name]().exact()
        rows = list(in_parallel(_accuracy, [(folder, name, seed) for seed in range(seeds)]))
        ones = {"one mode": f"{sum(row['modes'] == 1 for row in rows)} of {seeds}"}
        columns = {
            key: spread((row[key] for row in rows), ".4g" if key == "runs" else ".3g")
            for key in rows[0]
        }
        table.add({"problem": name} | columns | ones)


def _smoother(folder: Path, name: str, split: tuple[int, int], way: Any, seed: int) -> list[float]:
    case = cases.field_cases(folder)[name]()
    if isinstance(way, float):
        cells = np.indices(case.prior.grid).reshape(2, -1).T
        squares = [((cells[:, None] - own) ** 2).sum(2).min(1) for own in case.places]
        way = np.exp(-np.transpose(squares) / (way * case.prior.grid[0]) ** 2 / 2)
    first = cases.draw(case.prior, np.random.default_rng(seed), split[0]).reshape(split[0], -1)
    model = lambda members: np.array(list(map(case.model, members)))
    judged = slice(None)
    if isinstance(way, str) and way == "adaptive" and len(case.data) > MANY_DATA:
        judged, outputs = slice(None, None, THINNING), model(first)
        model = lambda _: outputs
    last = smoothed(model, first[:, judged], case.data, case.noise, split[1], way, seed)
    return list(_errors(last.mean(0), last.std(0, ddof=1), case.exact()[:, judged]).values())


def smoothers(table: Table, folder: Path, names: list[str], seeds: int) -> None:
    """Each localisation at the split into rounds, and the width, that is best on seed 0."""
    for name in names:
        case = cases.field_cases(folder)[name]()
        ways = {
            "plain": ["plain"],
            "adaptive": ["adaptive"],
            "by distance": TAPER_WIDTHS,
        }
        for label, options in ways.items():
            splits = SPLITS[-1:] if label == "adaptive" and len(case.data) > MANY_DATA else SPLITS
            tries = [(folder, name, *pair) for pair in itertools.product(splits, options)]
            errors = [row[0] for row in in_parallel(_smoother, [(*t, 0) for t in tries])]
            best = tries[np.nanargmin(errors)]
            error, width = zip(*in_parallel(_smoother, [(*best, s) for s in range(seeds)]))
            row = {"problem": name, "localisation": label, "members, rounds": best[2]}
            table.add(row | {"error": spread(error), "deviation over the true": spread(width)})


def _coverage(truth: int) -> tuple[float, float, int, int]:
    rng, flow, prior = np.random.default_rng([truth, 1]), cases.Aquifer(), cases.aquifer_prior()
    true = flow(field := cases.draw(prior, rng))
    data = {"heads": true["heads"] + 0.01 * rng.standard_normal(108)}
    result = _solve(gmki.Problem(gmki.BlackBox(flow), data, noise_std=0.01, prior=prior), 0, 2000)
    holds = lambda ends, x: (ends[0] < x) & (x < ends[1])
    between = lambda draws: np.quantile(draws, [0.05, 0.95], axis=0)
    return (
        holds(result.quantile([0.05, 0.95]), field).mean(),
        holds(between(result.sample(125)), field).mean(),
        holds(between(result.predict(125)["forecast"]), true["forecast"]).sum(),
        len(result.warnings),
    )


def calibration(table: Table, truths: int) -> None:
    rows = np.array(list(in_parallel(_coverage, [(truth,) for truth in range(truths)])))
    table.add(
        {
            "cells inside quantile's 90%": rows[:, 0].mean(),
            "inside the realisations' 90%": rows[:, 1].mean(),
            "forecasts inside": f"{rows[:, 2].sum():.0f} of {3 * truths}",
            "truths with a warning": f"{np.count_nonzero(rows[:, 3])} of {truths}",
        }
    )


def _signless(seed: int) -> dict[str, Any]:
    case = cases.Signless()
    result = _solve(case.problem, seed, 4000)
    signs = [case.signed(mode.mean) for mode in result.modes]
    return {"seed": seed, "modes": ", ".join(f"{s:.2f}" for s in signs)} | _masses(
        result, np.array(signs) > 0, case.mass
    )


def _flow(truth: int) -> dict[str, Any]:
    """A mode is found if its mean fits as well as the truth does."""
    problem = gmki.problems.navier_stokes(truth, 48)
    result = _solve(problem, 0, 8000, 32)
    errors = np.array([field_errors(problem, mode.mean) for mode in result.modes])
    fits = np.array([misfit(problem, mode.mean) for mode in result.modes])
    sides = set(errors[fits < misfit(problem, problem.truth)].argmin(1))
    row = {
        "truth": truth,
        "both modes": len(sides) == 2,
        "field errors": ", ".join(f"{e:.2f}" for e in errors.min(1)),
    }
    return row | _masses(result, errors.argmin(1) == 0, 0.5)


def _masses(result: gmki.Result, is_first: np.ndarray, true: float) -> dict[str, Any]:
    modes = [mode for mode, counts in zip(result.modes, is_first) if counts]
    return {
        "error of the mass": abs(sum(mode.mass for mode in modes) - true),
        "stated error": max([mode.mass_error or 0.0 for mode in modes], default=0.0),
        "runs": result.n_evaluations,
        "rounds": result.n_rounds,
        "warnings": len(result.warnings),
    }


def _cost(folder: Path, cell: float, n_rays: int | None) -> dict[str, Any]:
    start = time.perf_counter()
    case = cases.radar(folder, cell) if n_rays is None else cases.many_rays(n_rays)
    model = gmki.BlackBox(clocked := _Clocked(case.model))
    result = _solve(gmki.Problem(model, case.data, noise_std=case.noise, prior=case.prior), 0)
    mean, std = result.mean, result.std
    row = {"cells": f"{mean.size:,}", "data": f"{len(case.data):,}", "runs": result.n_evaluations}
    row |= {"own seconds": time.perf_counter() - start - clocked.seconds, "peak GB": peak_memory()}
    is_affordable = mean.size * len(case.data) < 10**8 and len(case.data) <= 5000
    row["error"] = _errors(mean, std, case.exact())["error"] if is_affordable else "no reference"
    return row | {"chi-squared": case.chi_squared(result.predict(90))}


class _Clocked:
    def __init__(self, model: Any) -> None:
        self.model, self.seconds = model, 0.0

    def __call__(self, field: np.ndarray) -> np.ndarray:
        start, outputs = time.perf_counter(), self.model(field)
        self.seconds += time.perf_counter() - start
        return outputs


def growth(table: Table, folder: Path, sizes: list[tuple[float, int | None]]) -> None:
    """Each in a fresh process on both cores, with its compilation and the prior's set-up."""
    import loky

    for size in sizes:
        with loky.ProcessPoolExecutor(1, env={"JAX_ENABLE_X64": "1"}) as pool:
            table.add(pool.submit(_cost, folder, *size).result())


if __name__ == "__main__":
    parts = ["accuracy", "smoothers", "calibration", "signless", "flow", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--radar", type=Path, help="the folder of SIPPI's AM13_data.eas")
    parser.add_argument("--only", nargs="+", help="problems, for accuracy and smoothers")
    parser.add_argument("--seeds", type=int, default=5, help="or truths")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.radar is None and args.part == "growth":
        parser.error("this part needs --radar.")
    names = args.only or [
        name for name in cases.field_cases(args.radar) if args.radar or name != "radar"
    ]
    results = Table(f"fields-{args.part}")
    if args.part in ("accuracy", "smoothers"):
        globals()[args.part](results, args.radar, names, args.seeds)
    elif args.part == "calibration":
        calibration(results, args.seeds)
    elif args.part in ("signless", "flow"):
        for row in in_parallel(globals()[f"_{args.part}"], [(s,) for s in range(args.seeds)]):
            results.add(row)
    else:
        growth(results, args.radar, [(0.03, None), (0.095, None), (0.15, 2000), (0.15, 20_000)])
