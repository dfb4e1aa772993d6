"""From a description back to objects. Only public names and what the user hands in are ever called."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.equilibrium import disease_free_state, equilibrium
from ..arrays import as_float
from ..errors import InputError
from ..models.base import AbstractModel
from ..modules import stored_fields
from ..solver.simulate import simulate
from .encode import Description
from .listed_model import Listing, listed_model
from .registry import CLASSES, FUNCTIONS

_STATES = {fn.__name__: fn for fn in (simulate, equilibrium, disease_free_state)}


class Decoder:
    """Builds what one `Encoder` described. `own` holds the user's classes and functions by name."""

    def __init__(self, own: Mapping[str, object]) -> None:
        self._own = own
        self._parameters: dict[int, object] = {}

    def __call__(self, node: Description) -> Any:
        if isinstance(node, list):
            return [self(each) for each in node]
        if not isinstance(node, dict):
            return node
        match node["kind"]:
            case "tuple":
                return tuple(self(node["items"]))
            case "mapping":
                return dict(zip(self(node["keys"]), self(node["values"]), strict=True))
            case "labelled":
                return pd.Series(node["values"], self(node["labels"]))
            case "timedelta":
                return datetime.timedelta(seconds=node["seconds"])
            case "function":
                return FUNCTIONS[node["name"]]
            case "own":
                return self._own[node["name"]]
            case "own class":
                return self._instance(node["name"], node["fields"])
            case "Flows":
                return listed_model(Listing(*self(node["listing"])), self(node["fields"]))
            case "prior":
                return self._call(_family(node["name"]), node)
            case "simulate" | "equilibrium" | "disease_free_state":
                return self._call(_STATES[node["kind"]], node)
            case "Free":
                free = self._call(CLASSES["Free"], node)
                return self._parameters.setdefault(node["parameter"], free)
        built = self._call(CLASSES[node["kind"]], node)
        if node["kind"] == "Contacts":  # its labels came from pandas objects, which it did not keep
            object.__setattr__(built, "groups", self(node["groups"]))
        return built

    def _call(self, fn: Callable[..., object], node: dict[str, Any]) -> object:
        arguments = {key: self(each) for key, each in node["arguments"].items()}
        return fn(*self(node.get("positional", [])), **arguments)

    def _instance(self, name: str, fields: dict[str, Description]) -> object:
        """A user's module, field by field: its `__init__` and converters have already done their work."""
        cls = self._own[name]
        if not (isinstance(cls, type) and dataclasses.is_dataclass(cls)):
            raise InputError(f"{name} must be the class itself, got {cls!r:.80}")
        declared = [f for f in stored_fields(cls) if f.name in fields or not f.metadata.get("optional")]
        if {field.name for field in declared} != set(fields):
            raise InputError(
                f"{name} had the fields {', '.join(fields)}, but the class that was handed in has "
                f"{', '.join(field.name for field in declared)}"
            )
        built = object.__new__(cls)
        for field in set(dataclasses.fields(cls)) - set(declared):
            object.__setattr__(built, field.name, field.default)
        for field in declared:
            value = self(fields[field.name])
            if isinstance(value, np.ndarray) and value.dtype.kind == "f":
                value = as_float(value, field.name)
            object.__setattr__(built, field.name, value)
        if isinstance(built, AbstractModel):
            for base in cls.__mro__:
                if "__check_init__" in vars(base):
                    base.__check_init__(built)
        return built


def _family(name: str) -> type:
    import numpyro.distributions

    family = getattr(numpyro.distributions, name)
    if not issubclass(family, numpyro.distributions.Distribution):
        raise ValueError(f"{name} is no distribution")
    return family
