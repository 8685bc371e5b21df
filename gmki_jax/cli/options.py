"""The options that several commands share."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from ..reporting.result import Result

SOLVE_OPTIONS = ("seed", "max_evaluations", "max_rounds", "max_seconds", "checkpoint", "progress")
# The library's messages name Python's arguments. A command names its own option instead, and leaves
# out a remedy for which it has none.
COMMAND_WORDS = {
    "max_evaluations": "--max-evaluations",
    "max_rounds": "--max-rounds",
    "max_seconds": "--max-seconds",
    ", or give noise_std a prior": "",
    " or raise n_components": "",
    "first_failure has": "in Python, the result's first_failure has",
}


def add_solve_options(
    parser: argparse.ArgumentParser, runs: str = "", checkpoint: str = ""
) -> None:
    """`runs` and `checkpoint` describe those two options' defaults."""
    add = parser.add_argument
    add("--seed", type=int, default=0, help="seeds the method (default: 0)")
    add("--max-evaluations", type=int, metavar="N", help=f"a cap on the model's runs {runs}")
    add("--max-rounds", type=int, metavar="N", help="a cap on the rounds of parallel runs")
    add("--max-seconds", type=float, metavar="S", help="a cap on this call's time")
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help=f"keep the run here, and resume from it {checkpoint}",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="a progress bar (default: on a terminal)",
    )


def solve_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in SOLVE_OPTIONS}


def in_command_words(message: str) -> str:
    for python, command in COMMAND_WORDS.items():
        message = message.replace(python, command)
    return message


def summary(result: Result) -> str:
    """What printing the result gives, with remedies that can be followed on the command line."""
    return str(dataclasses.replace(result, warnings=[*map(in_command_words, result.warnings)]))


def check_writable(*paths: Path | None) -> None:
    """Before any run, so that no result is lost to a slip in its path."""
    for path in paths:
        if path is not None and (path.is_dir() or not path.parent.is_dir()):
            raise ValueError(f"cannot write {path}: name a file in a folder that exists.")
