"""Modules shown much as their author wrote them, with their numbers."""

import abc
import inspect
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np

from .arrays import Numbers, is_traced
from .modules import stored_fields

_MOST_NUMBERS = 16  # of an array; a larger one is shown by its shape


class AbstractPrinter(abc.ABC):
    """The walk through a model and its parts. A subclass gives the wording for each kind of part."""

    def text(self, value: object) -> str:
        if (text := self.special(value)) is not None:
            return text
        if isinstance(value, list | tuple):
            return self.sequence(value)
        if isinstance(value, Mapping):
            return self.mapping({key: self.text(each) for key, each in value.items()})
        if self.has_fields(value):
            return self.constructor(type(value).__name__, self.arguments(value))
        name = getattr(getattr(value, "func", value), "__name__", None)
        if callable(value) and name is not None:
            return name
        return self.other(value)

    def arguments(self, module: object) -> dict[str, str]:
        """The fields of a module that differ from their defaults, as text."""
        defaults = self.defaults(module)
        found = {}
        for field in stored_fields(module):
            value = getattr(module, field.name)
            if value is not None and not self.leaves_out(field.name, value, defaults.get(field.name)):
                found[field.name] = self.text(value)
        return found

    @abc.abstractmethod
    def special(self, value: object) -> str | None:
        """The text of an array, of dates, or of another part with its own wording; else `None`."""

    @abc.abstractmethod
    def sequence(self, values: Sequence[object]) -> str: ...

    @abc.abstractmethod
    def mapping(self, texts: Mapping[object, str]) -> str: ...

    @abc.abstractmethod
    def constructor(self, name: str, texts: Mapping[str, str]) -> str: ...

    @abc.abstractmethod
    def other(self, value: object) -> str: ...

    @abc.abstractmethod
    def has_fields(self, value: object) -> bool: ...

    @abc.abstractmethod
    def defaults(self, module: object) -> Mapping[str, object]: ...

    @abc.abstractmethod
    def leaves_out(self, name: str, value: object, default: object) -> bool: ...


def equals_default(value: object, default: object) -> bool:
    """Whether `default` is a number, and `value` is that throughout."""
    return isinstance(default, int | float) and bool(np.all(np.asarray(value) == default))


class _CodePrinter(AbstractPrinter):
    """As Python, for a `repr`."""

    def special(self, value: object) -> str | None:
        if isinstance(value, Numbers | np.generic):
            if is_traced(value) or value.size > _MOST_NUMBERS:
                return f"<{' × '.join(map(str, value.shape)) or 1} numbers>"
            return self.text(np.asarray(value).tolist())
        if (dates := getattr(value, "dates", None)) is not None:
            return self.text(np.datetime_as_string(dates, "auto").tolist())
        return None

    def sequence(self, values: Sequence[object]) -> str:
        return f"[{', '.join(map(self.text, values))}]"

    def mapping(self, texts: Mapping[object, str]) -> str:
        return "{" + ", ".join(f"{key!r}: {text}" for key, text in texts.items()) + "}"

    def constructor(self, name: str, texts: Mapping[str, str]) -> str:
        return f"{name}({', '.join(f'{key}={text}' for key, text in texts.items())})"

    def other(self, value: object) -> str:
        return f"{value:.6g}" if isinstance(value, float) else repr(value)

    def has_fields(self, value: object) -> bool:
        return isinstance(value, eqx.Module)

    def defaults(self, module: object) -> Mapping[str, object]:
        parameters = inspect.signature(type(module).__init__).parameters
        return {name: each.default for name, each in parameters.items()}

    def leaves_out(self, name: str, value: object, default: object) -> bool:
        if isinstance(value, eqx.Module):
            return False
        if isinstance(value, str):
            return value == default
        return self.text(value) == "[]" or (not is_traced(value) and equals_default(value, default))


written = _CodePrinter().text
arguments = _CodePrinter().arguments


class AbstractWritten(eqx.Module):
    """A module whose `repr` shows its numbers, where Equinox would show only their shapes."""

    def __repr__(self) -> str:
        return written(self)
