"""What a model says that its author is unlikely to mean. Every public function that takes a model asks."""

import itertools
from typing import NoReturn

import jax
import numpy as np

from ..arrays import is_traced
from ..calls import warn
from ..errors import InputError
from ..modules import changed
from ..parameters import has_parameters
from ..profiles.inner import calls_of
from .base import NEUTRAL, AbstractModel
from .network import Network, network_of
from .roles import living_populations

_CURES = {
    "forcing": "it multiplies only an Infection. Write the infection as one, or use self.forcing in the Flow",
    "importation": "it adds only to an Infection. Write the infection as one, or add a Transition",
}


class _Touched(Exception):
    pass


class Unread:
    """Stands in for a parameter, to see whether anything reads it: whatever is done with it fails."""

    def _fail(self, *arguments: object) -> NoReturn:
        raise _Touched

    __bool__ = __eq__ = __ne__ = _fail
    __hash__ = object.__hash__


def is_read(model: AbstractModel) -> bool:
    """Whether anything reads the `Unread` that this resolved model holds."""
    try:
        network = Network(model)
        model.default_population()
        for name in network.functions():
            calls_of(network.of_time(name))
        for flow in network.infections().values():
            for response, of in (
                (flow.susceptible_response, flow.source),
                (flow.infectious_response, flow.by[0]),
            ):
                if response is not None:
                    jax.eval_shape(lambda people, fn=response: fn(people), np.ones(network.columns(of)))
    except Exception:
        return True
    return False


def refuse_if_unread(network: Network, name: str) -> None:
    """For "forcing" or "importation"."""
    if not network.infections() and not is_read(changed(network.model, **{name: Unread()})):
        raise InputError(f"nothing in {network.title} reads {name}: {_CURES[name]}")


def _is_set(value: object, neutral: float) -> bool:
    """Whether a field is known to differ from its default."""
    if not isinstance(value, jax.Array):
        return True
    return not is_traced(value) and bool(np.any(np.asarray(value) != neutral))


def check_with_parameters(model: AbstractModel) -> Network:
    """`check_meaning` for a model whose `Free`s will vary. It gives the `network_of` the model."""
    network = network_of(model)
    for name in _CURES:
        if has_parameters(getattr(model, name)):
            refuse_if_unread(network, name)
    check_meaning(network)
    return network


def check_meaning(network: Network, *, importing: bool = True) -> None:
    """Refuse an argument that nothing reads, and warn of likely slips. Importation counts if `importing`."""
    for name, neutral in NEUTRAL.items():
        if _is_set(getattr(network.model, name), neutral):
            refuse_if_unread(network, name)
    apart = living_populations(network)
    _warn_if_pooled(network, apart)
    if importing and _is_set(network.model.importation, NEUTRAL["importation"]):
        _warn_if_imported_twice(network, apart)


def _warn_if_pooled(network: Network, apart: list[tuple[str, ...]]) -> None:
    pooling = [name for name, flow in network.infections().items() if flow.frequency_dependent]
    if pooling and len(apart) > 1:
        warn(
            f"frequency_dependent=True divides {' and '.join(pooling)} by everybody in the model, which "
            f"pools {' with '.join(', '.join(each) for each in apart)}, though nobody moves between those. "
            "To divide by one population, name its compartments in per= instead"
        )


def _warn_if_imported_twice(network: Network, apart: list[tuple[str, ...]]) -> None:
    for (first, one), (second, other) in itertools.combinations(network.infections().items(), 2):
        together = any(one.source in each and other.source in each for each in apart)
        if together and one.source != other.source:
            continue
        whom = f"{one.source} gets it twice" if together else f"both {one.source} and {other.source} get it"
        warn(
            f"importation is added to every Infection, so by {first} and {second} {whom}. To import by "
            f'one route, leave it out and add Transition("{one.source}", "{one.target}", rate)'
        )
        return
