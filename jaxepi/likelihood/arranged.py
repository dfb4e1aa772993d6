"""Labelled values in the order of a model's groups, or of a table's series."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arrays import as_float
from ..models.amounts import ByLabel
from ..models.labels import order_of
from ..parameters import AbstractParameter, has_parameters, resolve


class Arranged(AbstractParameter):
    """Labelled values in the order of some groups. The order is an array, so that it can vary in a batch."""

    values: PyTree
    order: np.ndarray  # past the end of `values` for a group that gets 0

    def current_value(self) -> Array:
        return jnp.append(resolve(self.values), 0)[self.order]


def arranged(
    value: ByLabel, groups: tuple[str, ...], name: str, *, complete: bool = False
) -> Arranged | Array:
    rest = () if value.complete or complete else tuple(g for g in groups if g not in value.labels)
    order = np.minimum(order_of(value.labels + rest, groups, name), len(value.labels))
    if has_parameters(value):
        return Arranged(value.values, order)
    return as_float(np.append(np.asarray(value.values), 0)[order], name)
