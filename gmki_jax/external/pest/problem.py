"""The `Problem` that a PEST control file states."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from ..._arguments import FilePath
from ..._floating import shielded
from ..._numbers import Numbers
from ...model.data.labels import Axes, Labelled
from ...model.problem import Problem
from .case import case_program
from .control import Control, read_control
from .covariances import read_covariance
from .formats.text import fault
from .prior import case_prior


@shielded
class PestProblem(Problem):
    """A `Problem` that also carries its case's names.

    Attributes:
        observation_names: of the outputs, in their order. After them comes one more output for each
            inequality that has weight: the same, or its bound wherever it holds.
    """

    observation_names: tuple[str, ...]
    control: Control


@shielded
def read_pest(
    path: FilePath,
    *,
    prior: Mapping[str, Any] | None = None,
    ensemble: FilePath | bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    scratch: FilePath | None = None,
    exclude: Sequence[str] = (),
) -> PestProblem:
    """The problem of a PEST case, with a `Program` as its model.

    Results have each adjustable and each tied parameter under its name in lower case, before scale
    and offset. Observations of weight zero are not fitted, and come back in `predict`. The
    problem's attribute `observation_names` gives the names of the outputs, in their order.

    Args:
        path: the control file, of version 1 or 2.
        prior: priors that replace the case's, by the name of a parameter group or of a parameter.
            Each has an entry for each adjustable parameter in the control file's order, and is of
            the base-10 logarithm where the parameter's transform is `log`.
        ensemble: the file of a prior ensemble, or `True` for any that the control file names, or
            `False` to do without one.
        workers: as for `Program`.
        executor: as for `Program`.
        timeout: as for `Program`.
        scratch: as for `Program`.
        exclude: as for `Program`.

    Raises:
        ValueError: a file is missing, faulty or not supported. The message names file and line.
    """
    control = read_control(path)
    stated = case_prior(control, prior or {}, _ensemble_file(control, ensemble))
    seen = control.observations
    std, cov = _noise(control)
    is_fitted = np.isfinite(std)
    if not is_fitted.any():
        raise fault(control.path, None, "No observation has a weight above zero. Give some one.")
    bounded = np.flatnonzero(is_fitted & (seen.inequality != 0))
    # An inequality is fitted through an output of its own, so that predictions stay true.
    rows, is_fitted[bounded] = np.append(np.arange(len(std)), bounded), False
    is_fitted = np.append(is_fitted, np.ones(len(bounded), bool))
    labels = np.array([*seen.names, *(f"{seen.names[i]} (bounded)" for i in bounded)])
    data = Labelled(
        Numbers(np.nan_to_num(seen.value[rows]), ~is_fitted),
        Axes(labels.shape, ("observation",), (labels,)),
    )
    table = control.parameters
    program = case_program(
        control,
        prepare=_Adjustable(table.adjustable_names, table.adjustable[table.transform != "fixed"]),
        finish=functools.partial(
            _with_bounded, bounded, seen.value[bounded], seen.inequality[bounded]
        ),
        workers=workers,
        executor=executor,
        timeout=timeout,
        scratch=scratch,
        exclude=exclude,
    )
    noise: dict[str, Any] = {"noise_std": np.where(is_fitted, std[rows], 1)}
    if cov is not None:
        noise = {"noise_cov": cov[rows][:, rows]}
    problem = PestProblem(program, data, prior=stated, **noise)
    problem.observation_names, problem.control = seen.names, control
    return problem


def _ensemble_file(control: Control, ensemble: FilePath | bool) -> Path | None:
    if not isinstance(ensemble, bool):
        return Path(ensemble)
    named = control.options.ies_par_en if ensemble else None
    if named is not None and not named.is_file():
        raise fault(
            control.path,
            None,
            f"The option ies_par_en names the prior ensemble {named.name}, which is missing. Give "
            "another with --ensemble FILE, or take the prior from the bounds and any parcov with "
            "--no-ensemble. In Python, pass ensemble=FILE or ensemble=False.",
        )
    return named


def _noise(control: Control) -> tuple[np.ndarray, Any]:
    """Each observation's deviation, infinite if it is not fitted; and their covariance if any are
    correlated. An observation that `obscov` lacks is not fitted."""
    seen, path = control.observations, control.options.obscov
    if path is None:
        return seen.std, None
    cov = read_covariance(path, seen.names)
    std = np.where(cov.covered & (seen.weight > 0), np.sqrt(cov.matrix.diagonal()), np.inf)
    return std, cov.matrix if cov.blocks() else None


@dataclasses.dataclass(frozen=True)
class _Adjustable:
    """The adjustable values, from the prior's vector or from a dict by name."""

    names: list[str]
    mask: np.ndarray

    def __call__(self, parameters: Any) -> np.ndarray:
        if isinstance(parameters, Mapping):
            return np.array([parameters[name] for name in self.names], float)
        return np.asarray(parameters, float)[self.mask]


def _with_bounded(
    places: np.ndarray, bounds: np.ndarray, sides: np.ndarray, outputs: np.ndarray
) -> np.ndarray:
    own = outputs[places]
    return np.append(outputs, np.where(np.sign(own - bounds) == sides, bounds, own))
