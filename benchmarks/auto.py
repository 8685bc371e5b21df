"""Auto with its defaults against independent truths, and a count of runs that say `reliable` and
are wrong.
"""

import argparse
import dataclasses
import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import gmki_jax as gmki

from .measuring.report import OUT, Table, in_parallel, peak_memory, spread
from .problems import cases, hierarchies, joint, shapes
from .problems.nist import Regression
from .problems.real import STUDIES
from .problems.traps import TRAPS, crowded

Errors = dict[str, float]
LONG = 200_000  # the budget of the hardest problems


class Row(NamedTuple):
    """`build(*arguments)` has a `problem`, and `errors(result)`. `target` bounds some of those."""

    name: str
    build: Callable[..., Any]
    arguments: tuple
    seeds: int
    target: Errors
    budget: int | None = None


def _trial(row: Row, seed: int) -> dict[str, Any]:
    case = row.build(*row.arguments, *[np.random.default_rng(seed)] * (row.name in TRAPS))
    start = time.perf_counter()
    result = gmki.solve(
        case.problem, seed=seed, max_evaluations=getattr(case, "budget", row.budget), progress=False
    )
    cost = {
        "runs": result.n_evaluations,
        "rounds": result.n_rounds,
        "seconds": time.perf_counter() - start,
    }
    return cost | {"errors": case.errors(result), "reliable": result.reliable}


def measure(table: Table, rows: list[Row]) -> None:
    found = in_parallel(_trial, [(row, seed) for row in rows for seed in range(row.seeds)])
    for row in rows:
        trials = [next(found) for _ in range(row.seeds)]
        errors = [trial["errors"] for trial in trials]
        met = sum(
            all(e[key] <= limit for key, limit in row.target.items())
            if row.target
            else not cases.is_wrong(e)
            for e in errors
        )
        shown = list(row.target) or (["L1"] if "L1" in errors[0] else list(errors[0]))
        table.add(
            {
                "problem": row.name,
                "on target": f"{met} of {row.seeds}",
                "median and worst error": "; ".join(
                    f"{key} {np.median([e[key] for e in errors]):.2g}, "
                    f"{max(e[key] for e in errors):.2g}"
                    for key in shown
                ),
                "forward runs": spread((trial["runs"] for trial in trials), ",.0f"),
                "rounds": round(np.median([trial["rounds"] for trial in trials])),
                "most seconds": round(max(trial["seconds"] for trial in trials)),
                "reliable": sum(trial["reliable"] for trial in trials),
                "reliable and wrong": sum(
                    trial["reliable"] and cases.is_wrong(trial["errors"]) for trial in trials
                ),
            }
        )


def _case(name: str) -> cases.Case:
    return (cases.PAPER | cases.HARD | cases.ROUGH)[name]()


def targets() -> list[Row]:
    special = {"four modes": {"L1": 0.06, "mass": 0.01}, "circle": {"L1": 0.12}}
    rows = [
        Row(
            name,
            _case,
            (name,),
            10 if name == "circle" else 20,
            special.get(name, {"L1": 0.02, "evidence": 0.03}),
        )
        for name in cases.PAPER
    ]
    return [*rows, Row("four modes in 20D", cases.padded_four_modes, (18,), 10, {"mass": 0.03})]


def stress() -> list[Row]:
    rows = [Row(name, _case, (name,), 10, {}) for name in cases.ROUGH]
    rows += [Row(name, _case, (name,), 2 if name == "50 modes" else 5, {}) for name in cases.HARD]
    short = [
        (name, budget)
        for name in ("1D A", "four modes", "banana, noise 0.5")
        for budget in (100, 400)
    ]
    return rows + [
        Row(f"{name}, at most {budget} runs", _case, (name,), 10, {}, budget)
        for name, budget in short
    ]


def traps() -> list[Row]:
    return [Row(name, family, (), 12, {}) for name, family in TRAPS.items()]


def crowds() -> list[Row]:
    left_out = ("short budget", "log likelihood alone", "faint tail")
    return [Row(name, crowded, (name,), 5, {}) for name in TRAPS if name not in left_out]


def levels() -> list[Row]:
    list(in_parallel(lambda build: build().reference(), [(x,) for x in hierarchies.CASES.values()]))
    return [Row(name, build, (), 3, {}, 50_000) for name, build in hierarchies.CASES.items()]


def bare() -> list[Row]:
    return [Row(name, build, (), 3, {}, LONG) for name, build in shapes.CASES.items()]


def priors() -> list[Row]:
    return [Row(name, build, (), 5, {}, 2000) for name, build in joint.CASES.items()]


class Certified:
    def __init__(self, path: Path) -> None:
        regression = Regression.read(path)
        self.problem = regression.problem()
        self.best, self.mean, self.std = regression.reference(OUT / f"{path.stem}-reference.npy")

    def errors(self, result: gmki.Result) -> Errors:
        offset = min(np.abs((mode.mean - self.best) / mode.std).max() for mode in result.modes)
        return {"mode's offset": offset} | cases.moment_errors(
            result.mean, result.std, self.mean, self.std
        )


class Mirrored:
    def __init__(self, path: Path) -> None:
        wide = {"mean": np.array([0, 0, 450.0]), "std": np.array([5, 5, 30.0])}
        self.problem = dataclasses.replace(Regression.read(path), **wide).problem()

    def errors(self, result: gmki.Result) -> Errors:
        return {"mass": abs(sum(mode.mass for mode in result.modes if mode.mean[0] > 0) - 0.5)}


def nist(folder: Path) -> list[Row]:
    paths, target = sorted(folder.glob("*.dat")), {"mode's offset": 0.5, "mean": 0.2, "std": 0.2}
    list(in_parallel(lambda path: Certified(path).best, [(path,) for path in paths]))
    rows = [Row(p.stem, Certified, (p,), 3, target, {"Gauss1": LONG}.get(p.stem)) for p in paths]
    return [
        *rows,
        Row("Eckerle4, mirror modes", Mirrored, (folder / "Eckerle4.dat",), 10, {"mass": 0.03}),
    ]


def _study(name: str, folder: Path) -> Any:
    return STUDIES[name](folder)


def real(folder: Path) -> list[Row]:
    list(in_parallel(lambda: _study("boehm", folder).log_evidence, [()]))
    effort = dict.fromkeys(("two planets", "one planet, broad prior"), (3, LONG))
    effort |= {"boehm": (2, None), "gp_pois_regr": (2, None), "one_comp": (5, 10_000)}
    settings = {name: effort.get(name, (5, None)) for name in STUDIES}
    return [Row(name, _study, (name, folder), n, {}, cap) for name, (n, cap) in settings.items()]


def summary(data: Path) -> list[Row]:
    """The rows of the table that heads the benchmarks, but for Navier-Stokes. The folder holds the
    folders `nist` and `real`."""
    studies = {"bball_drive": 5, "one planet": 5, "lotka_volterra": 5, "brownian": 5}
    named = {
        row.name: row._replace(target={}) for row in [*targets(), *stress(), *crowds(), *bare()]
    }
    hierarchies.growth_lines().reference()
    return [
        *(named[name] for name in ("four modes", "banana, noise 0.1", "four modes in 20D")),
        *nist(data / "nist")[:-1],
        *(Row(name, _study, (name, data / "real"), seeds, {}) for name, seeds in studies.items()),
        named["LogGamma in 10D"]._replace(seeds=2),
        Row("two planets", _study, ("two planets", data / "real"), 3, {}, LONG),
        named["winding ridge"],
        Row("growth lines", hierarchies.growth_lines, (), 2, {}, 50_000),
    ]


def _revised(name: str, factor: float, seed: int) -> tuple[float, bool]:
    """The runs with `reuse` over those without, and whether the two answers agree and are
    reliable.
    """
    old = _case(name).problem
    new = gmki.Problem(
        old.forward, old.observations, noise_std=factor * old.statement.noise.std, prior=old.prior
    )
    solve = functools.partial(gmki.solve, seed=seed, progress=False)
    again, fresh = solve(new, reuse=solve(old)), solve(new)
    errors = cases.moment_errors(again.mean, again.std, fresh.mean, fresh.std)
    errors["evidence"] = abs(again.log_evidence - fresh.log_evidence)
    return again.n_evaluations / fresh.n_evaluations, again.reliable and not cases.is_wrong(errors)


def reuse(table: Table, seeds: int = 3) -> None:
    settings = [
        (name, factor)
        for name in ("1D A", "four modes", "banana, noise 0.1")
        for factor in (0.7, 1.3)
    ]
    found = in_parallel(
        _revised, [(*setting, seed) for setting in settings for seed in range(seeds)]
    )
    for name, factor in settings:
        shares, right = zip(*(next(found) for _ in range(seeds)))
        outcome = {
            "share of a fresh run": spread(shares, ".0%"),
            "reliable and right": f"{sum(right)} of {seeds}",
        }
        table.add({"problem": name, "noise times": factor} | outcome)


def resources(table: Table) -> None:
    """The memory for 200,000 observations through the check, the plots and a checkpoint."""
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((200_000, 20))
    y = matrix @ rng.standard_normal(20) + rng.standard_normal(len(matrix))
    model, prior = gmki.BlackBox(lambda t: t @ matrix.T, batched=True), gmki.Normal(np.zeros(20), 1)
    settings = [
        (gmki.Auto(), 1),
        (gmki.Auto(), gmki.LogNormal(0, 1)),
        (gmki.GMKI(n_iterations=2), 1),
        (gmki.DFGMVI(n_iterations=2), 1),
    ]
    for method, noise in settings:
        with tempfile.TemporaryDirectory() as folder:
            problem = gmki.Problem(model, y, noise_std=noise, prior=prior)
            result = gmki.solve(problem, method, checkpoint=Path(folder, "run.npz"), progress=False)
            for figure in (result.plot(), result.plot_fit(), result.plot_convergence()):
                figure.savefig(Path(folder, "figure.png"))
        name = (
            result.method
            + (" with unknown noise" if noise != 1 else "")
            + (", reliable" if result.reliable else "")
        )
        table.add(
            {"measure": f"200,000 observations, peak GB after {name}", "value": peak_memory()}
        )
        del result, problem


PARTS: dict[str, Callable[..., list[Row]]] = {
    part.__name__: part
    for part in (targets, stress, traps, crowds, levels, bare, priors, nist, real, summary)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part",
        choices=[*PARTS, "reuse", "resources"],
    )
    parser.add_argument(
        "folder", nargs="?", type=Path, help="for nist, real and summary: the folder of their files"
    )
    parser.add_argument("--only", nargs="+", metavar="PROBLEM", help="run these rows alone")
    parser.add_argument("--seeds", type=int, help="in place of each row's own count")
    parser.add_argument("--budget", type=int, help="in place of each row's own max_evaluations")
    args = parser.parse_args()
    if (args.part in ("nist", "real", "summary")) != (args.folder is not None):
        parser.error("nist, real and summary, and only they, take a folder.")
    jax.config.update("jax_enable_x64", True)
    results = Table(f"auto-{args.part}")
    if args.part in ("reuse", "resources"):
        {"reuse": reuse, "resources": resources}[args.part](results)
    else:
        part = PARTS[args.part]
        listed = part(args.folder) if args.folder else part()
        changes = {key: getattr(args, key) for key in ("seeds", "budget") if getattr(args, key)}
        chosen = [row for row in listed if not args.only or row.name in args.only]
        measure(results, [row._replace(**changes) for row in chosen])
