"""From a request and data to an analysis. The library, the command and the route share these steps."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from mixwell.api.design import Design
from mixwell.api.schema import Id, Request
from mixwell.data.files.names import listed, matches, quote_value
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits
from mixwell.data.loaded import LoadedCells, load_cells, shared_clusters
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.design.library import Library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import CellTable
from mixwell.method.estimation.notices import mismatch_notices
from mixwell.method.estimation.options import PLANNED_CLUSTERS, EstimationOptions
from mixwell.method.estimation.results import Analysis
from mixwell.method.estimation.sandwich import Variance
from mixwell.method.estimation.slopes import SlopeSpec
from mixwell.method.limits import MAX_ARMS
from mixwell.method.metric import MetricRef, as_metrics
from mixwell.method.notice import Notice, order_notices
from mixwell.method.runner import OnThreads, ProgressRange, Runner

_READING = 0.75  # of the progress

Share = Annotated[float, Field(ge=1e-12, le=1e12, strict=True)]


class AlwaysValidOptions(Request):
    """Asks for intervals that hold however often they are looked at."""

    planned_clusters: int = Field(
        default=PLANNED_CLUSTERS, ge=1, le=10**12, description="They are narrowest near this many clusters."
    )


class AnalysisOptions(Request):
    """What to estimate, wherever the data come from."""

    metrics: list[MetricRef] | None = Field(
        default=None, min_length=1, max_length=1000, description="All by default."
    )
    variance: Variance = "cr2"
    level: float = Field(default=0.05, ge=1e-9, le=0.5, description="Two-sided: 0.05 gives 95% intervals.")
    segment: Id | None = Field(default=None, description="Also give effects for each value of this segment.")
    slopes: SlopeSpec = Field(default_factory=SlopeSpec, description="Fewer slopes for LM, for many arms.")
    shares: dict[str, Share] | list[Share] | None = Field(
        default=None,
        max_length=MAX_ARMS,
        description="An upload's intended shares, relative: by arm, or listed in the order of its `arms`.",
    )
    always_valid: AlwaysValidOptions | None = None

    @property
    def metric_names(self) -> list[str] | None:
        return None if self.metrics is None else [metric.name for metric in as_metrics(self.metrics)]


def resolve(
    asked: AnalysisOptions, arms: Sequence[str], design: Design | None = None
) -> tuple[tuple[str, ...], EstimationOptions]:
    """The options, and the data's arms followed by any that were intended but got no unit."""
    shares, library, every = asked.shares, None, tuple(arms)
    if isinstance(shares, list):
        if len(shares) != len(arms):
            raise Invalid(
                f"shares has {len(shares)} entries, and the data have the arms {listed(arms)}. Give one for "
                "each, or give them by name, which also lets you name an arm that got no unit.",
                "shares",
            )
        shares = dict(zip(arms, shares, strict=True))
    if shares is not None:
        every = _with_intended(arms, tuple(shares), "shares")
    if design is not None:
        every = _with_intended(arms, design.arms, "design_id")
        vectors = design.library.vectors[:, [design.arms.index(arm) for arm in every]]
        library = Library.from_vectors(vectors, design.library.weights, design.library.components)
    return every, EstimationOptions(
        metrics=tuple(names) if (names := asked.metric_names) else None,
        variance=asked.variance,
        level=asked.level,
        slopes=asked.slopes.resolve(every),
        segment=asked.segment,
        library=library,
        shares=None if shares is None else tuple(shares[arm] for arm in every),
        planned_clusters=None if asked.always_valid is None else asked.always_valid.planned_clusters,
    )


def _with_intended(arms: Sequence[str], intended: Sequence[str], field: str) -> tuple[str, ...]:
    if unplanned := [arm for arm in arms if arm not in intended]:
        raise Invalid(
            f"The data have the arm {quote_value(unplanned[0])}, and the intended are {listed(intended)}.",
            field,
            Remedy("Spell them alike in the data and in {}.", Option(field)),
        )
    return (*arms, *(arm for arm in intended if arm not in arms))


def common_metrics(metrics: Sequence[str], pilot_metrics: Sequence[str]) -> list[str]:
    """What to analyse with a pilot when no metric is named."""
    if common := [metric for metric in metrics if metric in pilot_metrics]:
        return common
    raise Invalid("The pilot has none of the data's metrics. Use a pilot that measured the same.", "pilot")


def note_left_out(data: LoadedCells, every: Sequence[str], kept: Sequence[str]) -> LoadedCells:
    """Name the metrics that `common_metrics` dropped."""
    if not (dropped := [metric for metric in every if metric not in kept]):
        return data
    message = f"The pilot lacks {listed(dropped)}. To analyse those, ask again without a pilot."
    return replace(data, notices=(Notice("metrics_left_out", message), *data.notices))


def _intent_notices(asked: AnalysisOptions, arms: Sequence[str], design: Design | None) -> Iterator[Notice]:
    if isinstance(asked.shares, list):
        yield from order_notices("shares", arms, asked.shares)
    if design is not None and design.arms[0] != arms[0]:
        ours, theirs = quote_value(arms[0]), quote_value(design.arms[0])
        yield Notice("other_control", f"Effects are against {ours}, but the design's control is {theirs}.")


def require_other_clusters(table: CellTable, pilot: CellTable, runner: Runner, folder: Path) -> None:
    if shared := shared_clusters(table, pilot, runner, folder):
        raise Invalid(
            f"The pilot shares {shared:,} of its cluster ids with the data, and the correction holds only if "
            "they are independent.",
            "pilot",
            Remedy(
                "Use a pilot on other clusters; or, if equal ids are different clusters, set {}.",
                Option("pilot.different_clusters", True),
            ),
        )


def analyse_cells(
    asked: AnalysisOptions,
    data: LoadedCells,
    runner: Runner,
    design: Design | None = None,
    pilot: LoadedCells | None = None,
) -> Analysis:
    """Analyse cells, with progress from 0 to 1. The reader's notices follow the analysis's own."""
    arms, options = resolve(asked, data.table.arms, design)
    options = replace(options, library=options.library or data.library)
    table = replace(data.table, arms=arms)
    analysis = analyse(table, options, runner=runner, pilot=None if pilot is None else pilot.table)
    notices = [*analysis.notices, *_intent_notices(asked, data.table.arms, design)]
    notices += [*mismatch_notices(data.mismatches), *data.notices]
    if pilot is not None:
        about = (*mismatch_notices(pilot.mismatches), *pilot.notices)
        notices += [replace(n, message=f"In the pilot: {n.message}", estimator="dm_corrected") for n in about]
    return replace(analysis, notices=[n for n in notices if n.metric is None or n.metric in analysis.metrics])


def analyse_rows(
    rows: Any,
    reading: DatasetOptions,
    asked: AnalysisOptions,
    runner: Runner,
    design: Design | None = None,
    pilot_rows: Any = None,
    different_clusters: bool = False,
    limits: FileLimits = DEFAULT_LIMITS,
) -> Analysis:
    """Analyse a file or a data frame in this process. A pilot is read with the same options."""
    with tempfile.TemporaryDirectory(prefix="mixwell-") as scratch:
        folder, pilot, read = Path(scratch), None, _READING if pilot_rows is None else _READING / 2
        defined = as_metrics(asked.metrics or ())
        data = load_cells(rows, reading, folder / "data", ProgressRange(runner, 0, read), limits, defined)
        metrics, segments = list(data.table.metrics), list(data.table.segments)
        if pilot_rows is not None:
            try:
                step = ProgressRange(runner, read, _READING)
                pilot = load_cells(pilot_rows, reading, folder / "pilot", step, limits, defined)
            except Invalid as error:
                raise error.within("the pilot", "pilot") from None
            metrics = common_metrics(metrics, pilot.table.metrics)
            data = note_left_out(data, data.table.metrics, metrics)
            if not different_clusters:
                step = ProgressRange(runner, _READING, _READING)
                require_other_clusters(data.table, pilot.table, step, folder)
        found = matches(asked.segment, segments) if asked.segment else []
        segment = segments[found[0]] if len(found) == 1 else asked.segment
        asked = asked.model_copy(update={"metrics": metrics, "segment": segment})
        return analyse_cells(asked, data, OnThreads(ProgressRange(runner, _READING, 1)), design, pilot)
