"""A tuning from files, with no database and no workers."""

import json
import tempfile
from pathlib import Path
from typing import Any

from app.analysis.tunings.schemas import TuningRequest
from app.base.settings import load_settings
from mixwell.api.schema import validate
from mixwell.api.tuning import tune_model, tune_pilot
from mixwell.api.tuning_schemas import TuningOptions, TuningResult
from mixwell.data.options import DatasetOptions
from mixwell.data.reduce import reduce_file
from mixwell.errors import Invalid
from mixwell.method.runner import ProgressRange, Runner

_READING = 0.2  # of the progress
_SIZE_FIELDS = {"size", "sizes", "size_histogram", "size_mean", "size_variance"}


def tune_file(
    path: Path, reading: DatasetOptions, request: Path | None, flags: dict[str, Any], runner: Runner
) -> TuningResult:
    """Flags that are not None override the `request` file, which overrides a model file."""
    settings = load_settings()
    stated = _stated_model(path, settings.max_json_bytes)
    fields = _overridden(_overridden(stated or {}, _object(request) if request else {}), flags)
    if stated is not None:
        asked = validate(TuningRequest, fields)
        assert asked.model is not None
        return tune_model(asked, asked.model, runner, settings.max_job_seconds)
    options = validate(TuningOptions, fields)
    with tempfile.TemporaryDirectory(prefix="mixwell-") as folder:
        pilot = reduce_file(
            path, reading, Path(folder), ProgressRange(runner, 0, _READING), settings.file_limits
        )
        metric, *others = pilot.table.metrics
        if others:
            known = ", ".join(map(repr, pilot.table.metrics[:20]))
            raise Invalid(f"Name the metric to tune for with --metric. The pilot has {known}.", "metric")
        rest = ProgressRange(runner, _READING, 1)
        return tune_pilot(options, pilot.table, metric, rest, pilot.notices, settings.max_job_seconds)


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
