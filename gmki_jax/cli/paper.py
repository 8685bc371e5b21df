"""The commands that solve one of the GMKI paper's problems."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import jax

from .. import problems
from ..methods.auto import Auto
from ..methods.dfgmvi import DFGMVI
from ..methods.ensemble import EnsembleGMKI
from ..methods.gmki import GMKI
from ..methods.gmvi import GMVI
from ..model.problem import Problem
from ..problems.fluid import report
from ..problems.fluid.inverse import NavierStokesProblem, paper_start
from ..reporting.result import Result
from ..running.solve import solve
from .options import add_solve_options, check_writable, solve_options, summary

METHODS: dict[str, Any] = {
    "auto": Auto,
    "ensemble": EnsembleGMKI,
    "gmki": GMKI,
    "dfgmvi": DFGMVI,
    "gmvi": GMVI,
}
# Auto's own cap for 128 unknowns is 38,400, which does not pay for the chains on two modes. A run
# stops as soon as it passes. This leaves room for a longer search, and for chains that stick.
FLOW_BUDGET = 80_000
# EnsembleGMKI spreads so many runs over 32 rounds, which pays for eight components.
ENSEMBLE_FLOW_BUDGET = 8_000
EXACT_ANSWER = (
    "Each mode here is a Gaussian approximation. For the exact, checked answer, from tens of "
    "thousands of runs: python -m gmki_jax navier-stokes --method auto"
)


def add_commands(commands: Any) -> None:
    common = argparse.ArgumentParser(add_help=False)
    add = common.add_argument
    add("--method", choices=METHODS, default="auto", type=str.lower, help="default: auto")
    add("--components", type=int, metavar="K", help="mixture components; not for auto")
    add("--iterations", type=int, metavar="N", help="iterations; not for auto")
    add("--dt", type=float, help="the time step, in (0, 1); not for auto or ensemble")
    budgets = f"{FLOW_BUDGET:,} for auto, {ENSEMBLE_FLOW_BUDGET:,} for ensemble"
    add_solve_options(common, runs=f"(default on navier-stokes: {budgets})")
    add("--float32", action="store_true", help="run the model in float32, not float64")
    add("--save", type=Path, metavar="FILE", help="save the result, for gmki_jax.load")
    add("--plot", type=Path, metavar="FILE", help="where the picture goes (default: PROBLEM.png)")
    add("--no-plot", action="store_true", help="draw no picture")
    common.set_defaults(action=_run)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, parents=[common], help=text, description=text)

    add = command(
        "navier-stokes", "a flow's initial vorticity: 128 unknowns, two modes"
    ).add_argument
    add("--truth-seed", type=int, default=0, help="seeds the true field and its data (default: 0)")
    add("--resolution", type=int, default=64, help="grid points a side (default: 64)")
    add("--n-modes", type=int, default=128, help="unknown coefficients (default: 128)")
    add(
        "--observation-scale",
        type=float,
        default=1.0,
        help="multiplies the observations (default: 1)",
    )
    for name, text, cases in [
        ("square-map", "one unknown, two modes", "ABCD"),
        ("bimodal", "two unknowns, two modes", "AB"),
    ]:
        command(name, text).add_argument(
            "--case", choices=list(cases), default="A", type=str.upper, help="default: A"
        )
    command("four-modes", "two unknowns, four modes")
    command("circle", "two unknowns, a ring")


def _problem(args: argparse.Namespace) -> Problem:
    if args.command == "navier-stokes":
        return problems.navier_stokes(
            args.truth_seed, args.resolution, args.n_modes, args.observation_scale
        )
    return getattr(problems, args.command.replace("-", "_"))(*getattr(args, "case", ""))


def _solve(args: argparse.Namespace, problem: Problem) -> Result:
    given = {"n_components": args.components, "n_iterations": args.iterations, "dt": args.dt}
    settings = {name: value for name, value in given.items() if value is not None}
    if settings and args.method == "auto":
        raise ValueError(
            "auto chooses --components, --iterations and --dt itself. Add --method gmki to set "
            "them."
        )
    if "dt" in settings and args.method == "ensemble":
        raise ValueError("ensemble has no time step. Leave out --dt, or add --method gmki.")
    method, init = METHODS[args.method](**settings), None
    options = solve_options(args)
    budgets = {"auto": FLOW_BUDGET, "ensemble": ENSEMBLE_FLOW_BUDGET}
    if isinstance(problem, NavierStokesProblem) and args.method not in budgets:
        defaults = {"n_iterations": 50} | (
            {"hessian": "gauss-newton", "dt": 0.5} if args.method == "gmvi" else {}
        )
        method = dataclasses.replace(method, **defaults | settings)
        init = paper_start(args.seed, method.n_components, args.n_modes)
    elif isinstance(problem, NavierStokesProblem) and args.max_evaluations is None:
        options["max_evaluations"] = budgets[args.method]
    return solve(problem, method, init=init, **options)


def _show(args: argparse.Namespace, problem: Problem, result: Result) -> None:
    print(summary(result))
    if isinstance(problem, NavierStokesProblem):
        print("\n" + report.error_table(problem, result))
    if args.save:
        result.save(args.save)
    if args.no_plot:
        return
    try:
        figure = (
            report.draw_modes(problem, result)
            if isinstance(problem, NavierStokesProblem)
            else result.plot()
        )
    except ImportError as error:
        print(f"\nNo picture. {error}")
    else:
        path = args.plot or f"{args.command}.png"
        figure.savefig(path, dpi=110)
        print(f"\nPicture: {path}")


def _run(args: argparse.Namespace) -> None:
    check_writable(args.save, args.plot)
    with jax.enable_x64(not args.float32):
        problem = _problem(args)
        _show(args, problem, _solve(args, problem))
    if args.command == "navier-stokes" and args.method == "ensemble":
        print(EXACT_ANSWER)
