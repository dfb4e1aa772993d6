"""Differential susceptibility and differential infectivity."""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from ..arrays import NON_NEGATIVE, POSITIVE, SUMS_TO_ONE, enforce
from ..errors import InputError
from ..profiles.rates import Rate
from .base import AbstractModel
from .flows.base import AbstractFlow
from .flows.given_rate import Birth, Death, Transition
from .flows.infection import Infection
from .labels import as_labels
from .seir import movement_field, movement_flows


class DSDI(AbstractModel):
    """n susceptible groups, m infective groups and one recovered group (Yang, Li and Martcheva).

        S_k' = μ (p_k N − S_k) − f_k,       f_k = α_k S_k Σ_j ∫β_j(a) i_j / N
        D i_j = −(μ + v_j(a)) i_j,          i_j(t, 0) = Σ_k q_kj f_k
        R' = Σ_j ∫v_j i_j − μ R

    The flows are infection and birth (n columns), recovery (m columns), susceptible_death,
    infective_death and recovered_death.

    Args:
        population: N, people, one number.
        birth_share: p, of shape (n,), summing to 1.
        susceptibility: α, a number or of shape (n,).
        allocation: q, of shape (n, m), with rows that sum to 1.
        infectivity: β, per unit of time: a number, one per infective group, or profiles of the age
            of infection.
        recovery: v, likewise.
        mortality: μ, one number; births replace the deaths.
        groups, infective_groups: the labels of S and of I.
        movement: the rates of a `Move` between the susceptible groups. It adds the flow moving.
        forcing, importation: see `AbstractModel`.
    """

    population: Any
    birth_share: Any
    susceptibility: Rate
    allocation: Any
    infectivity: Rate
    recovery: Rate
    mortality: Any = 0.0
    infective_groups: Any = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda given: as_labels(given, "infective_groups")
    )
    movement: Rate | None = movement_field()
    _rules: ClassVar = {
        "population": POSITIVE,
        "mortality": NON_NEGATIVE,
        "birth_share": NON_NEGATIVE,
        "allocation": NON_NEGATIVE,
    }

    def compartment_groups(self) -> dict[str, tuple[str, ...]]:
        n, m = self.allocation.shape
        return {
            "S": self.groups or tuple(map(str, range(n))),
            "I": self.infective_groups or tuple(map(str, range(m))),
            "R": ("all",),
        }

    def default_population(self) -> Float[Array, " group"]:
        return self.population * self.birth_share.reshape(-1)

    def flows(self) -> dict[str, AbstractFlow]:
        if self.allocation.ndim != 2 or self.allocation.shape[0] != self.birth_share.size:
            raise InputError(
                f"allocation has shape {self.allocation.shape}, but needs a row for each of the "
                f"{self.birth_share.size} entries of birth_share and a column for each infective group"
            )
        for name in ("population", "mortality"):
            if getattr(self, name).ndim:
                raise InputError(f"{name} of DSDI is one number, got {getattr(self, name)}")
        enforce([("birth_share", self.birth_share.reshape(-1), SUMS_TO_ONE)])
        return {
            "infection": Infection(
                "S",
                "I",
                by="I",
                transmission=1 / self.population,
                susceptibility=self.susceptibility,
                infectivity=self.infectivity,
                allocation=self.allocation,
            ),
            "recovery": Transition("I", "R", self.recovery),
            "birth": Birth("S", self.mortality * self.default_population()),
            "susceptible_death": Death("S", self.mortality),
            "infective_death": Death("I", self.mortality),
            "recovered_death": Death("R", self.mortality),
        } | movement_flows(self, ("S",))
