"""The strongly connected components of who infects whom."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arrays import as_float, is_traced
from ..calls import one_call
from ..compiling import lazy_jit
from ..data.kinds import DateLike, TimeUnit
from ..errors import InputError
from ..models.base import AbstractModel
from ..models.network import Network
from ..models.roles import Roles
from ..text import table_html, table_lines
from .inputs import AnalysisInputs, Population, When, refuse
from .perron import component_roots
from .reproduction import invasion, threshold_inputs
from .sojourn import endless, is_endless

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_LISTED = 7  # groups in a row of the table
_LISTED_OF_MANY = 5


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Components:
    """What `components` returns. The components are in the order of their first groups.

    Attributes:
        members: the labels of the groups in each component.
        r0: each one's own R0, of shape (component,).
        infected: whether it stays infected: its R0 exceeds 1, or infection is imported into it or comes
            from a component that stays infected. Of shape (component,).
        links: the next-generation matrix as a DataFrame, with the infected group in the rows.
    """

    members: tuple[tuple[str, ...], ...]
    r0: np.ndarray
    infected: np.ndarray
    links: "pd.DataFrame"

    def __len__(self) -> int:
        return len(self.members)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each component: its groups, its R0 and whether it stays infected."""
        import pandas as pd

        columns = {
            "groups": [", ".join(each) for each in self.members],
            "r0": self.r0,
            "infected": self.infected,
        }
        return pd.DataFrame(columns).rename_axis("component")

    def plot(self) -> "Figure":
        """A box for each component, with arrows to those that it infects."""
        from ..plots.graph import components

        return components(self.links, self.members, r0=self.r0, infected=self.infected)

    def _summary(self) -> tuple[str, list[str], list[list[str | float]]]:
        rows = [
            [_abridged(groups), r0, "yes" if infected else "no"]
            for groups, r0, infected in zip(self.members, self.r0, self.infected, strict=True)
        ]
        noun = "components" if len(self) > 1 else "component"
        return f"{len(self)} strongly connected {noun}", ["groups", "R0", "stays infected"], rows

    def __repr__(self) -> str:
        title, header, rows = self._summary()
        return "\n".join([title, *table_lines(header, rows, digits=5)])

    def _repr_html_(self) -> str:
        return table_html(*self._summary(), digits=5)


def _abridged(groups: tuple[str, ...]) -> str:
    if len(groups) > _MOST_LISTED:
        groups = (*groups[:_LISTED_OF_MANY], f"and {len(groups) - _LISTED_OF_MANY} more")
    return ", ".join(groups)


@one_call
def components(
    model: AbstractModel,
    population: Population | None = None,
    at: When | None = None,
    *,
    origin: DateLike | None = None,
    time_unit: TimeUnit | None = None,
) -> Components:
    """The sets of groups that all infect each other, each with its own R0. The largest is the model's.

    It needs values that are not traced. The arguments are those of `r0`.
    """
    import pandas as pd

    inputs = threshold_inputs(model, population, at, origin, time_unit)
    (_, matrix), problems = invasion(inputs)
    if is_traced(matrix):
        raise InputError("components needs values that are not traced; call it outside jit, grad and vmap")
    refuse(problems, model)
    network = Network(inputs.model)
    own, paths, indices = strong_components(np.minimum(np.asarray(matrix), endless()))
    seeded = own > 1
    if not isinstance(network.importation, Array) or np.any(np.asarray(network.importation)):
        seeded = seeded | np.asarray(_imported(inputs))
    labels = _case_labels(network, inputs.roles)
    firsts = [each[0] for each in indices]
    return Components(
        members=tuple(tuple(labels[index] for index in each) for each in indices),
        r0=np.where(is_endless(own), np.inf, own)[firsts],
        infected=np.any(paths[firsts] & seeded, 1),
        links=pd.DataFrame(
            np.asarray(matrix), pd.Index(labels, name="infected"), pd.Index(labels, name="infecting")
        ),
    )


_component_roots = lazy_jit(component_roots)


def strong_components(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The Perron root at each index, whether the column leads to the row, and each component's indices."""
    own, paths = map(np.asarray, _component_roots(as_float(matrix, "matrix")))
    first = np.argmax(paths & paths.T, 1)
    return own, paths, [np.flatnonzero(first == index) for index in np.unique(first)]


def _case_labels(network: Network, roles: Roles) -> list[str]:
    if len(roles.entries) == 1:
        return list(network.labels[roles.entries[0]])
    return [
        f"{c}[{group}]" if network.columns(c) > 1 else c for c in roles.entries for group in network.labels[c]
    ]


@lazy_jit
def _imported(inputs: AnalysisInputs) -> Array:
    kinetics, (state, _) = inputs.disease_free()
    moment = kinetics.moment(state)
    arriving = {c: jnp.zeros(kinetics.network.columns(c)) for c in inputs.roles.entries}
    for name, flow in kinetics.network.infections().items():
        if flow.target in arriving:
            arriving[flow.target] += kinetics.arriving(
                name, flow.imported(moment) * flow.responding(name, moment)
            )
    return jnp.concatenate(list(arriving.values())) > 0
