"""`mixwell tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.flags import Sharing, parse_features, parse_groups, with_file_flags
from mixwell.data.options import DatasetOptions


def _plan(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The main run", show_default=False)


def _search(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Tuning", show_default=False)


@with_file_flags
def tune(
    file: Annotated[Path, typer.Argument(help="A pilot's data, or a model as JSON.", show_default=False)],
    options: DatasetOptions,
    metric: Annotated[
        str | None, typer.Option(help="The pilot's column to tune for.", rich_help_panel="Columns")
    ] = None,
    clusters: Annotated[int | None, _plan("How many clusters. By default, as many as the pilot.")] = None,
    size: Annotated[int | None, _plan("Units in each cluster. By default, the pilot's sizes.")] = None,
    size_mean: Annotated[float | None, _plan("The mean size, with --size-variance.")] = None,
    size_variance: Annotated[float | None, _plan("The variance of the sizes.")] = None,
    rho_t: Annotated[list[float] | None, _search("A first candidate; repeat it for more.")] = None,
    design_group: Annotated[
        list[str] | None, _search("Also try designs that treat these arms as a group.", "NAME=ARM,…")
    ] = None,
    group: Annotated[list[str] | None, _search("Put a slope on this group's share.", "NAME=ARM,…")] = None,
    feature: Annotated[list[str] | None, _search("Put a slope on this feature.", "NAME=ARM:VALUE,…")] = None,
    sharing: Annotated[Sharing | None, _search("Whether the arms share their slopes.")] = None,
    estimator: Annotated[list[str] | None, _search("Compare only these.", "dm|lm|dm_corrected")] = None,
    objective: Annotated[str | None, _search("What to minimise.", "mean|weighted|worst|pairs")] = None,
    method: Annotated[str | None, _search("How errors are found.", "auto|replay|closed_form")] = None,
    replications: Annotated[int | None, _search("For replay.")] = None,
    seed: Annotated[int | None, _search("The same seed gives the same result.")] = None,
    request: Annotated[Path | None, _search("JSON with any other fields of POST /v1/tunings.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result as JSON.")] = False,
) -> None:
    """Find the design with the least error, from a pilot file or a model file, with no server."""
    from app.cli import print_tuning as render
    from app.cli import tune_file as local
    from app.cli.terminal import progress_bar

    slopes = {
        "groups": parse_groups(group),
        "features": parse_features(feature),
        "sharing": sharing and sharing.value,
    }
    flags = {
        "plan": {"clusters": clusters, "size": size, "size_mean": size_mean, "size_variance": size_variance},
        "slopes": {name: value for name, value in slopes.items() if value},
        "rho_t": rho_t or None,
        "groups": parse_groups(design_group) or None,
        "estimators": estimator or None,
        "objective": objective,
        "method": method,
        "replications": replications,
        "seed": seed,
    }
    reading = options.model_copy(update={"metric": [metric] if metric else []})
    with progress_bar("Tuning") as runner:
        result = local.tune_file(file, reading, request, flags, runner)
    if as_json:
        render.print_json(result)
    else:
        render.print_report(result)
