"""Whether the values in a table are ones that its noise can give."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from ..errors import InputError
from ..models.amounts import ByLabel
from ..modules import changed
from ..parameters import resolve
from .noise.agreement import check_agreement
from .noise.base import AbstractNoise
from .per_value import beside, is_table

if TYPE_CHECKING:
    from ..data.table import Table

WHOLE = 1e-6  # how far from a whole number a count may lie by rounding
_FAR_BEYOND = 2
_OFTEN = 0.1


def check_values(table: "Table", noise: AbstractNoise, name: str) -> None:
    """Refuse what no model could explain. The positives are held against the tested when they are matched."""
    lower = table.lower
    exact = lower == table.upper
    if noise.of_counts and np.any(negative := lower < 0):
        raise InputError(
            f"{name} has {table.cell(negative)}, but a count cannot be negative; fit measurements with "
            "noise=Gaussian(sd)"
        )
    if noise.trials is not None and np.any(fractional := exact & (np.abs(lower - np.round(lower)) > WHOLE)):
        raise InputError(
            f"{name} has {table.cell(fractional)}, but Binomial needs the whole number of positives. If "
            "these are shares, multiply them by the number tested, or fit them with noise=Gaussian(sd)"
        )
    if getattr(noise, "support", None) == "positive" and np.any(wrong := table.upper <= 0):
        raise InputError(
            f"{name} has {table.cell(wrong)}, but {noise.title} noise needs values above 0, which have a "
            'logarithm. Give a value below a limit of detection as a range, such as "<50" in a file, or use '
            "noise=Gaussian(sd) without log"
        )
    for field, given in noise.given().items():
        if is_table(given):
            beside(given, table, f"{type(noise).__name__}.{field}")
    if not type(noise).__module__.startswith("jaxepi."):
        known = np.abs(lower[exact])
        typical = float(np.median(known[known > 0])) if np.any(known > 0) else 1.0
        numbers = noise.parameters() | noise.given()
        check_agreement(changed(noise, **{field: _one(each) for field, each in numbers.items()}), typical)


def check_shares(table: "Table", reporting: float, name: str) -> None:
    """Noise can take a share past its greatest value, but not often or far."""
    beyond = table.lower > _FAR_BEYOND * reporting
    if beyond.sum() > np.sum(~np.isnan(table.lower)) * _OFTEN:
        raise InputError(
            f"{name} has {table.cell(beyond)}, but with per= it is a share, and at most {reporting:g}. For "
            "percentages give reporting=100, and for positives noise=Binomial(tested)"
        )


def _one(value: PyTree) -> np.ndarray:
    """One of a parameter's values."""
    if is_table(value):
        return np.asarray(np.nanmedian(value.lower))
    return np.asarray(
        np.ravel(np.asarray(resolve(value.values if isinstance(value, ByLabel) else value), float))[0]
    )
