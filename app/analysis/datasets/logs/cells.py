"""The cells of a log's chosen clusters, through the same definitions and builder as a file's."""

import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from app.analysis.datasets.logs.choice import Choice, ChosenPart, choose
from app.analysis.datasets.logs.intake import CHUNK_WEIGHT
from app.analysis.datasets.logs.mirror import LogMirror
from app.analysis.datasets.logs.rows import hashes
from app.analysis.datasets.logs.units import LogColumns, Tally, UnitBatch
from mixwell.data.builder import NONE, build_cells
from mixwell.data.checks import cell_notices
from mixwell.data.definitions import MetricLayout, survey_metrics, unit_columns
from mixwell.data.files.engine import Engine, connect, files
from mixwell.data.files.names import quote_value
from mixwell.data.parts import Manifest, PartSummary, make_parts
from mixwell.data.roles import MAX_SEGMENT_VALUES
from mixwell.errors import Invalid
from mixwell.method.estimation.cells import CellTable
from mixwell.method.metric import EventTotal
from mixwell.method.notice import Notice
from mixwell.method.runner import Inline, Runner

QUIET = timedelta(minutes=30)  # after this long, a cluster is taken to have ended
LOG_NOTICES = frozenset(
    {"outcomes_without_exposure", "two_rounds", "unfinished_clusters", "unfinished_windows"}
)

_UNFINISHED_SHARE = 0.01


@dataclass(frozen=True)
class CellRequest:
    arms: tuple[str, ...]
    design_rows: int
    columns: LogColumns
    folder: Path  # for the cells, and for DuckDB to spill into
    memory: int


@dataclass(frozen=True)
class CellLayout:
    """The constants that a pass over all of the units found. Cells that share them can be summed together."""

    metrics: list[MetricLayout]
    texts: frozenset[str]  # the covariates that are text
    segments: dict[str, tuple[str, ...]]

    def table(self, arms: Sequence[str], parts: Sequence[PartSummary], folder: Path) -> CellTable:
        manifest = Manifest.of(arms, self.metrics, self.segments, parts)
        return manifest.table(folder, {part.name: part.held for part in parts})


@dataclass(frozen=True)
class LogCells:
    table: CellTable
    layout: CellLayout
    notices: list[Notice]
    mismatches: int


class NewSegmentValue(Invalid):
    """A cluster has a value that the layout does not know."""


def log_cells(request: CellRequest, mirror: LogMirror, choice: Choice, runner: Runner) -> LogCells | None:
    """None if no cluster is chosen. Progress runs from 0 to 1."""
    ((chosen, notices, made),) = runner.map(partial(_begin, request, mirror), [choice], until=0)
    if not chosen:
        return None
    table, layout, seen = made or _make(request, chosen, runner)
    return LogCells(table, layout, notices + seen, sum(part.sums.mismatches for part in chosen))


def _begin(
    request: CellRequest, mirror: LogMirror, choice: Choice
) -> tuple[list[ChosenPart], list[Notice], tuple[CellTable, CellLayout, list[Notice]] | None]:
    """Choose the clusters, and make their cells too if they are few."""
    chosen = choose(mirror, choice)
    made = _make(request, chosen, Inline()) if len(in_chunks(chosen)) == 1 else None
    return chosen, list(log_notices(mirror, chosen, request.columns, choice)), made


def in_chunks(parts: Sequence[ChosenPart]) -> list[list[ChosenPart]]:
    chunks: list[list[ChosenPart]] = []
    for part in parts:
        if not chunks or sum(other.weight for other in chunks[-1]) + part.weight > CHUNK_WEIGHT * 1.1:
            chunks.append([])
        chunks[-1].append(part)
    return chunks


def _make(
    request: CellRequest, chosen: Sequence[ChosenPart], runner: Runner
) -> tuple[CellTable, CellLayout, list[Notice]]:
    chunks, columns = in_chunks(chosen), request.columns
    staged = runner.map(partial(_stage, request), chunks, until=0.4)
    tally: Tally = sum((tally for _, tally, _ in staged), Counter())
    texts = frozenset(name for name in columns.covariates if tally["text", name] >= tally["number", name])
    values = tuple(sorted({value for _, _, values in staged for value in values}))
    if len(values) > MAX_SEGMENT_VALUES:
        cause = (
            f"The segment {quote_value(columns.segment)} has more than the limit of {MAX_SEGMENT_VALUES} "
            "values"
        )
        raise Invalid(f"{cause}, so effects cannot be split by it. Log one that groups them.", "segment")
    paths = [path for paths, _, _ in staged for path in paths]
    (layouts,) = runner.map(partial(_survey, request, texts), [paths], until=0.5)
    layout = CellLayout(layouts, texts, {} if columns.segment is None else {columns.segment: values})
    parts = [part for some in runner.map(partial(_write, request, layout), chunks, until=1) for part in some]
    # The design, not the caller, gave the clusters their arms, so shares that differ by segment are chance.
    seen = cell_notices(Manifest.of(request.arms, layouts, {}, parts), layouts, parts)
    return layout.table(request.arms, parts, request.folder), layout, [*_tally_notices(columns, tally), *seen]


def _stage(request: CellRequest, parts: Sequence[ChosenPart]) -> tuple[list[Path], Tally, list[str]]:
    """Write the units' values for the survey. Returns their files, a tally, and the segment's values."""
    paths, tally, values = [], Tally(), set()
    for batch in request.columns.batches(parts):
        paths.append(request.folder / f"units-{secrets.token_hex(8)}.parquet")
        units = batch.units().drop_columns("cluster_id")
        pq.write_table(units, paths[-1], use_dictionary=False, write_statistics=False)
        tally += batch.tally
        if request.columns.segment is not None:
            values.update(pc.unique(_segment(batch).drop_null())[: MAX_SEGMENT_VALUES + 1].to_pylist())
    return paths, tally, list(values)


def _segment(batch: UnitBatch) -> pa.Array:
    return batch.labels(f"segment:{batch.columns.segment}")[1]


def _survey(request: CellRequest, texts: frozenset[str], paths: Sequence[Path]) -> list[MetricLayout]:
    with connect(request.folder, request.memory) as db:
        rows = request.columns.rows(db, f"read_parquet({files(*paths)})", texts)
        return survey_metrics(rows, request.columns.metrics)


def _write(request: CellRequest, layout: CellLayout, parts: Sequence[ChosenPart]) -> list[PartSummary]:
    with connect(request.folder, request.memory) as db:
        return list(cell_parts(db, request, layout, parts, request.folder))


def cell_parts(
    db: Engine, request: CellRequest, layout: CellLayout, parts: Sequence[ChosenPart], folder: Path | None
) -> Iterator[PartSummary]:
    """Written to `folder`, or held in memory if there is none."""
    defined = unit_columns(request.columns.rows(db, "units", layout.texts), layout.metrics)
    query = ", ".join(["cluster_id", "arm", *(f"{sql} AS {name}" for name, sql in defined.items())])
    for batch in request.columns.batches(parts):
        cells = build_cells(db.from_arrow(batch.units()).project(query).to_arrow_table())
        place, clusters = cells["cluster_id"].to_numpy(), batch.clusters
        row, round_ = (clusters[name].to_numpy() for name in ("row", "round"))
        # A later round's rows, one for each arm, follow those of the design and of the rounds before it.
        row = np.where(round_ > 0, request.design_rows + (round_ - 1) * len(request.arms) + row, row)
        cells = cells.drop_columns("cluster_id").append_column(
            "cluster_id", clusters["cluster_id"].take(place)
        )
        cells = cells.append_column("row", [row[place]])
        for values in layout.segments.values():
            labels = _segment(batch)
            codes = pc.index_in(labels, pa.array(values, pa.string()))
            if codes.null_count > labels.null_count:
                raise NewSegmentValue("A segment has a new value.")
            cells = cells.append_column(
                "segment_0", [codes.fill_null(NONE).to_numpy().astype(np.int16)[place]]
            )
        yield from make_parts(cells, f"cells-{secrets.token_hex(8)}", folder)


def log_notices(
    mirror: LogMirror, chosen: Sequence[ChosenPart], columns: LogColumns, choice: Choice
) -> Iterator[Notice]:
    """Those of LOG_NOTICES."""
    unmatched: Counter[int] = Counter()
    for part in mirror.parts:
        unmatched.update(part.unmatched)
    for metric in columns.metrics:
        names = hashes(source for source in metric.sources if isinstance(source, str)).tolist()
        if count := sum(unmatched[name] for name in names):
            yield Notice(
                "outcomes_without_exposure",
                f"{count:,} of this metric's outcomes are for units with no exposure, and are left out. "
                "That is expected of clusters that were not enrolled; otherwise, check that both logs "
                "spell ids alike.",
                metric.name,
            )
    if count := sum(part.sums.two_rounds for part in chosen):
        yield Notice(
            "two_rounds",
            f"{count:,} of the clusters were served by two rounds, and count under their first. Send the "
            "same started_at with each of a cluster's calls.",
        )
    latest = max((part.sums.first_at[1] for part in chosen), default=0)
    for metric in columns.metrics:
        windows = [source.window_seconds or 0 for source in metric.sources if isinstance(source, EventTotal)]
        if (window := max(windows, default=0)) and latest + window * 1e6 > choice.time:
            yield Notice(
                "unfinished_windows",
                f"Some units were exposed less than this metric's window of {window:,.15g} seconds ago, so "
                "their later events are missing. Set settle_seconds to at least the window.",
                metric.name,
            )
    if choice.unsettled and columns.metrics and _many_heard_of(chosen, choice.time - QUIET.seconds * 10**6):
        yield Notice(
            "unfinished_clusters",
            f"Some of these clusters had an exposure, outcome or event in the last {QUIET.seconds // 60} "
            "minutes, so they may be unfinished. An arm that helps early and harms late then looks better "
            "than it is. Set settle_seconds to the time that a cluster takes to finish.",
        )


def _many_heard_of(chosen: Sequence[ChosenPart], since: int) -> bool:
    wanted = _UNFINISHED_SHARE * sum(part.sums.clusters for part in chosen)
    for part in reversed(chosen):
        if part.sums.first_at[0] > since:
            wanted -= part.sums.clusters
        elif part.sums.last_at > since:
            wanted -= int((part.read()["last_at"].to_numpy() > since).sum())
        if wanted <= 0:
            return True
    return False


def _tally_notices(columns: LogColumns, tally: Tally) -> Iterator[Notice]:
    for metric in columns.metrics:
        for total in (source for source in metric.sources if isinstance(source, EventTotal)):
            name = quote_value(total.event)
            if not tally["counted", total]:
                message = f"No event {name} counts for any unit, so each has 0. Check its name and its ids."
                yield Notice("no_events", message, metric.name)
            if count := tally["left out", total]:
                yield Notice(
                    "events_left_out",
                    f"{count:,} of these clusters' events {name} came before their unit's exposure, or are "
                    "for a unit with none, and are left out. If that is a surprise, check the ids and the "
                    "clocks.",
                    metric.name,
                )
            if count := tally["no value", total]:
                message = (
                    f"{count:,} of the events {name} have no value, and add nothing to the {total.aggregate}."
                )
                yield Notice("events_without_value", message, metric.name)
        for name in metric.covariates:
            if 0 < (count := tally["text", name]) < tally["number", name]:
                message = (
                    f"The covariate {quote_value(name)} is text in {count:,} of the clusters, and was taken "
                    "as"
                )
                yield Notice("covariate_not_a_number", f"{message} missing there.", metric.name)
