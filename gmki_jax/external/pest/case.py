"""The `Program` that a control file describes."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from ..._arguments import FilePath
from ..program import Program
from .control import Control
from .formats.instructions import Instructions
from .formats.templates import Templates
from .formats.text import fault, some


def case_program(
    control: Control,
    *,
    prepare: Callable[[Any], ArrayLike] | None = None,
    finish: Callable[[Any], Any] = lambda outputs: outputs,
    exclude: Sequence[str] = (),
    scratch: FilePath | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
) -> Program:
    """The model, from the vector of adjustable values to the vector of all observations.

    Both are in the control file's order, and the values are not logarithms. `prepare` turns
    parameters of any other form into that vector, and `finish` gets the observations. The other
    arguments are those of `Program`.
    """
    folder, parameters, options = control.path.parent, control.parameters, control.options
    templates = Templates(
        folder, control.templates, parameters.names, exponents=not options.tpl_force_decimal
    )
    instructions = Instructions(
        folder, control.instructions, control.observations.names, options.additional_ins_delimiters
    )
    used = {*templates.names, *(parameters.names[at] for at in parameters.parent if at >= 0)}
    unused = [name for name in parameters.adjustable_names if name not in used]
    if unused and options.check_tplins:
        raise fault(
            control.path,
            None,
            f"No template has a field for the adjustable parameter {some(unused)}. Add one, fix "
            "the parameter, or set check_tplins to false.",
        )
    commands = control.commands
    return Program(
        commands[0] if len(commands) == 1 else " && ".join(f"( {line} )" for line in commands),
        folder,
        templates=templates,
        read=lambda run: finish(instructions.read(run)),
        outputs=instructions.model_files,
        prepare=lambda given: parameters.model_values(given if prepare is None else prepare(given)),
        exclude=exclude,
        scratch=scratch,
        workers=workers,
        executor=executor,
        timeout=timeout,
    )
