"""How a file becomes a dataset. One model serves query parameters, forms and command-line flags."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import Field, ValidationError
from pydantic.fields import FieldInfo

from app.errors import Invalid
from app.files.options import UnitOptions


class DatasetOptions(UnitOptions):
    """Which columns play which part, besides how the file is read."""

    arm: str | None = Field(default=None, description="The column of arms, if its name is not a usual one.")
    control: str | None = Field(
        default=None, description="The name of the control arm, unless one plainly is."
    )
    metric: list[str] = Field(
        default=[], description="A column of outcomes. By default, every numeric column."
    )
    layout: Literal["units", "cells"] | None = Field(
        default=None, description="Whether a row is one unit, or one cluster's units in one arm."
    )


def parse_options(values: dict[str, Any]) -> DatasetOptions:
    """Options from a form or from flags, where None and empty text mean "not given"."""
    try:
        return DatasetOptions(**{name: value for name, value in values.items() if value not in (None, "")})
    except ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0])
        raise Invalid(f"Option {name}: {first['msg'].removeprefix('Value error, ')}.", name) from None


def with_file_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a Typer command a flag for each option, and pass them to it as `options`.

    A flag that the command declares itself, such as a single `--metric`, is left to it.
    """
    own = inspect.signature(command, eval_str=True).parameters
    flags = [_flag(name, field) for name, field in DatasetOptions.model_fields.items() if name not in own]
    flags.sort(key=lambda flag: flag.name not in _COLUMNS)
    signature = inspect.Signature([p for p in own.values() if p.name != "options"] + flags)

    @functools.wraps(command)
    def run(*arguments: Any, **values: Any) -> None:
        options = parse_options({flag.name: values.pop(flag.name, None) for flag in flags})
        command(*arguments, **values, options=options)

    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
    return run


_COLUMNS = ("cluster", "unit", "arm", "control", "metric", "layout")


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    import typer

    kinds = (field.annotation, *get_args(field.annotation))
    choices = [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    # Typer only collects the text; the model converts and checks it.
    kind = list[str] if get_origin(field.annotation) is list else bool if bool in kinds else str
    option = typer.Option(
        help=field.description,
        metavar="|".join(choices) or None,
        rich_help_panel="Columns" if name in _COLUMNS else "Reading the file",
        show_default=False,
    )
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
