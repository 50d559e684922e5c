"""`mixwell analyze`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from app.datasets.options import DatasetOptions, with_file_flags
from app.errors import Invalid


class Errors(StrEnum):
    cr2 = "cr2"
    hc1 = "hc1"


class Sharing(StrEnum):
    per_arm = "per_arm"
    shared = "shared"
    shrunk = "shrunk"


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="Analysis")


@with_file_flags
def analyze(
    file: Annotated[Path, typer.Argument(help="One row per unit, or per cell.", show_default=False)],
    options: DatasetOptions,
    variance: Annotated[Errors, _option("The cluster-robust errors.")] = Errors.cr2,
    level: Annotated[float, _option("Two-sided: 0.05 gives 95% intervals.")] = 0.05,
    segment: Annotated[str | None, _option("Also give effects for each value of this column.")] = None,
    share: Annotated[
        list[str] | None, _option("An arm's intended share; give each.", metavar="ARM=SHARE")
    ] = None,
    group: Annotated[
        list[str] | None, _option("Put a slope on this group's share.", metavar="NAME=ARM,…")
    ] = None,
    feature: Annotated[
        list[str] | None, _option("Put a slope on this feature.", metavar="NAME=ARM:VALUE,…")
    ] = None,
    sharing: Annotated[Sharing, _option("Whether the arms share their slopes.")] = Sharing.per_arm,
    pilot: Annotated[Path | None, _option("A pilot's file, read alike. Adds corrected DM.")] = None,
    different_clusters: Annotated[
        bool, _option("Ids in both files are not the same clusters.", "--different-clusters")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole analysis as JSON.")] = False,
) -> None:
    """Estimate each arm's rollout effect from a file, with no server."""
    from app.analyses import local, render
    from app.analyses.schemas import AnalysisOptions
    from app.schema import validate

    slopes = {
        "groups": {name: _items(arms) for name, arms in _pairs(group, "=", "--group").items()},
        "features": {
            name: _numbers(_pairs(_items(values), ":", "--feature"), "--feature")
            for name, values in _pairs(feature, "=", "--feature").items()
        },
        "sharing": sharing.value,
    }
    shares = _numbers(_pairs(share, "=", "--share"), "--share") or None
    fields = {
        "variance": variance.value,
        "level": level,
        "segment": segment,
        "slopes": slopes,
        "shares": shares,
    }
    asked = validate(AnalysisOptions, fields)
    with render.progress_bar() as runner:
        analysis = local.analyse_file(file, options, asked, runner, pilot, different_clusters)
    if as_json:
        render.print_json(analysis)
    else:
        render.print_tables(analysis)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _pairs(entries: list[str] | None, sign: str, flag: str) -> dict[str, str]:
    pairs = {}
    for entry in entries or []:
        # An arm's name may hold the sign, and a number cannot.
        name, found, value = (
            entry.rpartition(sign) if flag == "--share" or sign == ":" else entry.partition(sign)
        )
        if not found or name in pairs:
            raise Invalid(f"{flag} got {entry!r}. Give each name once, followed by {sign!r} and its value.")
        pairs[name] = value
    return pairs


def _numbers(pairs: dict[str, str], flag: str) -> dict[str, float]:
    numbers = {}
    for name, value in pairs.items():
        try:
            numbers[name] = float(value)
        except ValueError:
            raise Invalid(f"{flag} gives {name!r} the value {value!r}. Give a number, such as 0.5.") from None
    return numbers
