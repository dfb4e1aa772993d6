"""A table of counts as a rate."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arrays import FINITE, INCREASING, NON_NEGATIVE, Check, as_float, numbers_for
from ..errors import BadValue, InputError, unknown
from ..modules import changed
from .base import AbstractProfile

if TYPE_CHECKING:
    from ..data.table import Table

Tree = TypeVar("Tree")


class Tabulated(AbstractProfile):
    """`counts` spread evenly between their `edges`, and nothing before or after them.

    `groups` label the first axis of `counts`, until `in_groups` has put it in a model's order.
    """

    edges: Any
    counts: Any
    groups: tuple[str, ...] | None = eqx.field(static=True, default=None)
    rules: ClassVar = {"edges": FINITE, "counts": NON_NEGATIVE}
    list_arguments: ClassVar = ("edges", "counts")
    dated_arguments: ClassVar = ("edges",)
    stackable: ClassVar = False

    def checks(self, title: str) -> Iterator[Check]:
        yield from super().checks(title)
        if self.edges.shape != (self.counts.shape[-1] + 1,):
            raise InputError(f"{title} needs one edge more than its {self.counts.shape[-1]} counts")
        yield f"{title}.edges", self.edges, INCREASING

    def in_groups(self, groups: tuple[str, ...], name: str) -> "Tabulated":
        """With a row for each of `groups`. One without a column gets nothing."""
        if self.groups in (None, groups):
            return self
        own = self.groups or ()
        for label in own:
            if label not in groups:
                raise InputError(f"the table of {name}: {unknown('group', label, groups, 'the model')}")
        xp = numbers_for(self.counts)
        padded = xp.pad(xp.asarray(self.counts), ((0, 1), (0, 0)))
        rows = np.array([own.index(group) if group in own else len(own) for group in groups])
        return changed(self, counts=as_float(padded[rows], name), groups=groups)

    def _at(self, table: Array, index: Array) -> Array:
        return table[(*jnp.indices(table.shape[:-1], sparse=True), index)]

    def _row(self, age: Array) -> Array:
        return jnp.clip(jnp.searchsorted(self.edges, age, side="right") - 1, 0, len(self.edges) - 2)

    def evaluate(self, age: Array) -> Array:
        rates = self._at(self.counts / jnp.diff(self.edges), self._row(age))
        return jnp.where((self.edges[0] <= age) & (age < self.edges[-1]), rates, 0)

    def integrate(self, age: Array) -> Array:
        def since_first(age: Array) -> Array:
            row = self._row(age)
            share = jnp.clip((age - self.edges[row]) / jnp.diff(self.edges)[row], 0, 1)
            return self._at(jnp.cumsum(self.counts, -1), row) - (1 - share) * self._at(self.counts, row)

        return since_first(age) - since_first(jnp.zeros_like(age))

    def break_points(self) -> list[Array]:
        return [self.edges]


def is_table(value: object) -> TypeGuard["Table"]:
    """Without importing pandas, which whoever has a table has done."""
    module = sys.modules.get("jaxepi.data.table")
    return module is not None and isinstance(value, module.Table)


def refuse_dated(value: object, name: str) -> None:
    """The rows of a Series or a DataFrame are groups, which dates are not."""
    if type(getattr(value, "index", None)).__name__ in ("DatetimeIndex", "PeriodIndex"):
        raise BadValue(
            name, value, "is indexed by dates; make it a table with read_counts(...), or a Piecewise"
        )


def tabulated(table: "Table", name: str) -> Tabulated:
    """The rate at which a table's counts happen. Between its rows it is 0."""
    if np.any(table.start == table.end):
        raise InputError(
            f"the table of {name} holds values at instants, but a rate needs counts in intervals"
        )
    inexact = ~(table.lower == table.upper)
    if inexact.any():
        row, column = np.argwhere(inexact)[0]
        fault = 'missing; if blanks mean none, read it with gaps="zero"'
        if not np.isnan(table.lower[row, column]):
            fault = 'known only as a range; choose an end with read_counts(table.to_pandas("lower"))'
        when = str(table.start[row]).removesuffix("T00:00:00")
        raise InputError(f"in the table of {name}, the count at {when} is {fault}")
    edges = np.union1d(table.start, table.end)
    counts = np.zeros((table.lower.shape[1], len(edges) - 1))
    counts[:, np.searchsorted(edges, table.start)] = table.lower.T
    return Tabulated(edges, counts[0] if table.groups is None else counts, table.groups)


def _is_tabulated(node: object) -> bool:
    return isinstance(node, Tabulated)


def tables_in(tree: PyTree) -> list[Tabulated]:
    return list(filter(_is_tabulated, jax.tree.leaves(tree, _is_tabulated)))


def tables_in_groups(tree: Tree, groups: tuple[str, ...], name: str) -> Tree:
    """`tree` with the rows of its tables in the order of `groups`."""
    if all(table.groups in (None, groups) for table in tables_in(tree)):
        return tree
    return jax.tree.map(
        lambda node: node.in_groups(groups, name) if _is_tabulated(node) else node,
        tree,
        is_leaf=_is_tabulated,
    )
