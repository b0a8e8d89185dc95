"""Self-contained HTML pages: templates that escape all text, and embedded figures."""

import base64
import io
import math
import os
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from lfs_ssm import __version__
from lfs_ssm.io.writing import replacing
from lfs_ssm.report import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLANK = "\N{EN DASH}"


def number(value: Any, decimals: int = 2, signed: bool = False) -> str:
    """A value for a table cell, or a dash where it is missing. It is the templates' `number` filter."""
    if pd.isna(value) or not math.isfinite(value):
        return BLANK
    value = round(float(value), decimals)
    sign = "+" if signed and value != 0 else ""
    return f"{value:{sign}z,.{max(decimals, 0)}f}".replace("-", "\N{MINUS SIGN}")


def significant(value: Any) -> str:
    """Three significant digits, for a column of mixed sizes. It is the `significant` filter."""
    if pd.isna(value) or not math.isfinite(value) or value == 0:
        return number(value, 0)
    if abs(value) < 1e-4:
        return f"{value:.2e}".replace("-", "\N{MINUS SIGN}")
    return number(value, 2 - math.floor(math.log10(abs(value))))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("lfs_ssm.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # A page is filled once, and the optimiser costs more than it saves.
    )
    environment.filters.update(number=number, significant=significant)
    environment.globals.update(version=__version__, style=style)
    return environment


def embed(figure: "Figure", description: str, *, dpi: int = 130) -> Markup:
    """The figure as an <img> that holds its own PNG. `description` is read out in place of the picture."""
    from PIL import Image

    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=dpi, pil_kwargs={"compress_level": 0})
    with Image.open(drawn) as image:
        # A plot has few colours, so a palette makes it about a third of the size.
        image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(packed, format="png")
        width, height = image.size
    tag = Markup('<img alt="{}" width="{}" height="{}" src="data:image/png;base64,{}">')
    return tag.format(description, width, height, base64.b64encode(packed.getvalue()).decode())


def render_page(template: str, *, title: str, **context: Any) -> bytes:
    """Fill a template of `templates/`, which extends base.html. `simulated=True` adds a banner."""
    text = _environment().get_template(template).render({"title": title, "simulated": False, **context})
    return text.encode("utf-8", "replace")


def write_page(template: str, path: str | os.PathLike[str], *, title: str, **context: Any) -> Path:
    """Write `render_page`'s result, replacing the file whole or not at all."""
    content = render_page(template, title=title, **context)
    with replacing(Path(path)) as draft:
        draft.write_bytes(content)
    return Path(path)
