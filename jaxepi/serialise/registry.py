"""The public names by which study files and saved results say what to build.

Files outlive the code that wrote them: a name here may move to another module, but never goes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from ..analysis.equilibrium import AtEquilibrium
from ..data.table import Table
from ..errors import InputError
from ..evidence.cohort import Cohort
from ..evidence.noise.binomial import Binomial
from ..evidence.noise.gaussian import Gaussian
from ..evidence.noise.negative_binomial import NegativeBinomial
from ..evidence.noise.poisson import Poisson
from ..evidence.observations import Counts, Observed, Prevalence
from ..evidence.surveillance import Surveillance
from ..models.amounts import ByAge, Fraction, OverSpace
from ..models.contacts import Contacts, ScaledContacts, SummedContacts
from ..models.delayed import DelayedSEIR
from ..models.diffusive import DiffusiveSEIR
from ..models.domain import Box
from ..models.dsdi import DSDI
from ..models.flows.campaign import Pulse, Transfer
from ..models.flows.given_rate import Birth, Death, Transition
from ..models.flows.infection import Infection
from ..models.flows.movement import Ageing, Move
from ..models.initial import Initial
from ..models.reciprocal import Reciprocal
from ..models.responses import Saturating
from ..models.seir import SEIR
from ..models.sveir import SVEIR
from ..parameters import Derived, Free
from ..profiles.base import Product, Scaled, Sum
from ..profiles.function import Function
from ..profiles.rates import OverAgeAndTime, OverTime, Partial
from ..profiles.shapes import Decay, Hump, Piecewise, Seasonal
from ..profiles.spline import Spline
from ..profiles.tabulated import Tabulated
from ..profiles.waiting import Gamma, LogNormal, Weibull
from ..solver.resolution import Resolution


def _named(*entries: Callable[..., Any]) -> dict[str, Any]:
    return {entry.__name__: entry for entry in entries}


def along_age(age: Array, profile: Callable[[Array], Array]) -> Array:
    """The `fn` of a `ByAge` that is given by a profile."""
    return profile(age)


def along_sides(position: Array, *profiles: Callable[[Array], Array]) -> Array | int:
    """The `fn` of an `OverSpace` that is the product of a profile along each side."""
    if len(profiles) != position.size:
        raise InputError(
            f"OverSpace has {len(profiles)} profiles, but needs one for each of {position.size} sides"
        )
    return math.prod(profile(x) for profile, x in zip(profiles, position.reshape(-1), strict=True))


MODELS = _named(SEIR, SVEIR, DelayedSEIR, DSDI, DiffusiveSEIR)
FLOWS = _named(Infection, Transition, Birth, Death, Move, Ageing, Transfer, Pulse)
PROFILES = _named(Gamma, Weibull, LogNormal, Piecewise, Spline, Hump, Decay, Seasonal, Partial)
PARTS = _named(Free, Reciprocal, OverTime, Contacts, Saturating, Box, Fraction, ByAge, OverSpace)
STARTS = _named(Initial, AtEquilibrium)
NOISES = _named(Poisson, NegativeBinomial, Binomial, Gaussian)
OBSERVATIONS = _named(Counts, Prevalence)
CLASSES = MODELS | PROFILES | PARTS | STARTS | NOISES | OBSERVATIONS
CLASSES |= _named(Surveillance, Observed, Cohort, Derived, Function, Resolution, Table)
CLASSES |= _named(Scaled, Sum, Product, OverAgeAndTime, Tabulated, ScaledContacts, SummedContacts)
FUNCTIONS = _named(along_age, along_sides) | {
    name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "pow", "neg")
}
