"""The parameters of a control file, and the values that the model gets for them."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from .formats.tables import Table, cell_name

TRANSFORMS = ("none", "log", "fixed", "tied")


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """One entry for each parameter, in the order of the control file. Names are in lower case.

    Attributes:
        names: the names.
        transform: "none", "log", "fixed" or "tied".
        value: the initial value. Like the bounds, it is not a logarithm.
        lower: the lower bound. A fixed or tied parameter may have NaN.
        upper: the upper bound.
        group: the group's name.
        scale: the model gets value × scale + offset.
        offset: see `scale`.
        parent: the index of the parameter that this one is tied to, or -1.
        std: the column standard_deviation, or NaN. For a "log" parameter it is that of log10.
    """

    names: tuple[str, ...]
    transform: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    group: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    parent: np.ndarray
    std: np.ndarray

    @property
    def adjustable(self) -> np.ndarray:
        """A mask of the parameters that are neither fixed nor tied."""
        return (self.transform == "none") | (self.transform == "log")

    @property
    def adjustable_names(self) -> list[str]:
        return [self.names[at] for at in np.flatnonzero(self.adjustable)]

    def all_values(self, adjustable: ArrayLike) -> np.ndarray:
        """(..., n adjustable) to (..., n), with the fixed and tied values, as in PEST's files."""
        given, mask, tied = np.asarray(adjustable, float), self.adjustable, self.parent >= 0
        if given.shape[-1:] != (mask.sum(),):
            raise ValueError(
                f"There are {mask.sum()} adjustable parameters, but the values have shape "
                f"{given.shape}."
            )
        values = np.tile(self.value, (*given.shape[:-1], 1))
        values[..., mask] = given
        values[..., tied] *= values[..., self.parent[tied]] / self.value[self.parent[tied]]
        return values

    def model_values(self, adjustable: ArrayLike) -> np.ndarray:
        """`all_values` with scale and offset applied: the numbers that go into the templates."""
        return self.all_values(adjustable) * self.scale + self.offset


def read_parameters(table: Table, ties: Table) -> Parameters:
    """`ties` has the pairs that a control file lists after its table of parameters."""
    names, transform = table.names("parnme", unique=True), np.array(table.names("partrans"))
    refuse = lambda wrong, message: table.refuse(wrong, names, message)
    refuse(~np.isin(transform, TRANSFORMS), "The transform of {} must be none, log, fixed or tied.")
    free = np.isin(transform, ("none", "log"))
    value = table.numbers("parval1")
    lower, upper = table.numbers("parlbnd", ~free), table.numbers("parubnd", ~free)
    scale, offset = table.numbers("scale", True, 1.0), table.numbers("offset", True, 0.0)
    std = table.numbers("standard_deviation", True)
    refuse(free & (lower >= upper), "The lower bound of {} must be less than its upper bound.")
    refuse(free & ((value < lower) | (value > upper)), "The value of {} must be within its bounds.")
    refuse((transform == "log") & (lower <= 0), "The lower bound of {} must be positive for log.")
    refuse(free & (scale == 0), "The scale of {} is 0, so the model would never see it. Use 1.")
    refuse(free & (std <= 0), "The standard deviation of {} must be positive, or left empty.")

    index, tied = {name: at for at, name in enumerate(names)}, transform == "tied"
    parents = list(map(cell_name, table.cells("partied")))
    for row, (child, name) in enumerate(zip(ties.names("parnme", True), ties.names("partied"))):
        if child not in index or not tied[index[child]]:
            raise ties.fault(row, "A line of two names must start with a tied parameter.")
        parents[index[child]] = name
    parent = np.where(tied, [index.get(name, -1) for name in parents], -1)
    refuse(
        tied & (parent < 0),
        "{} is tied, but not to a known parameter. Name its parent after the table, or in the "
        "column partied.",
    )
    refuse(tied & ~free[parent], "{} is tied to a fixed or tied parameter. Use an adjustable one.")
    refuse(tied & (value[parent] == 0), "{} is tied to a parameter of value 0, so it has no ratio.")
    group = np.array(table.names("pargp"))
    return Parameters(
        tuple(names), transform, value, lower, upper, group, scale, offset, parent, std
    )
