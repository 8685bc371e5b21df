"""The command `gmki-jax`: calibrate a PEST case, show a result, or solve a built-in problem."""

import argparse
import sys

from ..external.program import RunFailed
from ..running.run import InversionError
from . import devices, paper, pest, show
from .options import in_command_words


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gmki-jax",
        description="Calibrate a PEST case, or solve one of the GMKI paper's problems. With no "
        "arguments: navier-stokes.",
        epilog="COMMAND --help lists the options.",
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for module in (pest, show, devices, paper):
        module.add_commands(commands)
    return parser


def main(argv: list[str] | None = None) -> int:
    """Returns 0, or 1 if the model or a comparison failed, or 130 after Ctrl-C.

    Bad input exits with 2.
    """
    parser = _parser()
    args = parser.parse_args((sys.argv[1:] if argv is None else argv) or ["navier-stokes"])
    try:
        args.action(args)
    except BrokenPipeError:
        return 1  # Its reader has seen enough, as `head` does.
    except (ValueError, OSError, ImportError) as error:
        parser.exit(2, f"{parser.prog}: error: {in_command_words(str(error))}\n")
    except (InversionError, RunFailed, devices.Disagreement) as error:
        print(in_command_words(str(error)), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        resumes = " The same command resumes." if getattr(args, "checkpoint", None) else ""
        print(f"Interrupted.{resumes}", file=sys.stderr)
        return 130
    return 0
