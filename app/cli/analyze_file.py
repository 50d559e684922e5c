"""An analysis of files, with no database and no workers."""

import tempfile
from pathlib import Path

from app.base.settings import load_settings
from mixwell.api.analysis import (
    AnalysisOptions,
    analyse_cells,
    common_metrics,
    note_left_out,
    require_other_clusters,
)
from mixwell.data.files.names import matches
from mixwell.data.loaded import LoadedCells
from mixwell.data.options import DatasetOptions
from mixwell.data.reduce import reduce_file
from mixwell.errors import Invalid
from mixwell.method.estimation.results import Analysis
from mixwell.method.runner import ProgressRange, Runner

_READING = 0.75  # of the progress


def analyse_file(
    path: Path,
    reading: DatasetOptions,
    asked: AnalysisOptions,
    runner: Runner,
    pilot_path: Path | None = None,
    different_clusters: bool = False,
) -> Analysis:
    with tempfile.TemporaryDirectory(prefix="mixwell-") as scratch:
        folder, pilot = Path(scratch), None
        first = _READING if pilot_path is None else _READING / 2
        data = _open(path, reading, folder / "data", ProgressRange(runner, 0, first))
        metrics, segments = list(data.table.metrics), list(data.table.segments)
        if pilot_path is not None:
            try:
                pilot = _open(pilot_path, reading, folder / "pilot", ProgressRange(runner, first, _READING))
            except Invalid as error:
                raise Invalid(f"In the pilot: {error.message}", "pilot") from None
            metrics = common_metrics(metrics, pilot.table.metrics)
            data = note_left_out(data, data.table.metrics, metrics)
            if not different_clusters:
                require_other_clusters(
                    data.table, pilot.table, ProgressRange(runner, _READING, _READING), folder
                )
        found = matches(asked.segment, segments) if asked.segment else []
        segment = segments[found[0]] if len(found) == 1 else asked.segment
        if not reading.metric:  # a numeric column that splits the clusters is not one of their outcomes
            metrics = [metric for metric in metrics if metric != segment]
        asked = asked.model_copy(update={"metrics": metrics, "segment": segment})
        return analyse_cells(asked, data, ProgressRange(runner, _READING, 1), pilot=pilot)


def _open(path: Path, reading: DatasetOptions, folder: Path, runner: Runner) -> LoadedCells:
    reduced = reduce_file(path, reading, folder, runner, load_settings().file_limits)
    return LoadedCells(reduced.table, notices=reduced.notices)
