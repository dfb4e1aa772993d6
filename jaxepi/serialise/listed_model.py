"""A model whose flows are data, as a study file lists them. Each of its parameters is a field.

An expression says how to build a value from the fields. It is a tuple, so that it can be static:
    ("field", name)                      ("list", expressions)
    ("plain", a text, flag or number)    ("mapping", pairs of a key and an expression)
    ("call", one of `CALLABLE`, pairs of an argument and an expression)
"""

import functools
import keyword
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx

from ..errors import InputError
from ..models.base import AbstractModel
from ..models.contacts import AbstractContacts
from ..models.flows.base import AbstractFlow
from ..parameters import as_value
from ..profiles.rates import as_rate
from .registry import FLOWS, PARTS, PROFILES

Expression = tuple[Any, ...]


def _combined(join: Callable[[Any, Any], Any], parts: object, name: str) -> object:
    if not isinstance(parts, list) or len(parts) < 2:
        raise InputError(f"{name} must be a list of two or more, got {parts!r:.80}")
    operands = [each if isinstance(each, AbstractContacts) else as_rate(each, name) for each in parts]
    return functools.reduce(join, operands)


def _sum(terms: object) -> object:
    return _combined(operator.add, terms, "the terms of Sum")


def _product(factors: object) -> object:
    return _combined(operator.mul, factors, "the factors of Product")


def _complement(of: object) -> object:
    return 1 - as_value(of, "the share of a Complement")


ARITHMETIC = {"Sum": _sum, "Product": _product, "Complement": _complement}
CALLABLE = (
    FLOWS | PROFILES | ARITHMETIC | {name: PARTS[name] for name in ("OverTime", "Contacts", "Saturating")}
)


class Listing(NamedTuple):
    flows: tuple[tuple[str, Expression], ...]
    compartment_groups: tuple[tuple[str, tuple[str, ...]], ...] = ()


class AbstractListedModel(AbstractModel):
    _listing: Listing = eqx.field(static=True, kw_only=True, repr=False, metadata={"unstored": True})

    def flows(self) -> dict[str, AbstractFlow]:
        return {name: evaluated(expression, vars(self)) for name, expression in self._listing.flows}

    def compartment_groups(self) -> dict[str, tuple[str, ...]]:
        return dict(self._listing.compartment_groups)


def listing_of(model: AbstractListedModel) -> Listing:
    return model._listing


def evaluated(expression: Expression, fields: Mapping[str, object]) -> Any:
    match expression:
        case "field", name:
            return fields[name]
        case "plain", value:
            return value
        case "list", entries:
            return [evaluated(each, fields) for each in entries]
        case "mapping", pairs:
            return {key: evaluated(each, fields) for key, each in pairs}
        case "call", kind, pairs:
            return CALLABLE[kind](**evaluated(("mapping", pairs), fields))
    raise ValueError(f"{expression!r:.80} is no expression")


def may_name_a_field(name: str) -> bool:
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and name[0] != "_"
    return plain and name != "self" and not hasattr(AbstractListedModel, name)


@functools.cache
def _class_with(names: Sequence[str]) -> Callable[..., AbstractListedModel]:
    for name in names:
        if not may_name_a_field(name):
            raise InputError(f'"{name:.80}" cannot name a parameter')
    namespace = {"__annotations__": dict.fromkeys(names, Any), "__module__": __name__}
    metaclass: Any = type(AbstractListedModel)
    return metaclass("Flows", (AbstractListedModel,), namespace)


def listed_model(listing: Listing, fields: Mapping[str, object]) -> AbstractListedModel:
    """`fields` may hold those of every model too, such as `groups`."""
    own = tuple(name for name in fields if name not in ("groups", "forcing", "importation"))
    return _class_with(own)(**fields, _listing=listing)
