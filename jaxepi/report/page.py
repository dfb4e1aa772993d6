"""A report as one HTML file, with no script and nothing to fetch."""

import base64
import io
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from .. import __version__
from ..errors import InputError, JaxepiWarning
from ..inference.archive import atomic
from ..plots.panels import separately
from .content import Picture, Report

PIXELS_PER_INCH = 96
# Outlines look the same without the font, and a fixed salt makes the same report the same bytes.
SVG = {"svg.fonttype": "path", "svg.hashsalt": "jaxepi", "svg.image_inline": True}


class Image(NamedTuple):
    address: str
    width: int
    height: int
    description: str


class Drawing(NamedTuple):
    panels: list[Image]
    legends: list[Image]
    notes: list[str]


def render(report: Report) -> str:
    """The whole page."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxepi.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    sections = [section for section in report.sections if section.blocks]
    return environment.get_template("page.html").render(
        report=report, sections=sections, draw=_draw, kind=lambda b: type(b).__name__, version=__version__
    )


def destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Where to write: `path`, or `report.html` in it if it is a folder. To be checked before the work."""
    target = Path(path).expanduser()
    target = target / "report.html" if target.is_dir() else target
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists; choose another path, or give overwrite=True")
    return target


def write_page(report: Report, path: Path) -> Path:
    """Write the page whole or not at all."""
    page = render(report).encode("utf-8", "replace")
    with atomic(path) as file:
        file.write(page)
    return path


def _draw(picture: Picture) -> Drawing:
    with (
        matplotlib.style.context(["default", SVG]),
        separately() as figures,
        warnings.catch_warnings(record=True) as caught,
    ):
        # That panels were left out is for the reader to know, so it goes on the page.
        warnings.simplefilter("always", JaxepiWarning)
        picture.draw()
        images = [(figure.get_gid() == "legend", _image(figure, picture.caption)) for figure in figures]
    for each in caught:
        if each.category is not JaxepiWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return Drawing(
        [image for is_legend, image in images if not is_legend],
        [image for is_legend, image in images if is_legend],
        [str(each.message) for each in caught if each.category is JaxepiWarning],
    )


def _image(figure: Figure, caption: str) -> Image:
    file = io.BytesIO()
    if figure.axes and (layout := figure.get_layout_engine()) is not None:
        # Left to itself, savefig would draw everything once more to find the layout.
        layout.execute(figure)
    figure.set_layout_engine(None)
    figure.savefig(file, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    width, height = (round(side * PIXELS_PER_INCH) for side in figure.get_size_inches())
    address = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
    return Image(address, width, height, str(figure.get_label() or caption))
