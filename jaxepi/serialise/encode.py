"""Models and evidence as plain data: public names and the arguments that build them.

A description is a number, text, an array, a list, or a dictionary with a `kind`. `Decoder` reads it.
What only the user's code can supply is described by its name.
"""

import datetime
import functools
import inspect
import sys
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ..analysis.equilibrium import Equilibrium, disease_free_state, equilibrium, steady_state_of
from ..errors import InputError, JaxepiWarning
from ..free.names import identity_of
from ..models.amounts import ByAge, ByLabel
from ..models.contacts import Contacts
from ..models.domain import Box
from ..models.initial import Initial
from ..models.network import clock_of_model
from ..models.reciprocal import Reciprocal
from ..modules import stored_fields
from ..parameters import Free, Stacked
from ..profiles.base import Constant
from ..profiles.clock import Clock, Dates, OnClock
from ..profiles.rates import PerGroup
from ..profiles.shapes import Seasonal
from ..solver.run import Run, run_record
from .listed_model import AbstractListedModel, listing_of
from .registry import CLASSES, FUNCTIONS

Description: TypeAlias = bool | int | float | str | np.ndarray | list[Any] | dict[str, Any] | None

_SAME_STATE = 1e-5  # the relative difference within which an equilibrium counts as found again


class _Call(NamedTuple):
    """A public name, and the arguments with which it gives an object again."""

    kind: str
    positional: list[object]
    arguments: dict[str, object]


def name_of(code: object) -> str:
    """What a user's class, function or other object is called in a saved result."""
    while isinstance(code, functools.partial):
        code = code.func
    return str(getattr(code, "__name__", type(code).__name__))


def numbered(name: str, taken: Collection[str]) -> str:
    """`name`, or `name#2` and so on if it is taken, as happens with lambdas."""
    unique = name
    number = 1
    while unique in taken:
        number += 1
        unique = f"{name}#{number}"
    return unique


class Encoder:
    """Describes objects. A parameter that several of them share stays one.

    Attributes:
        own: the user's classes and functions that were met, by name.
    """

    def __init__(self) -> None:
        self.own: dict[str, object] = {}
        self._parameters: dict[Hashable, int] = {}

    def __call__(self, value: object) -> Description:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, jax.Array | np.ndarray | np.generic) and np.asarray(value).dtype.kind != "O":
            return np.asarray(value)
        if isinstance(value, datetime.date):
            return np.asarray(np.datetime64(value.isoformat()[:19], "s"))
        if isinstance(value, datetime.timedelta):
            return {"kind": "timedelta", "seconds": value.total_seconds()}
        if isinstance(value, list):
            return [self(each) for each in value]
        if type(value) is tuple:
            return {"kind": "tuple", "items": self(list(value))}
        if isinstance(value, Mapping):
            return {"kind": "mapping", "keys": self(list(value)), "values": self(list(value.values()))}
        plain = _as_given(value)
        if plain is not value:
            return self(plain)
        return self._object(value)

    def _object(self, value: object) -> Description:
        name = type(value).__name__
        if isinstance(value, pd.Series):
            return {"kind": "labelled", "labels": self(list(value.index)), "values": self(value.to_numpy())}
        if isinstance(value, Run):
            model, start = run_record(value).problem.thaw()
            clock = _of_clock(run_record(value).clock)
            return self._call(
                "simulate", [model, start, value.times], {"resolution": value.resolution} | clock
            )
        if isinstance(value, AbstractListedModel):
            fields = {field.name: getattr(value, field.name) for field in stored_fields(value)}
            return {"kind": "Flows", "listing": self(tuple(listing_of(value))), "fields": self(fields)}
        call = _of_equilibrium(value) if isinstance(value, Equilibrium) else None
        if call is not None:
            return self._call(*call)
        if CLASSES.get(name) is type(value):
            return self._public(name, value)
        for known, function in FUNCTIONS.items():
            if function is value:
                return {"kind": "function", "name": known}
        arguments = _of_prior(value)
        if arguments is not None:
            return self._call("prior", [], arguments) | {"name": name}
        if isinstance(value, eqx.Module) and _is_plain_module(value):
            fields = {field.name: self(getattr(value, field.name)) for field in stored_fields(value)}
            return {"kind": "own class", "name": self._own(type(value)), "fields": fields}
        return {"kind": "own", "name": self._own(value)}

    def _public(self, name: str, value: object) -> Description:
        described = self._call(name, *_arguments(value))
        if isinstance(value, Free):
            described["parameter"] = self._parameters.setdefault(identity_of(value), len(self._parameters))
        if isinstance(value, Contacts):
            described["groups"] = self(value.groups)
        return described

    def _call(self, kind: str, positional: list[object], arguments: dict[str, object]) -> dict[str, Any]:
        described = {"kind": kind, "positional": self(positional)} if positional else {"kind": kind}
        return described | {"arguments": {key: self(each) for key, each in arguments.items()}}

    def _own(self, code: object) -> str:
        known = (name for name, each in self.own.items() if each is code)
        name = next(known, None) or numbered(name_of(code), self.own)
        self.own[name] = code
        return name


def _as_given(value: object) -> object:
    """What the user wrote, for the forms into which constructors turn their arguments."""
    if isinstance(value, Stacked | PerGroup):
        return list(value.entries)
    if isinstance(value, Constant):
        return value.value
    if isinstance(value, OnClock):
        return value.fn
    if isinstance(value, Dates):
        return value.dates
    if isinstance(value, ByLabel):
        values = value.values.entries if isinstance(value.values, Stacked) else np.asarray(value.values)
        if value.complete:
            return pd.Series(values, value.labels)
        return dict(zip(value.labels, values, strict=True))
    if isinstance(value, jax.tree_util.Partial) and not value.args and not value.keywords:
        return value.func
    return value


def _arguments(value: object) -> tuple[list[object], dict[str, object]]:
    """The positional and the named arguments that build one of `CLASSES` again."""
    if isinstance(value, Box):
        return [], {"length": value.sides}
    if isinstance(value, Initial):
        return [], {"population": value.population, "history": value.history, **value.compartments}
    if isinstance(value, ByAge):
        return [value.fn, value.max_age, *value.parameters], {"breaks": value.breaks}
    if isinstance(value, Reciprocal):
        free = value.matrix
        fixed = np.reshape(np.array(free.fixed) & ~np.array(value.mirrored), free.value.shape)
        matrix = Free(free.value, free.lower, free.upper, free.prior, free.name, fixed=fixed)
        return [], {"matrix": matrix, "population": value.population}
    parameters = list(inspect.signature(type(value).__init__).parameters.values())[1:]
    parameters = [each for each in parameters if not each.name.startswith("_")]
    if isinstance(value, Seasonal) and value.is_yearly():
        parameters = [each for each in parameters if each.name != "period"]
    # A table holds its intervals itself.
    arguments = {each.name: getattr(value, each.name) for each in parameters if each.name != "interval"}
    if isinstance(value, Free):
        arguments["fixed"] = np.reshape(value.fixed, value.value.shape)
    positional = []
    for index, each in enumerate(parameters):
        if each.kind == each.VAR_POSITIONAL:
            positional = [arguments.pop(earlier.name) for earlier in parameters[:index]]
            positional += arguments.pop(each.name)
    return positional, arguments


def _of_clock(clock: Clock | None) -> dict[str, object]:
    return {} if clock is None or clock.plain else {"origin": clock.origin, "time_unit": clock.unit}


def _of_equilibrium(state: Equilibrium) -> _Call | None:
    """The call that gives `state` again. It does not keep its population, so the candidates are tried."""
    steady = steady_state_of(state)
    model = steady.model
    people = {name: np.asarray(state[name]) for name in state.compartments}
    fn = disease_free_state if state.kind == "disease-free" else equilibrium
    own = Initial(**{name: np.maximum(each, 0) / steady.size for name, each in people.items()})
    for population in (None, own):
        try:
            with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
                again = fn(model, population, steady.at)
        except InputError:
            continue
        if all(np.allclose(again[name], each, rtol=_SAME_STATE) for name, each in people.items()):
            arguments = {"population": population, "at": steady.at} | _of_clock(clock_of_model(model))
            return _Call(fn.__name__, [model], arguments)
    return None


def _of_prior(value: object) -> dict[str, object] | None:
    """The arguments of one of NumPyro's own distributions, if it keeps them under their names."""
    family = getattr(sys.modules.get("numpyro.distributions"), type(value).__name__, None)
    if family is not type(value) or not hasattr(value, "log_prob"):
        return None
    names = [
        name
        for name in inspect.signature(type(value).__init__).parameters
        if name not in ("self", "validate_args")
    ]
    if not all(hasattr(value, name) for name in names):
        return None
    return {name: getattr(value, name) for name in names}


def _is_plain_module(value: eqx.Module) -> bool:
    """Whether it is a user's own class, and not Equinox's wrapper of a function or a method."""
    return not type(value).__module__.startswith(("equinox.", "jaxepi."))
