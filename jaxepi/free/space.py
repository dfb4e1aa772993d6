"""The `Free`s of any pytree as one vector.

    space, template = collect((model, start), model_places(model, start))
    values = space.constrain(position)        # natural units, from the unconstrained vector
    model, start = substitute(template, values)

A *position* is unconstrained: the logarithm of the distance to a single bound, the logit between two,
and the value over its starting size where there is none. *Values* are in natural units. Both have one
entry for each name in `space.names`; fixed entries have none.

`Free`s are one parameter if they have the same `name`, or are the same object. A prior's support narrows
the bounds. The space and the template are pytrees whose numbers are all leaves, so compiled code that
takes them as arguments serves any other values. Given NumPy input, nothing here compiles.
"""

from collections.abc import Collection, Hashable, Iterable
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..arrays import Numbers, as_float, is_traced, numbers_for
from ..errors import InputError
from ..parameters import AbstractParameter, Free, resolve
from .names import Place, Titled, identity_of, places, titled

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Vector = TypeVar("Vector", np.ndarray, Array)  # NumPy stays NumPy outside a transformation

_JUST_INSIDE = 1e-6  # as a share of a bound; where that is 0, and so shows no scale, its square


class Slot(AbstractParameter):
    """What a template has in place of a `Free`: where in the vector each entry is, or -1 if it is fixed."""

    value: Numbers
    index: Int[np.ndarray, "..."]

    def take(self, values: Numbers) -> Array:
        taken = _traced_entries if is_traced((self, values)) else _entries
        return as_float(taken(values, self.index, self.value), "a parameter")

    def current_value(self) -> Array:
        return as_float(self.value, "a parameter")


def _entries(values: Numbers, index: Numbers, fixed: Numbers) -> Numbers:
    xp = numbers_for(values)
    padded = xp.concatenate([xp.asarray(values), xp.zeros(1, values.dtype)])
    return xp.where(index >= 0, padded[index], fixed)


_traced_entries = jax.jit(_entries, inline=True)  # so that it is traced once for all slots of one shape


class Parameter(eqx.Module):
    """One `Free`, wherever it stands. `prior` is for the whole of `slot.value`, fixed entries included."""

    name: str = eqx.field(static=True)
    slot: Slot
    prior: "Distribution | None"


class Bounds(eqx.Module):
    """The map from `(lower, upper)` to the real line. `scale` is the unit where both are infinite."""

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray

    def _ends(self, xp: ModuleType) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        """Whether there is a bound below and one above, and those bounds with 0 for none."""
        below = xp.isfinite(self.lower)
        above = xp.isfinite(self.upper)
        return below, above, xp.where(below, self.lower, 0), xp.where(above, self.upper, 0)

    def constrain(self, position: Vector) -> Vector:
        xp = numbers_for(self, position)
        position = xp.asarray(position)
        below, above, low, high = self._ends(xp)
        with np.errstate(over="ignore", invalid="ignore"):
            gap = xp.exp(xp.where(below == above, 0, xp.where(below, position, -position)))
            between = low + (high - low) * xp.exp(-xp.logaddexp(0, -position))
            single = xp.where(below, low + gap, high - gap)
            return xp.where(below & above, between, xp.where(below | above, single, self.scale * position))

    def unconstrain(self, values: Vector) -> Vector:
        xp = numbers_for(self, values)
        values = xp.asarray(values)
        below, above, low, high = self._ends(xp)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = xp.log(xp.where(below, values - low, 1)) - xp.log(xp.where(above, high - values, 1))
        return xp.where(below | above, logs, values / self.scale)

    def just_inside(self, values: np.ndarray) -> np.ndarray:
        """The position of `values`. One on a bound, where that is infinite, moves in by next to nothing."""
        position = self.unconstrain(values)
        width = self.upper - self.lower
        gap = _JUST_INSIDE * np.minimum(np.where(values == 0, _JUST_INSIDE, np.abs(values)), width)
        inward = np.log(gap) - np.log(np.where(np.isfinite(width), width, 1))
        return np.where(np.isinf(position), -np.sign(position) * inward, position)

    def log_slopes(self, position: Vector) -> Vector:
        """The logarithm of each value's derivative in its position. Their sum is the log-Jacobian."""
        xp = numbers_for(self, position)
        position = xp.asarray(position)
        below, above, low, high = self._ends(xp)
        width = xp.log(xp.where(below & above, high - low, self.scale))
        between = width - xp.logaddexp(0, position) - xp.logaddexp(0, -position)
        return xp.where(below & above, between, xp.where(below, position, xp.where(above, -position, width)))


class ParameterSpace(eqx.Module):
    """The free entries of a tree: their `names`, their `bounds`, and their `initial` position."""

    names: tuple[str, ...] = eqx.field(static=True)
    parameters: tuple[Parameter, ...]
    bounds: Bounds
    initial: Float[np.ndarray, " entry"]
    has_prior: np.ndarray

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def inner(self) -> np.ndarray:
        """The initial position; but for an entry that starts on a bound, one that is well inside."""
        bounds = self.bounds
        values = bounds.constrain(self.initial)
        room = bounds.upper - bounds.lower
        gap = np.minimum(bounds.scale, room / 2)
        low = values - bounds.lower < 2 * _JUST_INSIDE * np.minimum(bounds.scale, room)
        high = bounds.upper - values < 2 * _JUST_INSIDE * np.minimum(bounds.scale, room)
        moved = bounds.unconstrain(np.where(low, values + gap, values - gap))
        return np.where(low | high, moved, self.initial)

    def constrain(self, position: Vector) -> Vector:
        return self.bounds.constrain(position)

    def unconstrain(self, values: Vector) -> Vector:
        return self.bounds.unconstrain(values)

    def name_of(self, leaf: object) -> str | None:
        """The name of the parameter for which a leaf of a template stands."""
        if not is_slot(leaf) or np.all(leaf.index < 0):
            return None
        return next(
            (each.name for each in self.parameters if np.array_equal(each.slot.index, leaf.index)), None
        )

    def log_jacobian(self, position: Vector) -> Numbers:
        return self.bounds.log_slopes(position).sum(-1)

    def log_prior_in_position(self, position: Array) -> Array:
        """As a density in the positions of the entries that have a prior."""
        log_jacobian = jnp.where(self.has_prior, self.bounds.log_slopes(position), 0)
        return self.log_prior(self.constrain(position)) + jnp.sum(log_jacobian)

    def log_prior(self, values: Numbers) -> Array | float:
        """The priors' log-density in natural units. It is not renormalised where bounds cut a prior."""
        total = 0.0
        for parameter in self.parameters:
            prior = parameter.prior
            if prior is None:
                continue
            value = parameter.slot.take(values)
            if prior.event_shape:
                total = total + jnp.sum(prior.log_prob(value))
            else:
                total = total + jnp.sum(jnp.where(parameter.slot.index >= 0, prior.log_prob(value), 0))
        return total


def is_slot(node: object) -> TypeGuard[Slot]:
    return isinstance(node, Slot)


def slots(template: PyTree) -> list[Slot]:
    return list(filter(is_slot, jax.tree.leaves(template, is_leaf=is_slot)))


def entries_of(template: PyTree) -> Int[np.ndarray, " used"]:
    """The entries of the vector on which a template depends."""
    index = np.concatenate([np.empty(0, int), *(np.ravel(slot.index) for slot in slots(template))])
    return np.unique(index[index >= 0])


def substitute(template: PyTree, values: Numbers) -> PyTree:
    """The tree with `values` in place of its `Free`s, and every `Derived` worked out."""
    return resolve(jax.tree.map(lambda n: n.take(values) if is_slot(n) else n, template, is_leaf=is_slot))


def _check_alike(name: str, found: list[Place]) -> None:
    def description(free: Free) -> dict[str, list]:
        shape = free.value.shape
        ends = {end: [np.broadcast_to(getattr(free, end), shape)] for end in ("value", "lower", "upper")}
        prior = [type(free.prior).__name__, *jax.tree.leaves(free.prior)]
        return ends | {"fixed": [free.fixed], "prior": prior}

    first = description(found[0].free)
    for place in found[1:]:
        for argument, other in description(place.free).items():
            if len(other) != len(first[argument]) or not all(map(np.array_equal, first[argument], other)):
                here, there = (".".join(each.path) for each in (found[0], place))
                raise InputError(
                    f'the parameter "{name}" has one {argument} at {here} and another at {there}; '
                    "make them the same, or give them different names"
                )


def _limits(name: str, free: Free) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the flattened entries, within the support of the prior."""
    lower = np.asarray(free.lower, float)
    upper = np.asarray(free.upper, float)
    shape = free.value.shape
    prior = free.prior
    if prior is not None:
        own = (*prior.batch_shape, *prior.event_shape)
        broadcasts = all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
        if len(own) > len(shape) or not broadcasts:
            raise InputError(f"the prior of {name} has shape {own}, but the value has shape {shape}")
        support = getattr(prior.support, "base_constraint", prior.support)
        if support.is_discrete or support.event_dim:
            raise InputError(
                f"the prior of {name} must be continuous, with an interval as the support of each entry; "
                f"got {type(prior).__name__}"
            )
        lower = np.maximum(lower, np.asarray(getattr(support, "lower_bound", -np.inf), float))
        upper = np.minimum(upper, np.asarray(getattr(support, "upper_bound", np.inf), float))
    return np.broadcast_to(lower, shape).ravel(), np.broadcast_to(upper, shape).ravel()


class _Entry(NamedTuple):
    value: float
    lower: float
    upper: float
    has_prior: bool


def _add_entries(
    entries: dict[str, _Entry], parameter: Titled, hold: Collection[str], ceiling: float
) -> Slot:
    """Append the free entries of a parameter to the vector, and say where they are."""
    free = parameter.places[0].free
    start = np.asarray(free.value)
    index = np.full(start.size, -1)
    lows, highs = _limits(parameter.title, free)
    highs = np.minimum(highs, ceiling)
    rows = zip(parameter.entries, start.ravel(), lows, highs, strict=True)
    for position, (name, value, low, high) in enumerate(rows):
        if free.fixed[position] or name in hold:
            continue
        if not (low <= value <= high and low < high):
            raise InputError(f"{name} starts at {value:g}, but its prior allows only {low:g} to {high:g}")
        index[position] = len(entries)
        entries[name] = _Entry(value, low, high, has_prior=free.prior is not None)
    return Slot(start, index.reshape(start.shape))


def collect(
    tree: PyTree,
    found: Iterable[Place] | None = None,
    hold: Collection[str] = (),
    ceilings: Collection[tuple[Free, float]] = (),
) -> tuple[ParameterSpace, PyTree]:
    """The space of the `Free`s in `tree`, and `tree` as a template for `substitute`.

    Args:
        found: the places of all those `Free`s, which name them. By default `places(tree)`.
        hold: the names of further entries to hold fixed.
        ceilings: further upper bounds on some of the `Free`s.
    """
    if is_traced(tree):
        raise InputError("the Free parameters must be concrete; call this outside jax.jit, grad and vmap")
    parameters: dict[Hashable, Parameter] = {}
    entries: dict[str, _Entry] = {}
    for key, parameter in titled(places(tree) if found is None else found).items():
        _check_alike(parameter.title, parameter.places)
        ceiling = min((top for each, top in ceilings if identity_of(each) == key), default=np.inf)
        slot = _add_entries(entries, parameter, hold, ceiling)
        parameters[key] = Parameter(parameter.name, slot, parameter.places[0].free.prior)

    values, lower, upper, priors = np.array(list(entries.values()), float).reshape(-1, 4).T
    bounds = Bounds(lower, upper, scale=np.where(values == 0, 1, np.abs(values)))
    space = ParameterSpace(
        names=tuple(entries),
        parameters=tuple(parameters.values()),
        bounds=bounds,
        initial=bounds.just_inside(values),
        has_prior=priors > 0,
    )

    def is_free(node: object) -> bool:
        return isinstance(node, Free)

    template = jax.tree.map(
        lambda n: parameters[identity_of(n)].slot if is_free(n) else n, tree, is_leaf=is_free
    )
    return space, template
