"""`gmki-jax show`: the summary and the plots of a saved result or a checkpoint."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from ..reporting.result import load
from .options import summary


def add_commands(commands: Any) -> None:
    text = "print and plot a saved result, or a checkpoint that may still be running"
    parser = commands.add_parser("show", help=text, description=text)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument(
        "--parameters", nargs="+", metavar="NAME", help="those to plot (default: the first few)"
    )
    parser.add_argument("--no-plot", action="store_true", help="draw no pictures beside the file")
    parser.set_defaults(action=show)


def show(args: argparse.Namespace) -> None:
    result = load(args.file)
    print(summary(result))
    plots = {
        "posterior": lambda: result.plot(args.parameters),
        "fit": result.plot_fit,
        "convergence": result.plot_convergence,
    }
    for name, plot in () if args.no_plot else plots.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                figure = plot()
        except ImportError as error:
            print(f"No pictures. {error}")
            return
        except ValueError as error:
            print(f"No picture of the {name}: {error}")
        else:
            figure.savefig(path := args.file.with_suffix(f".{name}.png"), dpi=110)
            print(f"Picture: {path}")
