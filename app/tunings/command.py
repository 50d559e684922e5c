"""`mixwell tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from app.datasets.options import DatasetOptions, with_file_flags
from app.errors import Invalid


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
    group: Annotated[list[str] | None, _search("Also try designs with this group.", "NAME=ARM,…")] = None,
    group_slopes: Annotated[bool, _search("Fit slopes on the groups' shares alone.")] = False,
    sharing: Annotated[str | None, _search("Whether arms share slopes.", "per_arm|shared|shrunk")] = None,
    estimator: Annotated[list[str] | None, _search("Compare only these.", "dm|lm|dm_corrected")] = None,
    objective: Annotated[str | None, _search("What to minimise.", "mean|weighted|worst|pairs")] = None,
    method: Annotated[str | None, _search("How errors are found.", "auto|replay|closed_form")] = None,
    replications: Annotated[int | None, _search("For replay.")] = None,
    seed: Annotated[int | None, _search("The same seed gives the same result.")] = None,
    request: Annotated[Path | None, _search("JSON with any other fields of POST /v1/tunings.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result as JSON.")] = False,
) -> None:
    """Find the design with the least error, from a pilot file or a model file, with no server."""
    from app.tunings import local, render

    groups = _groups(group or [])
    if group_slopes and not groups:
        raise Invalid("--group-slopes needs groups. Add --group NAME=ARM,ARM.")
    flags = {
        "plan": {"clusters": clusters, "size": size, "size_mean": size_mean, "size_variance": size_variance},
        "slopes": {"groups": groups if group_slopes else None, "sharing": sharing},
        "rho_t": rho_t or None,
        "groups": groups or None,
        "estimators": estimator or None,
        "objective": objective,
        "method": method,
        "replications": replications,
        "seed": seed,
    }
    reading = options.model_copy(update={"metric": [metric] if metric else []})
    with render.progress_bar() as runner:
        result = local.tune_file(file, reading, request, flags, runner)
    if as_json:
        render.print_json(result)
    else:
        render.print_report(result)


def _groups(entries: list[str]) -> dict[str, list[str]]:
    groups = {}
    for entry in entries:
        name, found, arms = entry.partition("=")
        if not found or name in groups:
            raise Invalid(f"--group got {entry!r}. Give each group once, as NAME=ARM,ARM.")
        groups[name] = [arm.strip() for arm in arms.split(",")]
    return groups
