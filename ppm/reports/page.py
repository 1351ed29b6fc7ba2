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
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(str(value)),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda picture: base64.b64encode(picture.read_bytes()).decode()
    template = environment.from_string(files("ppm.reports").joinpath("page.html").read_text(encoding="utf-8"))
    write_text(path, template.render(title=title, tables=tables, illustrations=illustrations, appendix=appendix))
