"""What the readers tell the user: notes, warnings, and errors about options."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError, JaxepiWarning
from ..text import listed
from .cells import single_spaced

_LONGEST_QUOTE = 60  # characters: enough to find a cell by, without burying the message


@dataclass
class Notes:
    """What one reading left out or noticed. Those that give reason to doubt it are also warnings."""

    texts: list[str] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)

    def add(self, text: str) -> None:
        self.texts.append(text)

    def warn(self, text: str) -> None:
        self.texts.append(text)
        self.warned.append(text)

    def report(self, text: str, *, warn: bool) -> None:
        if warn:
            self.warn(text)
        else:
            self.add(text)

    def issue(self, owner: str) -> tuple[str, ...]:
        """Raise the warnings at the caller of the public reader, and return every note."""
        for text in dict.fromkeys(self.warned):
            warnings.warn(f"{owner}: {text}", JaxepiWarning, stacklevel=3)
        return tuple(dict.fromkeys(self.texts))


def quoted(value: object) -> str:
    """A cell or a name in quotes, on one line and cut to a readable length."""
    text = single_spaced(value)
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - 3] + "..."
    return f'"{text}"'


def quoted_list(values: Iterable[object], most: int = 8) -> str:
    """The first few `values`, quoted."""
    return listed(map(quoted, values), most + 1, last=", ")


def amount(lower: float, upper: float, noun: str = "case") -> str:
    """A number of things that may be known only as a range: `1 case`, `3 to 11 cases`."""
    many = "people" if noun == "person" else f"{noun}s"
    if upper > lower:
        return f"{lower:,.0f} to {upper:,.0f} {many}" if upper < np.inf else f"{lower:,.0f} or more {many}"
    return f"{lower:,.0f} {noun if lower == 1 else many}"


def check_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if not any(isinstance(value, type(each)) and value == each for each in choices):
        shown = ", ".join(repr(each) for each in choices if each is not None)
        raise InputError(f"{option}={value!r} is not understood; give one of {shown}")


def as_list(option: str, value: object) -> list[object]:
    """An option that takes one plain value or several, as a list."""
    if value is None:
        return []
    items: list[object] = (
        list(value) if isinstance(value, Iterable) and not isinstance(value, str | dict) else [value]
    )
    if not items or any(isinstance(each, Iterable) and not isinstance(each, str) for each in items):
        raise InputError(f"{option}={value!r} is not understood; give a value or a list of values")
    return items
