"""The template environment. Everything is escaped, and a name that is missing is an error."""

from pathlib import Path
from urllib.parse import quote

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from app.dashboard import assets, experiment_fields, formats, palette
from app.dashboard.findings import is_guess
from app.dashboard.sheets import Link
from mixwell import __version__


def address(*steps: str) -> str:
    """The path of a page, from its steps."""
    return "/" + "/".join(quote(step, safe=":") for step in steps)


def link(section: str, name: str, text: str | None = None) -> Link:
    return Link(text or name, address(section, name))


environment = Environment(
    loader=FileSystemLoader(Path(__file__).parent / "templates"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
environment.globals |= {
    "address": address,
    "arm_class": palette.arm_class,
    "asset": assets.asset,
    "estimators": formats.ESTIMATORS,
    "operators": experiment_fields.OPERATORS,
    "file_policy": assets.file_policy,
    "unused_style_ids": assets.unused_style_ids,
    "version": __version__,
}
environment.filters |= {
    "number": formats.number,
    "short": formats.short,
    "whole": formats.count,
    "percent": formats.percent,
    "change": formats.change,
    "condition": experiment_fields.describe,
    "bounds": formats.bounds,
    "duration": formats.duration,
    "p": formats.p_value,
    "time": formats.time,
    "words": formats.words,
}
environment.tests |= {"link": lambda value: isinstance(value, Link), "guess": is_guess}
environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
