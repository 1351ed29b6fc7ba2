"""A page that holds its tables and figures within itself."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jinja2

from ppm.atomic import write_text
from ppm.evaluation.results import printable
from ppm.reports.tables import Table


class Illustration(NamedTuple):
    """A PNG file, and the words around it."""

    path: Path
    title: str
    caption: str


def write_page(
    path: Path,
    title: str,
    tables: Sequence[Table],
    illustrations: Sequence[Illustration],
    appendix: Sequence[Table] = (),
) -> None:
    write_html(path, "page.html", title=title, tables=tables, illustrations=illustrations, appendix=appendix)


def write_html(path: Path, template: str, **values: object) -> None:
    """Fill in one of this package's templates. Whatever the values hold stays text."""
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda picture: base64.b64encode(picture.read_bytes()).decode()
    source = files("ppm.reports").joinpath(template).read_text(encoding="utf-8")
    write_text(path, environment.from_string(source).render(values))
