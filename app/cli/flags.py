"""The flags, error wording and output that commands share. It imports little, so `--help` stays instant."""

import functools
import inspect
import json
import shutil
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperCommand

from mixwell.data.options import DatasetOptions, parse_options
from mixwell.errors import Invalid, MixwellError, Option, Wording

if TYPE_CHECKING:
    from mixwell.api.public.report import Report

_PARAMETERS = {
    "metrics": "metric",
    "shares": "share",
    "estimators": "estimator",
    "groups": "design_group",
    "slopes.groups": "group",
    "slopes.features": "feature",
}


class FlagWording(Wording):
    """Writes an option as its flag, if it is among the command's `parameters`."""

    def __init__(self, parameters: Collection[str]) -> None:
        self.parameters = parameters

    def option(self, option: Option) -> str:
        name, value = _PARAMETERS.get(option.name, option.name.rpartition(".")[2]), option.value
        if name not in self.parameters:
            return super().option(option) + (" in the --request file" if "request" in self.parameters else "")
        flag = f"--{'no-' if value is False else ''}{name.replace('_', '-')}"
        return flag if value is None or isinstance(value, bool) else f"{flag} {value}"


class WarnsOfRepeats(TyperCommand):
    """Typer keeps only the last value of an option that takes one, and says nothing."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, count in given.items():
            if count > 1 and not option.multiple and not getattr(option, "is_flag", False):
                self.repeated(ctx, f"{option.opts[0]} takes one value, and was given {count} times.")
        return super().parse_args(ctx, args)

    def repeated(self, ctx: Any, message: str) -> None:
        print(f"Warning: {message} The last is used.", file=sys.stderr)


class RefusesRepeats(WarnsOfRepeats):
    """For commands whose answer would be to another question than was asked."""

    def repeated(self, ctx: Any, message: str) -> None:
        ctx.fail(f"{message} Give it once.")


def print_report(report: "Report", as_json: bool) -> None:
    from mixwell.api.public.report import TEXT_WIDTH, to_text

    if as_json:
        print(json.dumps(report.to_dict(), indent=2, allow_nan=False))
    else:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else TEXT_WIDTH
        print(to_text(report, width, sys.stdout.encoding))


class VarianceChoice(StrEnum):
    cr2 = "cr2"
    hc1 = "hc1"


class Sharing(StrEnum):
    per_arm = "per_arm"
    shared = "shared"
    shrunk = "shrunk"


def parse_metric(text: str) -> Any:
    """From `--metric`: a column's name, or a definition as JSON."""
    if not (text.lstrip().startswith("{") and ":" in text):
        return text
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Invalid(f"--metric got a definition that is not valid JSON ({error}). Correct it.") from None


def one_or_many(files: list[Path]) -> Path | list[Path]:
    return files[0] if len(files) == 1 else files


def parse_groups(entries: list[str] | None) -> dict[str, list[str]]:
    """From `--group NAME=ARM,ARM`."""
    groups = _named((entry.partition("=") for entry in entries or []), "--group", "NAME=ARM,ARM")
    return {name: _items(arms) for name, arms in groups.items()}


def parse_features(entries: list[str] | None) -> dict[str, dict[str, float]]:
    """From `--feature NAME=ARM:VALUE,ARM:VALUE`."""
    features = _named((entry.partition("=") for entry in entries or []), "--feature", "NAME=ARM:VALUE,...")
    return {name: parse_numbers(_items(values), "--feature", ":") for name, values in features.items()}


def parse_numbers(entries: list[str] | None, flag: str, sign: str = "=") -> dict[str, float]:
    """From `ARM=NUMBER`, split at the last sign, since an arm's name may hold one."""
    texts = _named((entry.rpartition(sign) for entry in entries or []), flag, f"ARM{sign}NUMBER")
    numbers = {}
    for name, text in texts.items():
        try:
            numbers[name] = float(text)
        except ValueError:
            raise Invalid(f"{flag} gives {name!r} the value {text!r}. Give a number, such as 0.5.") from None
    return numbers


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _named(entries: Iterable[tuple[str, str, str]], flag: str, form: str) -> dict[str, str]:
    values = {}
    for name, sign, value in entries:
        if not sign or name in values:
            raise Invalid(f"{flag} got {name + sign + value!r}. Give each name once, as {form}.")
        values[name] = value
    return values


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
        try:
            options = parse_options({flag.name: values.pop(flag.name, None) for flag in flags})
            command(*arguments, **values, options=options)
        except MixwellError as error:
            error.wording = FlagWording(signature.parameters)
            raise

    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in signature.parameters.values()}
    return run


_COLUMNS = ("cluster", "unit", "arm", "control", "metric", "layout")


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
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
