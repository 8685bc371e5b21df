"""Quantities of astropy and pint. Neither is imported: whoever holds one has done that already."""

import sys
from typing import Any

import numpy as np


def instance_of(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, for the classes of a library that may not have been imported."""
    loaded = sys.modules.get(module)
    kinds = tuple(kind for name in classes if (kind := getattr(loaded, name, None)) is not None)
    return isinstance(value, kinds)


def own_unit(value: Any) -> Any:
    """The unit of a quantity or of a table's column, else `None`."""
    if instance_of(value, "astropy.units", "Quantity"):
        return value.unit
    if instance_of(value, "astropy.table", "Column", "MaskedColumn"):
        return value.unit
    return value.units if instance_of(value, "pint", "Quantity") else None


def unit_name(unit: Any) -> str:
    """Text that its library reads back. pint's own `str` may be set to give LaTeX or HTML."""
    return format(unit, "D") if instance_of(unit, "pint", "Unit") else str(unit)


def magnitude(value: Any, unit: Any, name: str, spread: bool) -> Any:
    """A quantity's numbers in `unit`, or as pure numbers if that is `None`.

    A `spread` is a difference of two values, so the origin of a temperature scale does not enter.
    """
    given = own_unit(value)
    is_pint = instance_of(value, "pint", "Quantity")
    numbers = value.magnitude if is_pint else value.value
    if unit is not None and type(given) is type(unit) and unit_name(given) == unit_name(unit):
        return numbers
    try:
        if is_pint:
            target = "" if unit is None else unit
            if spread:
                value, target = value - type(value)(0, given), step_of(target)
            # By name, since a quantity from a worker comes back in another registry.
            return value.m_as(unit_name(target) if instance_of(target, "pint", "Unit") else target)
        target = "" if unit is None else unit
        if spread and given.to(target, 0.0) != 0:
            raise ValueError("a spread does not convert between linear and logarithmic units")
        plain = np.asarray(getattr(numbers, "unmasked", numbers))
        return np.ma.array(given.to(target, plain), mask=getattr(value, "mask", False))
    except (ValueError, TypeError, AttributeError) as error:
        if unit is None:
            raise ValueError(
                f"{name} has the unit {unit_name(given)}, where plain numbers are expected. "
                "Convert it to the unit that you mean and pass the numbers. Noise and a model's "
                "outputs may have units if the observations have."
            ) from None
        raise ValueError(
            f"{name} has the unit {unit_name(given)}, which does not convert to the observations' "
            f"{unit_name(unit)} ({error}). For data of several kinds, give observations as a dict."
        ) from None


def step_of(unit: Any) -> Any:
    """The unit of a difference between two values in `unit`."""
    if not instance_of(unit, "pint", "Unit"):
        return unit
    zero = type(1 * unit**0)(0, unit)
    return (zero - zero).units
