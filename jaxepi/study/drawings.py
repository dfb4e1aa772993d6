"""A report's pictures, kept for as long as a study gives exactly the same result.

Once the programs are kept, drawing is most of a run, and a new title or credit need not repeat it.
"""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib as mpl

from ..inference.fingerprint import fingerprint
from ..report import page
from ..report.content import Picture
from .cache import Cache


@contextlib.contextmanager
def keeping_drawings(cache: Cache | None, *subject: Any) -> Iterator[None]:
    """For the one report that is written inside. `subject` must hold all that its pictures show."""
    if cache is None:
        yield
        return
    shown, numbers = fingerprint(mpl.__version__, *subject), itertools.count()

    def kept(picture: Picture, draw: Callable[[Picture], page.Drawing]) -> page.Drawing:
        name = f"{shown} {next(numbers)} {picture.caption!a}".encode()
        *images, notes = json.loads(cache.get("drawing", name, lambda: json.dumps(draw(picture)).encode()))
        panels, legends = ([page.Image(*each) for each in part] for part in images)
        return page.Drawing(panels, legends, notes)

    token = page.kept_drawings.set(kept)
    try:
        yield
    finally:
        page.kept_drawings.reset(token)
