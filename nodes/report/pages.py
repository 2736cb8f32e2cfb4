"""Filling the templates. Every value is escaped, so a name from a user's file is never more than text."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from ... import __version__
from .figures import SECTIONS, script_json

_TEMPLATES = Path(__file__).with_name("templates")


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.1f}" if value.is_integer() and abs(value) < 100 else f"{value:g}"
    return "n/a" if value is None else str(value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {"cell": _cell, "json": lambda content: Markup(script_json(content))}
    environment.globals |= {
        "asset": lambda name: Markup((_TEMPLATES / name).read_text("utf-8")),
        "version": __version__,
        "titles": SECTIONS,
    }
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)
