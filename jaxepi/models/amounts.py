"""The kinds of amount in a start: by label, as a fraction, by age and over space."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..arrays import FINITE, NON_NEGATIVE, POSITIVE, PROBABILITY, Rule, divide, enforce, gauss
from ..calls import warn
from ..compiling import in_transformation, quick_jit
from ..display import AbstractWritten
from ..errors import InputError
from ..parameters import as_arguments, as_value, resolve
from .kinds import GivenPerGroup, GivenValue
from .labels import labels_of, order_of

# Shares of `max_age` that cut an age density into pieces: geometric, for one that dies away early.
_SHARES = np.unique(np.concatenate([np.linspace(0, 1, 65), 2.0 ** np.arange(-16, -4, 0.5)]))
_ORDER = 6  # of the Gauss rule on each piece
_CHECKING_ORDER = 9  # of a second rule, which disagrees with the first only if the density jumps
_ROUGH = 1e-5  # the disagreement, as a share of the total, that is worth a warning


class ByLabel(eqx.Module):
    """Values for named groups. In a mapping the other groups get 0; a Series must name them all."""

    values: Array
    labels: tuple[str, ...] = eqx.field(static=True)
    complete: bool = eqx.field(static=True)
    matched_by_label: ClassVar = True  # so `check_order` leaves it alone

    def ordered(self, groups: tuple[str, ...], name: str) -> Array:
        rest = () if self.complete else tuple(group for group in groups if group not in self.labels)
        return jnp.pad(self.values, (0, len(rest)))[np.array(order_of(self.labels + rest, groups, name))]


def as_amount(value: object, name: str, rule: Rule = NON_NEGATIVE) -> Array | ByLabel:
    """A number, one per group, or values by label, which keep `rule`."""
    labels = labels_of(value)
    if isinstance(value, Mapping):
        amount = ByLabel(as_value(list(value.values()), name), tuple(map(str, value)), complete=False)
    elif labels is not None:
        amount = ByLabel(as_value(value, name), labels, complete=True)
    elif callable(value):
        raise InputError(f"{name} is a bare function; wrap it as ByAge(fn, max_age) or OverSpace(fn)")
    else:
        amount = as_value(value, name)
    enforce([(name, resolve(amount.values if isinstance(amount, ByLabel) else amount), rule)])
    return amount


class Fraction(AbstractWritten):
    """A share of the `population` of an `Initial`, from 0 to 1: a number or one per group."""

    share: Array | ByLabel

    def __init__(self, share: GivenPerGroup) -> None:
        self.share = as_amount(share, "Fraction", PROBABILITY)


class ByAge(AbstractWritten):
    """People per unit of age: `fn(age, *parameters)` below `max_age`, and nobody older.

    `fn` is written in `jax.numpy` and maps one age to a number, or to one per group. `breaks` are the
    ages at which it jumps or has a kink.
    """

    fn: Callable[..., ArrayLike] = eqx.field(static=True)
    max_age: Array
    parameters: tuple[PyTree, ...]
    breaks: Array

    def __init__(
        self, fn: Callable[..., ArrayLike], max_age: GivenValue, *parameters: PyTree, breaks: GivenValue = ()
    ) -> None:
        if not callable(fn):
            raise InputError(f"ByAge takes a function first, got {fn!r}")
        self.fn = fn
        self.parameters = as_arguments(parameters, "a parameter of ByAge")
        self.max_age = as_value(max_age, "ByAge.max_age")
        self.breaks = as_value(breaks, "ByAge.breaks")
        if resolve(self.max_age).ndim:
            raise InputError(f"ByAge.max_age is one number, got {max_age!r}")
        enforce([("ByAge.max_age", resolve(self.max_age), POSITIVE)])
        enforce([("ByAge.breaks", resolve(self.breaks), FINITE)])
        if not in_transformation(self):
            gap, age = map(float, _roughest(resolve(self)))
            if gap > _ROUGH:
                warn(
                    f"the fn of ByAge seems to jump near age {age:.3g}, so its total is uncertain "
                    f"by {gap:.0e}; name each jump in breaks="
                )


class OverSpace(AbstractWritten):
    """People per unit of length or area, at age 0: `fn(position, *parameters)`.

    `fn` is written in `jax.numpy` and maps one position (a number on an interval, an array of two on
    a rectangle) to a number, or to one per group.
    """

    fn: Callable[..., ArrayLike] = eqx.field(static=True)
    parameters: tuple[PyTree, ...]

    def __init__(self, fn: Callable[..., ArrayLike], *parameters: PyTree) -> None:
        if not callable(fn):
            raise InputError(f"OverSpace takes a function first, got {fn!r}")
        self.fn = fn
        self.parameters = as_arguments(parameters, "a parameter of OverSpace")


def quadrature(value: ByAge, order: int = _ORDER) -> tuple[Array, Array, Array]:
    """The ages that cut a density into pieces, and the nodes and weights of each piece."""
    breaks = jnp.clip(value.breaks.ravel(), 0, value.max_age)
    pieces = jnp.sort(jnp.concatenate([value.max_age * _SHARES.copy(), breaks]))
    nodes, weights = gauss(order)
    widths = jnp.diff(pieces)[:, None]
    ages = jnp.where(widths > 0, pieces[:-1, None] + widths * nodes, value.max_age / 2)
    return pieces, ages, widths * weights


@quick_jit
def _roughest(value: ByAge) -> tuple[Array, Array]:
    """How far two rules disagree on a density's total, as a share of it, and where most."""
    density = jax.vmap(jax.vmap(lambda age: jnp.sum(jnp.asarray(value.fn(age, *value.parameters)))))
    _, ages, weights = quadrature(value)
    _, other_ages, other_weights = quadrature(value, _CHECKING_ORDER)
    masses = jnp.sum(weights * density(ages), 1)
    gaps = jnp.abs(masses - jnp.sum(other_weights * density(other_ages), 1))
    return divide(jnp.sum(gaps), jnp.sum(masses)), jnp.mean(ages[jnp.argmax(gaps)])
