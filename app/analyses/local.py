"""An analysis of files, with no database and no workers."""

import tempfile
from pathlib import Path

from app.analyses.compute import analyse_opened, common_metrics, note_left_out, require_other_clusters
from app.analyses.schemas import AnalysisOptions
from app.core.estimation.results import Analysis
from app.core.runner import Runner, Stage
from app.datasets.options import DatasetOptions
from app.datasets.reduce import reduce_file
from app.datasets.sources import Opened
from app.errors import Invalid
from app.files.names import matches
from app.files.options import FileLimits
from app.settings import load_settings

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
        data = _open(path, reading, folder / "data", Stage(runner, 0, first))
        metrics, segments = list(data.table.metrics), list(data.table.segments)
        if pilot_path is not None:
            try:
                pilot = _open(pilot_path, reading, folder / "pilot", Stage(runner, first, _READING))
            except Invalid as error:
                raise Invalid(f"In the pilot: {error.message}", "pilot") from None
            metrics = common_metrics(metrics, pilot.table.metrics)
            data = note_left_out(data, data.table.metrics, metrics)
            if not different_clusters:
                require_other_clusters(data.table, pilot.table, Stage(runner, _READING, _READING), folder)
        found = matches(asked.segment, segments) if asked.segment else []
        segment = segments[found[0]] if len(found) == 1 else asked.segment
        if not reading.metric:  # a numeric column that splits the clusters is not one of their outcomes
            metrics = [metric for metric in metrics if metric != segment]
        asked = asked.model_copy(update={"metrics": metrics, "segment": segment})
        return analyse_opened(asked, data, Stage(runner, _READING, 1), pilot=pilot)


def _open(path: Path, reading: DatasetOptions, folder: Path, runner: Runner) -> Opened:
    reduced = reduce_file(path, reading, folder, runner, FileLimits.of(load_settings()))
    return Opened(reduced.table, notices=reduced.notices)
