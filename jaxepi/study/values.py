"""From the tables of a study to objects.

A table with a `kind` is a call of that public name with the other keys as its arguments, so the valid
keys are read from signatures. Only the names listed here can be called.
"""

import inspect
import math
import types
import typing
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..archive import MALFORMED
from ..data.cohort import read_cohort
from ..data.contacts import read_contacts
from ..data.counts import read_counts
from ..data.measurements import Measurements, read_measurements
from ..data.population import read_population
from ..data.table import Table
from ..errors import InputError, JaxepiError, unknown
from ..models.amounts import ByAge, OverSpace
from ..models.kinds import GivenValue
from ..parameters import resolve
from ..profiles.base import AbstractProfile
from ..profiles.clock import Clock, as_dates, holds_dates, on_clock
from ..serialise.listed_model import ARITHMETIC
from ..serialise.registry import MODELS, NOISES, PARTS, PROFILES, along_age, along_sides
from ..solver.resolution import Resolution
from .document import MAX_DEPTH, TomlTable, at, table, text, within
from .files import Files

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

MAX_NUMBERS = 20_000_000
PRIORS = (
    *("Normal", "TruncatedNormal", "HalfNormal", "LogNormal", "StudentT", "Cauchy", "HalfCauchy", "Laplace"),
    *("Exponential", "Gamma", "InverseGamma", "Weibull", "Beta", "Uniform", "LogUniform"),
)
READERS = {
    each.__name__: each
    for each in (read_counts, read_measurements, read_population, read_contacts, read_cohort)
}
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
_FLAGS = ("fixed", "censored")  # the arguments that are arrays of true and false

_MAX_USES = MAX_DEPTH // 4  # in a chain of entries of `[data]`, each of which may itself be nested

Kinds = Mapping[str, Callable[..., Any]]
Built = TypeVar("Built")


def _by_age(fn: object, max_age: GivenValue, breaks: float | Sequence[float] = ()) -> ByAge:
    if not isinstance(fn, AbstractProfile):
        raise InputError('the fn of ByAge must be a profile, such as { kind = "Decay", ... }')
    own = [np.ravel(each) for each in on_clock(resolve(fn), Clock()).break_points()]
    return ByAge(along_age, max_age, fn, breaks=np.concatenate([np.ravel(breaks), *own]))


def _over_space(fn: object) -> OverSpace:
    profiles = fn if isinstance(fn, list) else [fn]
    if len(profiles) not in (1, 2) or not all(isinstance(each, AbstractProfile) for each in profiles):
        raise InputError("the fn of OverSpace must be a profile, or on a rectangle a list of two")
    return OverSpace(along_sides, *profiles)


def _table(
    start: np.ndarray,
    end: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray | None = None,
    groups: tuple[str, ...] | None = None,
    measurements: bool = False,
) -> Table:
    start, end = (as_dates(each) if holds_dates(each) else each for each in (start, end))
    return Table(start, end, lower, lower if upper is None else upper, groups, (), measurements)


_ADAPTED = {"ByAge": _by_age, "OverSpace": _over_space, "Table": _table}
VALUES: Kinds = PROFILES | PARTS | NOISES | ARITHMETIC | _ADAPTED | READERS


def parameters_of(fn: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """The arguments that a class or a function takes."""
    found = inspect.signature(fn.__init__ if isinstance(fn, type) else fn).parameters
    return {
        name: each for name, each in found.items() if name not in ("self", "validate_args") and name[0] != "_"
    }


def checked_keys(
    node: object, place: str, fn: Callable[..., object], title: str, without: Collection[str] = ()
) -> TomlTable:
    """A table that has all the arguments that `fn` needs, and no others."""
    every = parameters_of(fn)
    named = {
        name: each
        for name, each in every.items()
        if name not in without and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }
    open_ended = any(each.kind == each.VAR_KEYWORD for each in every.values())
    node = table(node, place, None if open_ended else named, title)
    needed = [name for name, each in named.items() if each.default is each.empty]
    missing = [name for name in needed if name not in node and not _may_be_none(named[name])]
    if missing:
        raise InputError(f"{place}: {title} needs {', '.join(missing)}")
    return node


def _may_be_none(parameter: inspect.Parameter) -> bool:
    """Whether it is an end of a flow that may be the outside."""
    return parameter.name in ("source", "target") and parameter.annotation == str | None


class Builder:
    """Builds the values of one study. Each entry of `[data]` is built once, and shared where it is used."""

    def __init__(self, data: object, files: Files) -> None:
        self._data = table(data, "data")
        self._files = files
        self._built: dict[str, tuple[object, int]] = {}  # each entry, and the numbers in it
        self._open: list[str] = []  # the entries that are being built
        self._followed: set[str] = set()
        self._numbers = 0

    def data(self) -> dict[str, Any]:
        """The entries of `[data]`, used or not, but for those that stood for a prior or a start."""
        names = [name for name in self._data if name in self._built or name not in self._followed]
        return {name: self._use({"use": name}, "data") for name in names}

    def has_entry(self, name: str) -> bool:
        return name in self._data

    def value(self, node: object, place: str) -> object:
        """A number, text, a date, a list, a mapping, or whatever a table's `kind` or `use` stands for."""
        if isinstance(node, list):
            return [self.value(each, within(place, index)) for index, each in enumerate(node)]
        if not isinstance(node, dict):
            self._count(1, place)
            return node
        if "kind" in node:
            return self.instance(node, place, VALUES)
        if "use" in node:
            return self._use(node, place)
        return {key: self.value(each, within(place, key)) for key, each in node.items()}

    def instance(self, node: object, place: str, kinds: Kinds, default: str | None = None) -> Any:
        """What a table describes, which is one of `kinds`."""
        node = self.followed(node, place)
        kind = kind_of(node, place, kinds, default)
        arguments = self.arguments(_without_kind(node), place, kinds[kind], kind)
        if kind in MODELS or kind in PROFILES:
            _refuse_bare_tables(arguments, place)
        built = call(kinds[kind], kind, place, **arguments)
        if kind in READERS and not isinstance(built, Table | Measurements):
            self._count(built.size, place)
        return built

    def arguments(
        self, node: object, place: str, fn: Callable[..., object], title: str, without: Collection[str] = ()
    ) -> dict[str, Any]:
        """The keys of a table as arguments of `fn`."""
        every = parameters_of(fn)
        node = checked_keys(node, place, fn, title, without)
        if title in READERS:
            return {key: self._option(key, each, within(place, key)) for key, each in node.items()}
        arguments = {key: self._argument(key, each, within(place, key)) for key, each in node.items()}
        for key, value in arguments.items():
            annotation = every[key].annotation if key in every else object
            _check_type(value, key, annotation, within(place, key))
        return arguments

    def _argument(self, key: str, node: object, place: str) -> object:
        if key == "prior":
            return self._prior(node, place)
        if key == "resolution":
            return self.instance(node, place, {"Resolution": Resolution}, "Resolution")
        if key == "overrides":
            return self.overrides(node, place)
        value = self.value(node, place)
        if isinstance(value, Measurements):
            raise InputError(
                f"{place}: read_measurements gives several tables; put it under [data] and choose one, as in "
                f'{{ use = "survey", column = "{key if key in ("sd", "tested") else value.names()[0]}" }}'
            )
        return value

    def overrides(self, node: object, place: str) -> dict[str, Any]:
        """Parameters by their dotted names, which TOML turns into nested tables unless they are quoted."""
        found = {}
        for key, each in table(node, place).items():
            if isinstance(each, dict) and not {"kind", "use"} & set(each):
                inner = self.overrides(each, within(place, key))
                found |= {f"{key}.{name}": value for name, value in inner.items()}
            else:
                found[key] = self.value(each, within(place, key))
        return found

    def _option(self, key: str, node: object, place: str) -> object:
        """A reader's option. Its tables are keyed by the file's columns, which may well be called `kind`."""
        if key == "source" or (key == "population" and isinstance(node, str)):
            return self.value(node, place) if isinstance(node, list) else self._files.find(node, place)
        refers = isinstance(node, dict) and list(node) == ["use"] and key != "where"
        return self.value(node, place) if refers or key == "population" else node

    def _prior(self, node: object, place: str) -> "Distribution":
        import numpyro.distributions

        node = self.followed(node, place)
        kind = kind_of(node, place, PRIORS, None)
        family = getattr(numpyro.distributions, kind)
        arguments = self.arguments(_without_kind(node), place, family, f"the prior {kind}")

        def prior() -> "Distribution":
            numbers = {key: np.asarray(each, float) for key, each in arguments.items()}
            if any(np.isnan(each).any() for each in numbers.values()):
                raise InputError(f"the prior {kind} has an argument that is nan")
            if not np.all(numbers.get("low", -math.inf) < numbers.get("high", math.inf)):
                raise InputError(f"the prior {kind} needs low below high")
            family(**numbers, validate_args=True)
            return family(**numbers)

        return call(prior, f"the prior {kind}", place)

    def followed(self, node: object, place: str) -> TomlTable:
        """The table itself, or the one under `[data]` that it names."""
        node = table(node, place)
        if list(node) != ["use"]:
            return node
        name = self._name(node, place)
        self._followed.add(name)
        return table(self._data[name], place)

    def _name(self, node: TomlTable, place: str) -> str:
        table(node, place, ("use", "column"), "a table with use")
        name = text(node["use"], within(place, "use"))
        if name not in self._data:
            raise InputError(f"{place}: {unknown('entry', name, self._data, '[data]')}")
        return str(name)

    def _use(self, node: TomlTable, place: str) -> object:
        name = self._name(node, place)
        value = self._entry(name, place)
        if "column" not in node:
            return value
        column = text(node["column"], within(place, "column"))
        if isinstance(value, Measurements):
            with at(place):
                return value.table(str(column))
        columns = list(getattr(value, "columns", ()))
        if column not in columns:
            raise InputError(f"{place}: {unknown('column', column, columns, within('data', name))}")
        return value[column]

    def _entry(self, name: str, place: str) -> Any:
        if name in self._open or len(self._open) > _MAX_USES:
            raise InputError(f"{place}: [data] goes round or too deep: {' uses '.join([*self._open, name])}")
        if name in self._built:
            value, numbers = self._built[name]
            self._count(numbers, place)
            return value
        before = self._numbers
        self._open.append(name)
        value = self.value(self._data[name], within("data", name))
        self._open.pop()
        self._built[name] = value, self._numbers - before
        return value

    def _count(self, numbers: int, place: str) -> None:
        # Lists that use lists multiply, and only the array that is made of them takes the memory.
        self._numbers += numbers
        if self._numbers > MAX_NUMBERS:
            raise InputError(f"{place}: the study comes to over {MAX_NUMBERS:,} numbers, which is the limit")


def kind_of(node: TomlTable, place: str, kinds: Collection[str], default: str | None) -> str:
    kind = text(node.get("kind", default), within(place, "kind"))
    if kind is None:
        raise InputError(f"{place}: needs a kind, one of {', '.join(kinds)}")
    if kind in ("Function", "Derived", "Flow", "Observed"):
        raise InputError(
            f"{place}: {kind} takes a function, and a study runs no code; write a script instead"
        )
    for each in kinds:
        if each != kind and each.lower() == kind.lower():
            raise InputError(f'{place}: no kind "{kind}" (did you mean "{each}"?)')
    if kind not in kinds:
        raise InputError(f"{place}: {unknown('kind', kind[:80], kinds, 'this place')}")
    return kind


def _without_kind(node: TomlTable) -> TomlTable:
    return {key: each for key, each in node.items() if key != "kind"}


def _refuse_bare_tables(arguments: Mapping[str, object], place: str) -> None:
    for key, each in arguments.items():
        if isinstance(each, dict) and key != "diffusion":
            raise InputError(
                f'{within(place, key)}: a table here needs a kind, such as kind = "Gamma" or "Free"; '
                "a value for each group is a list"
            )


def _check_type(value: object, key: str, annotation: object, place: str) -> None:
    """Refuse what Python would take for something else, such as `true` for 1 or "no" for true."""
    union = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    members = typing.get_args(annotation) if union else [annotation]
    allowed = [each for each in members if each is not type(None)]
    words = [_WORDS[each] for each in allowed if isinstance(each, type) and each in _WORDS]
    if len(words) == len(allowed):
        if type(value) not in allowed and not (type(value) is int and float in allowed):
            raise InputError(f"{place}: must be {' or '.join(words)}, got {value!r:.80}")
        return
    for leaf in _leaves(value):
        if key in _FLAGS and isinstance(leaf, str | float):
            raise InputError(f"{place}: must be true or false, got {leaf!r:.80}")
        if key not in _FLAGS and isinstance(leaf, bool) and bool not in allowed:
            raise InputError(f"{place}: cannot be {str(leaf).lower()}")


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _leaves(each)
    else:
        yield value


def call(
    fn: Callable[..., Built], title: str, place: str, /, *positional: object, **arguments: object
) -> Built:
    """`fn` of what a study gave it. A value of a form that `fn` never expected is the study's mistake too."""
    with at(place):
        try:
            return fn(*positional, **arguments)
        except JaxepiError:
            raise
        except MALFORMED as error:
            reason = " ".join(str(error).split())[:200]
            raise InputError(
                f"{title} cannot take these values ({reason}); check the form of each"
            ) from error
