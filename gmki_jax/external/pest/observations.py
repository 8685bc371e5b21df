"""The observations of a control file, and PEST's objective function."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from .formats.instructions import DUMMY
from .formats.tables import BLANKS, Table

AT_MOST, AT_LEAST = ("l_", "less_"), ("g_", "greater_")
# Columns that would change the likelihood, and are not supported.
REFUSED_COLUMNS = ("less_than", "greater_than", "drop_violations")


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """One entry for each observation, in the order of the control file. Names are in lower case.

    Attributes:
        names: the names.
        value: the observed value. It may be NaN where the weight is zero.
        weight: its weight in the objective function. Zero marks an output that is not fitted.
        std: the noise: the column standard_deviation, or 1/weight. Weight zero gives infinity.
        group: the group's name.
        inequality: -1 if the output should be at most `value`, 1 if at least, and else 0.
    """

    names: tuple[str, ...]
    value: np.ndarray
    weight: np.ndarray
    std: np.ndarray
    group: np.ndarray
    inequality: np.ndarray

    def residuals(self, outputs: ArrayLike) -> np.ndarray:
        """Output − value (..., n), or zero where the weight is zero or an inequality holds."""
        given = np.asarray(outputs, float)
        if given.shape[-1:] != self.value.shape:
            raise ValueError(
                f"There are {len(self.value)} observations, but the outputs have shape "
                f"{given.shape}."
            )
        excess = given - self.value
        return np.where((self.weight == 0) | (np.sign(excess) == self.inequality), 0.0, excess)

    def objective(self, outputs: ArrayLike) -> np.ndarray:
        """Φ = Σ (weight × residual)², for outputs (..., n)."""
        return np.sum((self.weight * self.residuals(outputs)) ** 2, axis=-1)


def read_observations(table: Table) -> Observations:
    names, groups = table.names("obsnme", unique=True), table.names("obgnme")
    refuse = lambda wrong, message: table.refuse(np.asarray(wrong), names, message)
    refuse([name == DUMMY for name in names], "Instructions reserve the name {}. Use another.")
    weight, std = table.numbers("weight"), table.numbers("standard_deviation", True)
    fitted = weight > 0
    refuse(weight < 0, "The weight of {} must not be negative.")
    refuse(fitted & (std <= 0), "The standard deviation of {} must be positive, or left empty.")
    for column in REFUSED_COLUMNS:
        unset = BLANKS | ({"0", "0.0", "false"} if column == "drop_violations" else set())
        refuse(
            fitted & np.array([cell.lower() not in unset for cell in table.cells(column)]),
            f"{{}} has a value in the column {column}, which would change the posterior and is not "
            "supported. Remove it. For an inequality, use a group that starts with less_ or "
            "greater_.",
        )
    with np.errstate(divide="ignore", over="ignore"):
        std = np.where(fitted, np.where(np.isnan(std), 1 / weight, std), np.inf)
    inequality = np.array([g.startswith(AT_LEAST) - g.startswith(AT_MOST) for g in groups])
    value = table.numbers("obsval", ~fitted)
    return Observations(tuple(names), value, weight, std, np.array(groups), inequality)
