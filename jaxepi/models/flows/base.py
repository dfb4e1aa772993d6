"""What a flow tells the solver and the analysis, and what it may ask of them.

The members of `AbstractFlow` are not public. A new kind of flow that is a function of time and of the people
in each compartment needs only `AbstractFunctionFlow`, in `function.py`.
"""

import abc
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...arrays import Check
from ...display import AbstractWritten
from ...errors import InputError
from ...profiles.clock import Clock, on_clock
from ...profiles.rates import ResolvedRate

# A flow's name, and what a profile of age is to it: "rate", "susceptibility" or "infectivity".
Role = tuple[str, str]
PEOPLE: Role = ("", "people")  # the role of no profile: everybody counts 1


class Weight(NamedTuple):
    """A rate by which a flow weighs the people of a compartment. If it is a profile, it reads their age."""

    compartment: str
    part: str
    rate: ResolvedRate | None


class Argument(NamedTuple):
    """An argument of a flow, and the compartments over whose groups its axes run."""

    value: object
    axes: tuple[str, ...]


class Flux(NamedTuple):
    """A flow at one moment, in the groups of its source; or of its destination, if it has no source."""

    people: Float[Array, " group"]  # per unit of time
    per_person: Float[Array, " group"] | None = None  # before any weight by age; `None` without a source


class Structure(Protocol):
    """What a flow may know of the model around it."""

    title: str
    labels: dict[str, tuple[str, ...]]
    forcing: ResolvedRate
    importation: ResolvedRate

    def columns(self, compartment: str) -> int: ...

    def name_of(self, value: object, otherwise: str) -> str: ...

    def rate_checks(
        self, rate: ResolvedRate, otherwise: str, *shapes: tuple[int, ...]
    ) -> Iterator[Check]: ...

    def require_same_groups(self, name: str, first: str, second: str) -> None: ...


class Moment(abc.ABC):
    """A model at one time and place. The solver reads it off its grids, and the analysis off totals."""

    network: Structure

    @property
    @abc.abstractmethod
    def time(self) -> Array: ...

    @abc.abstractmethod
    def now(self, rate: ResolvedRate | None) -> Array:
        """A rate's present value, without any factor of age, which is in `people`. It is 1 for none."""

    @abc.abstractmethod
    def people(self, compartment: str, role: Role = PEOPLE) -> Float[Array, " group"]:
        """The people in a compartment, weighted by the profile of age with this role if there is one."""

    @abc.abstractmethod
    def delayed(self, name: str, present: Float[Array, " by"]) -> Float[Array, "*source by"]:
        """What the flow `name` sees, after its delay, of a quantity that is `present` now."""

    @abc.abstractmethod
    def constants(self, name: str) -> PyTree[Array]:
        """The `constants` of the flow `name`."""

    def product(self, matrix: Float[Array, "row column"], vector: Float[Array, " column"]) -> Array:
        """For a matrix that is made of `constants`, in whichever way suits how they are stored."""
        return jnp.matmul(matrix, vector, precision="highest")

    def everybody(self) -> Mapping[str, Float[Array, " group"]]:
        return {compartment: self.people(compartment) for compartment in self.network.labels}


class AbstractFlow(AbstractWritten):
    """People leave `sources`, and enter `destination` at age 0. Methods take the flow's `name`."""

    def __check_init__(self) -> None:
        for name in self.ends:
            if not isinstance(name, str):
                raise InputError(f"{type(self).__name__}: a compartment's name is a string, got {name!r}")

    @abc.abstractmethod
    def flux(self, name: str, moment: Moment, source: str | None) -> Flux:
        """The flow out of one of `sources`, or from outside."""

    @abc.abstractmethod
    def checks(self, name: str, network: Structure) -> Iterator[Check]:
        """Raise if a shape is wrong, and give the conditions on the values."""

    @property
    def sources(self) -> tuple[str, ...]:
        source = getattr(self, "source", None)
        if source is None:
            return ()
        return source if isinstance(source, tuple) else (source,)

    @property
    def destination(self) -> str | None:
        return getattr(self, "target", None)

    @property
    def ends(self) -> tuple[str, ...]:
        """The compartments that it joins. It is counted in the groups of the first."""
        return self.sources if self.destination is None else (*self.sources, self.destination)

    @property
    def hazard(self) -> ResolvedRate | None:
        """The rate per person, if that depends on nothing but age and time."""
        return None

    @property
    def inflow(self) -> ResolvedRate | None:
        """The people per unit of time from outside, if that depends on nothing but time."""
        return None

    @property
    def shares(self) -> Float[Array, "source destination"] | None:
        """How each group's people are shared among the destination's groups; `None` if they keep theirs."""
        return None

    @property
    def idle(self) -> bool:
        """Whether it is known to move nobody."""
        return False

    def weights(self) -> list[Weight]:
        """Those of the compartments whose people `flux` may count by age."""
        return []

    def reads_everybody(self) -> bool:
        """Whether `flux` asks for the people of compartments beside its sources and its `weights`."""
        return False

    def constants(self, network: Structure) -> PyTree[Array]:
        """Whatever `flux` needs that never changes, so that the solver works it out once."""
        return None

    def arguments(self) -> list[Argument]:
        """Those that run over groups, by whose labels the entries of parameters are named."""
        return []

    def with_clock(self, clock: Clock) -> Self:
        """The flow with its dates as times."""
        return on_clock(self, clock)

    def route(self) -> str:
        return f"{', '.join(self.sources)} → {self.destination or ''}".strip()

    def leaving_role(self, name: str) -> Role:
        """That of the profile of age, if it has one, by which it weighs those who leave."""
        return name, "susceptibility" if self.hazard is None else "rate"

    def weight(self, compartment: str, part: str) -> ResolvedRate | None:
        found = (each.rate for each in self.weights() if (each.compartment, each.part) == (compartment, part))
        return next(found, None)
