"""SEIR with latency age and relapse age."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array

from ..profiles.rates import Rate, age_part
from .base import AbstractModel
from .flows.base import AbstractFlow
from .flows.given_rate import Birth, Death, Transition, ageless_mortality
from .flows.infection import Infection, Response
from .flows.movement import Move


def movement_field() -> Any:
    """Results that were saved without it have none, and a subclass may use the name for its own ends."""
    return eqx.field(default=None, kw_only=True, metadata={"optional": True})


def movement_flows(model: AbstractModel, compartments: tuple[str, ...]) -> dict[str, AbstractFlow]:
    """The flow "moving", if a built-in system was given `movement`."""
    field = next(each for each in dataclasses.fields(model) if each.name == "movement")
    rates = getattr(model, field.name) if field.metadata.get("optional") else None
    return {} if rates is None else {"moving": Move(compartments, rates)}


class AbstractSEIR(AbstractModel):
    """The parameters that `SEIR` shares with the systems that extend it."""

    transmission: Any
    progression: Rate
    recovery: Rate
    relapse: Rate = 0.0
    recruitment: Rate = 0.0
    mortality: Rate = 0.0
    latent_mortality: Rate = 0.0
    disease_mortality: Rate = 0.0
    movement: Rate | None = movement_field()


def seir_flows(
    model: AbstractSEIR,
    *,
    delay: Array | None = None,
    susceptible_response: Response | None = None,
    infectious_response: Response | None = None,
) -> dict[str, AbstractFlow]:
    """The flows that `SEIR` shares with the systems that extend it. The keywords go to the infection."""
    for name in ("latent_mortality", "disease_mortality", "recovered_mortality"):
        if age_part(getattr(model, name, None)) is not None:
            raise ageless_mortality(name)
    return {
        "infection": Infection(
            "S",
            "E",
            by="I",
            transmission=model.transmission,
            delay=delay,
            susceptible_response=susceptible_response,
            infectious_response=infectious_response,
        ),
        "onset": Transition("E", "I", model.progression),
        "recovery": Transition("I", "R", model.recovery),
        "relapse": Transition("R", "I", model.relapse),
        "birth": Birth("S", model.recruitment),
        "death": Death(("S", "E", "I", "R"), model.mortality),
        "latent_death": Death("E", model.latent_mortality),
        "disease_death": Death("I", model.disease_mortality),
    } | movement_flows(model, ("S", "E", "I", "R"))


class SEIR(AbstractSEIR):
    """Susceptible, latent, infectious and recovered people in any number of groups, with relapse.

    With `D = ∂t + ∂a` (Wang, Guo and Kuniya 2017):

        S_i' = Λ_i − μ_i S_i − f_i,             f_i = S_i Σ_j β_ij I_j
        D e_i = −(σ_i(a) + μ_i + δ1_i) e_i,     e_i(t, 0) = f_i
        I_i' = ∫σ_i e_i + ∫γ_i r_i − (κ_i + μ_i + δ2_i) I_i
        D r_i = −(γ_i(a) + μ_i) r_i,            r_i(t, 0) = κ_i I_i

    The flows are infection, onset, recovery, relapse, birth, death, latent_death and disease_death.
    Each rate is per person and unit of time: a number, one per group, a profile of age, one profile
    per group, or `OverTime`.

    Args:
        transmission: β, per person and unit of time, of shape (infected group, infecting group), or
            `Contacts`.
        progression: σ, from latent to infectious.
        recovery: κ.
        relapse: γ, from recovered to infectious.
        recruitment: Λ, people per unit of time.
        mortality: μ, in every compartment. No mortality is a profile of age.
        latent_mortality, disease_mortality: δ1 and δ2, beside μ in E and in I.
        movement: the rates of a `Move` between the groups, in every compartment. It adds the flow moving.
        groups, forcing, importation: see `AbstractModel`.
    """

    def flows(self) -> dict[str, AbstractFlow]:
        return seir_flows(self)
