"""SEIR with a vaccine that wanes and leaks."""

from typing import Any, ClassVar

import equinox as eqx

from ..arrays import PROBABILITY
from ..errors import InputError
from ..profiles.rates import Rate, in_time, rate_shape
from .flows.base import AbstractFlow
from .flows.given_rate import Birth, Death, Transition
from .flows.infection import Infection
from .seir import AbstractSEIR, movement_flows, seir_flows


class SVEIR(AbstractSEIR):
    """`SEIR` with vaccinated people V, whose protection depends on the time since vaccination.

    With `λ_i = Σ_j β_ij I_j` (Wang, Dong and Sun 2017, for any number of groups):

        S_i' = (1 − p_i) Λ_i − (μ_i + λ_i + ν_i) S_i + ∫α_i v_i
        D v_i = −(μ_i + α_i(a) + ℓ_i(a) λ_i) v_i,     v_i(t, 0) = p_i Λ_i + ν_i S_i
        e_i(t, 0) = λ_i (S_i + ∫ℓ_i v_i)

    It adds the flows breakthrough, waning, vaccination and vaccinated_birth; birth counts the
    unvaccinated. The other arguments are those of `SEIR`.

    Args:
        coverage: p, the share vaccinated at birth: a number or one per group.
        waning: α, a rate from V to S.
        leak: ℓ, susceptibility relative to S: a number, one per group, or a profile of age.
        vaccination: ν, a rate from S to V, for campaigns.
    """

    coverage: Any = eqx.field(default=0.0, kw_only=True)
    waning: Rate = eqx.field(default=0.0, kw_only=True)
    leak: Rate = eqx.field(default=0.0, kw_only=True)
    vaccination: Rate = eqx.field(default=0.0, kw_only=True)
    _rules: ClassVar = {"coverage": PROBABILITY}
    _per_group: ClassVar = {"coverage": "S", "recruitment": "S"}

    def flows(self) -> dict[str, AbstractFlow]:
        births = in_time(self.recruitment)
        if len({self.coverage.shape, rate_shape(births)} - {()}) > 1:
            raise InputError(
                f"coverage has shape {self.coverage.shape}, but recruitment has shape {rate_shape(births)}"
            )

        return (
            seir_flows(self)
            | {
                "breakthrough": Infection(
                    "V", "E", by="I", transmission=self.transmission, susceptibility=self.leak
                ),
                "waning": Transition("V", "S", self.waning),
                "vaccination": Transition("S", "V", self.vaccination),
                "birth": Birth("S", births * (1 - self.coverage)),
                "vaccinated_birth": Birth("V", births * self.coverage),
                "death": Death(("S", "V", "E", "I", "R"), self.mortality),
            }
            | movement_flows(self, ("S", "V", "E", "I", "R"))
        )
