"""What a report says, as plain values. All strings are text, never markup."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Headline:
    """A number that a reader should see first."""

    label: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Bullets:
    lines: Sequence[str]


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Facts:
    """Pairs of a name and its value."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Rows:
    """A table whose first column names the rows. `flagged` holds the rows that call for attention."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    flagged: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Picture:
    """`draw` calls one function of `jaxepi.plots`, whose panels the page lays out to fit the screen."""

    draw: Callable[[], object]
    caption: str


Block = Paragraph | Bullets | Code | Facts | Rows | Picture


@dataclass(frozen=True)
class Section:
    """A section with no blocks is left out."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Report:
    """An `alarm`, the headlines, the `lead`, findings and warnings come before every section."""

    title: str
    description: str = ""
    alarm: str = ""
    headlines: Sequence[Headline] = ()
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()
    lead: Sequence[Block] = ()
