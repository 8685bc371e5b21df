"""`gmki-jax check` and `gmki-jax run`, for a PEST control file."""

import argparse
import contextlib
import glob
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from ..external.pest.control import Control, read_control
from ..external.pest.problem import PestProblem, read_pest
from ..external.pest.results import Iteration, write_results
from ..methods.auto import Auto
from ..methods.ensemble import EnsembleGMKI
from ..reporting.result import Result
from ..running.solve import solve
from .options import add_solve_options, check_writable, solve_options, summary

METHODS = {"auto": Auto, "ensemble": EnsembleGMKI}
# The draws that are written, where the method has no realisations of its own.
N_DRAWS = 500
# Seconds to wait for a Dask scheduler's answer.
SCHEDULER_TIMEOUT = 30


def add_commands(commands: Any) -> None:
    common = argparse.ArgumentParser(add_help=False)
    add = common.add_argument
    add("case", type=Path, metavar="CASE.pst", help="the control file")
    add("--timeout", type=float, metavar="S", help="seconds after which a run counts as failed")
    add("--scratch", type=Path, metavar="FOLDER", help="for the runs' folders (default: temporary)")
    add("--exclude", nargs="+", default=[], metavar="PATTERN", help="paths that no run needs")
    add = common.add_mutually_exclusive_group().add_argument
    add(
        "--ensemble",
        type=Path,
        default=True,
        metavar="FILE",
        help="take the prior from this ensemble",
    )
    add("--no-ensemble", dest="ensemble", action="store_false", help="ignore the option ies_par_en")

    text = "read a PEST case, and run its model once at the initial values"
    commands.add_parser("check", parents=[common], help=text, description=text).set_defaults(
        action=check
    )
    text = "calibrate a PEST case. The same command resumes a run that was stopped"
    parser = commands.add_parser("run", parents=[common], help=text, description=text)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="make so many runs at once on this machine")
    add("--scheduler", metavar="ADDRESS", help="make the runs on this Dask cluster")
    add = parser.add_argument
    add(
        "--save",
        type=Path,
        metavar="FILE",
        help="the result; the CSV files go beside it (default: CASE.npz)",
    )
    add("--method", choices=METHODS, default="auto", type=str.lower, help="default: auto")
    add_solve_options(parser, checkpoint="(default: the result's name, ending in .checkpoint.npz)")
    parser.set_defaults(action=run)


def _saved(args: argparse.Namespace) -> Path:
    return Path(getattr(args, "save", None) or args.case.with_suffix(".npz"))


def _read(args: argparse.Namespace, **options: Any) -> PestProblem:
    """No run gets a copy of the results, which may lie in the model's folder."""
    folder, saved = args.case.absolute().parent.resolve(), _saved(args)
    own = [
        (saved, ""),
        (saved.with_suffix(""), ".checkpoint.npz*"),
        (saved.with_suffix(""), ".*.png"),
    ]
    own += [
        (saved.with_name(args.case.stem), end)
        for end in (".*.par.csv", ".*.obs.csv", ".phi.actual.csv")
    ]
    own += [(args.checkpoint, "*")] if getattr(args, "checkpoint", None) else []
    results = [
        glob.escape(path.resolve().relative_to(folder).as_posix()) + ending
        for path, ending in own
        if path.resolve().is_relative_to(folder)
    ]
    options = {
        "ensemble": args.ensemble,
        "timeout": args.timeout,
        "scratch": args.scratch,
    } | options
    problem = read_pest(args.case, exclude=[*args.exclude, *results], **options)
    _describe(problem.control, options["ensemble"])
    return problem


def _describe(control: Control, ensemble: Path | bool) -> None:
    table, seen, options = control.parameters, control.observations, control.options
    tied, fixed = (int((table.transform == kind).sum()) for kind in ("tied", "fixed"))
    print(f"parameters: {table.adjustable.sum():,} adjustable, {tied:,} tied, {fixed:,} fixed")
    print(f"observations: {(seen.weight > 0).sum():,} with weight, of {len(seen.names):,}")
    print(f"files: {len(control.templates)} template, {len(control.instructions)} instruction")
    source = "independent Gaussians around the initial values"
    if members := (options.ies_par_en if ensemble is True else ensemble):
        source = f"the Gaussian with the mean and covariance of {members}"
    elif options.parcov is not None:
        source = f"the Gaussian around the initial values with the covariance {options.parcov}"
    print(f"prior: {source}")
    if control.ignored:
        print(f"Ignored, as they only tune PEST's own algorithms: {', '.join(control.ignored)}")
    if control.has_prior_information:
        print("The prior information is ignored, as PESTPP-IES ignores it.")


def check(args: argparse.Namespace) -> None:
    named = read_control(args.case).options.ies_par_en
    is_missing = args.ensemble is True and named is not None and not named.is_file()
    problem = _read(args, ensemble=False) if is_missing else _read(args)
    if is_missing:
        print(
            f"The prior ensemble {named} is missing, so run needs --ensemble FILE or --no-ensemble."
        )
    table, seen, start = problem.control.parameters, problem.control.observations, time.monotonic()
    outputs = problem.forward(dict(zip(table.names, table.value)))[: len(seen.names)]
    print(f"one run: {time.monotonic() - start:.2f} s")
    print(f"objective function at the initial values: {_digits(seen.objective(outputs))}")


def _digits(value: Any) -> str:
    """Four, but without an exponent for a number in the thousands."""
    return f"{value:.4g}" if not 1e3 <= abs(value) < 1e9 else f"{value:.0f}"


@contextlib.contextmanager
def _executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    with require("distributed", "dask").Client(address, timeout=SCHEDULER_TIMEOUT) as client:
        yield client.get_executor(pure=False)


def run(args: argparse.Namespace) -> None:
    saved = _saved(args)
    args.checkpoint = args.checkpoint or saved.with_suffix(".checkpoint.npz")
    check_writable(saved, args.checkpoint)
    if len({path.resolve() for path in (saved, args.checkpoint, args.case)}) < 3:
        raise ValueError("The control file, --save and --checkpoint must be three different files.")
    with _executor(args.scheduler) as executor:
        problem = _read(args, workers=args.workers, executor=executor)
        verb = "Resuming from" if args.checkpoint.exists() else "Keeping every run in"
        print(f"{verb} {args.checkpoint}\n", flush=True)
        result = solve(problem, METHODS[args.method](), **solve_options(args))
    result.save(saved)
    print(f"{summary(result)}\n")
    paths = _write_realisations(problem.control, result, saved.with_name(args.case.stem))
    print("Written: " + ", ".join(map(str, [saved, *paths])))


def _write_realisations(control: Control, result: Result, stem: Path) -> list[Path]:
    count, seen = result.n_realisations or N_DRAWS, control.observations
    try:
        outputs = result.predict(count)[:, : len(seen.names)]
    except ValueError as error:
        print(f"No CSV files were written. {error}")
        return []
    draws = result.sample(count)
    values = np.column_stack([draws[name] for name in control.parameters.adjustable_names])
    rows = {"objective function": seen.objective(outputs)}
    rows |= {
        f"forecast {name}": outputs[:, i]
        for i, name in enumerate(seen.names)
        if name in control.options.forecasts
    }
    kind = "realisations" if result.n_realisations else "draws"
    for title, column in rows.items():
        low, middle, high = map(_digits, np.quantile(column, [0.05, 0.5, 0.95]))
        print(f"{title}: {middle} [{low}, {high}], the median and 90% interval of {count} {kind}")
    if not result.n_realisations and result.r_hat is None:
        print("Their outputs are predictions of a surrogate, not runs of the model.")
    last = Iteration(result.n_rounds, result.n_evaluations, values, outputs)
    return write_results(stem, control, [last])
