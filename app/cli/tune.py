"""`mixwell tune`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from app.cli.flags import (
    Sharing,
    one_or_many,
    parse_features,
    parse_groups,
    parse_metric,
    print_report,
    with_file_flags,
)
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid

_SIZE_FIELDS = {"size", "sizes", "size_histogram", "size_mean", "size_variance"}


def _plan(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The main run", show_default=False)


def _search(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Tuning", show_default=False)


@with_file_flags
def tune(
    file: Annotated[
        list[Path], typer.Argument(help="A pilot's files or folder, or a model as JSON.", show_default=False)
    ],
    options: DatasetOptions,
    metric: Annotated[
        str | None,
        typer.Option(help="The column to tune for, or a definition as JSON.", rich_help_panel="Columns"),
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
    from app.base.settings import load_settings
    from mixwell.api.public.calls import progress_bar
    from mixwell.api.public.tuning import TuningReport
    from mixwell.api.schema import validate
    from mixwell.api.tuning import tune_model, tune_rows
    from mixwell.api.tuning_schemas import ModelTuning, PilotTuning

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
        "metric": metric and parse_metric(metric),
    }
    settings = load_settings()
    seconds = settings.max_job_seconds
    stated = _stated_model(file[0], settings.max_json_bytes) if len(file) == 1 else None
    # Flags override the request file, which overrides a model file.
    fields = _overridden(_overridden(stated or {}, _object(request) if request else {}), flags)
    with progress_bar("Tuning") as runner:
        if stated is not None:
            asked = validate(ModelTuning, {name: value for name, value in fields.items() if name != "metric"})
            result = tune_model(asked, asked.model, runner, seconds)
        else:
            piloted = validate(PilotTuning, fields)
            result = tune_rows(one_or_many(file), options, piloted, runner, settings.file_limits, seconds)
    print_report(TuningReport(result), as_json)
    if not as_json:
        print(f"\nTo deploy it, POST this to /v1/designs:\n{json.dumps(result.advised.design)}")


def _stated_model(path: Path, max_bytes: int) -> dict[str, Any] | None:
    """The request in a model file, which holds a model or a whole request; None for a pilot's data."""
    if not path.is_file() or path.stat().st_size > max_bytes:
        return None
    raw = path.read_bytes()
    text = raw.decode(json.detect_encoding(raw), "replace").lstrip()
    if not text.startswith("{") or '"arms"' not in text or not ('"beta"' in text or '"delta"' in text):
        return None
    fields = _object(path)
    return fields if "model" in fields else {"model": fields}


def _object(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise Invalid(f"{path} is not valid JSON ({error}). Correct it.") from None
    if not isinstance(fields, dict):
        raise Invalid(f"{path} must hold one JSON object, as the body of POST /v1/tunings does.")
    return fields


def _overridden(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(fields)
    for name, value in changes.items():
        if name in ("plan", "slopes") and isinstance(value, dict) and isinstance(fields.get(name, {}), dict):
            given = {key: part for key, part in value.items() if part is not None}
            replaced = _SIZE_FIELDS if _SIZE_FIELDS & given.keys() else set()  # sizes are stated in one way
            merged[name] = {
                key: part for key, part in fields.get(name, {}).items() if key not in replaced
            } | given
        elif value is not None:
            merged[name] = value
    return merged
