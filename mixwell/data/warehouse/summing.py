"""From a query to cells. The warehouse runs one GROUP BY, and its rows are merged here in bounded memory."""

import secrets
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mixwell.data import roles
from mixwell.data.builder import NONE, VARIES, build_cells
from mixwell.data.checks import cell_notices
from mixwell.data.columns import columns_of
from mixwell.data.definitions import MetricLayout, pieces_of_sums, sum_columns, survey_metrics
from mixwell.data.files.engine import connect, files
from mixwell.data.files.ids import Labels, loose
from mixwell.data.files.names import advise, listed, quote_value
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits
from mixwell.data.files.table import Column, guessed_column
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import Manifest, PartSummary, make_parts
from mixwell.data.reduce import Reduced
from mixwell.data.warehouse.connection import Session, in_session
from mixwell.data.warehouse.query import Query
from mixwell.data.warehouse.rows import QueryRows, describe_query
from mixwell.errors import Invalid, TooLarge, quote_private
from mixwell.method.arrays import Ints
from mixwell.method.limits import MAX_ARMS, MAX_ID_BYTES
from mixwell.method.metric import Metric, as_metrics
from mixwell.method.notice import Notice

_SHARE_OF_MEMORY = 8  # of the limit, that fetched rows may fill: merging them takes several times as much
_OPTIONS = {"cluster", "unit", "arm", "control", "metric", "labels"}
_START = "start"  # the column of each piece's earliest time, in microseconds


class Enrolment(Protocol):
    """What an experiment knows about its units, and a query does not."""

    @property
    def arms(self) -> tuple[str, ...]: ...

    def time_column(self, rows: QueryRows) -> Column | None: ...

    def with_arms(self, rows: QueryRows, cluster: Column, unit: Column) -> str:
        """The rows' SELECT, with each unit's arm by the recipe, in the column `arm`."""

    def library_rows(self, ids: Sequence[str], starts: Sequence[int | None] | None) -> Ints:
        """Each cluster's library row, or -1 to leave it out."""

    def notices(self) -> list[Notice]: ...


@dataclass
class _Codes:
    """Numbers the values of a column in the order in which they come."""

    most: int
    seen: dict[str, int] = field(default_factory=dict)

    def of(self, values: pa.Array) -> Ints:
        """NONE for no value, and VARIES once there are too many, or one is too long to be a name."""
        coded = values.dictionary_encode()
        texts = [text or "" for text in _texts(coded.dictionary[: self.most + 2]).to_pylist()]
        if (
            not self.fits
            or len(texts) > self.most + 1
            or any(len(t.encode()) > MAX_ID_BYTES or "\0" in t for t in texts)
        ):
            self.most = -1
            return np.full(len(values), VARIES)
        codes = [self.seen.setdefault(text, len(self.seen)) if text.strip() else NONE for text in texts]
        return np.asarray(np.take([*codes, NONE], coded.indices.fill_null(len(codes)).to_numpy()))

    @property
    def fits(self) -> bool:
        return len(self.seen) <= self.most

    def places(self, order: Sequence[str]) -> Ints:
        """Indexed by a code, its place in `order`. VARIES and NONE stay as they are."""
        return np.array([*map(list(order).index, self.seen), VARIES, NONE])


@dataclass
class _Plan:
    """One GROUP BY, and how to read its rows."""

    clusters: list[Column]
    arm: Column
    time: Column | None
    segments: dict[Column, _Codes]
    layouts: list[MetricLayout]
    unusable: dict[str, str]
    notices: list[Notice]
    arms: _Codes = field(default_factory=lambda: _Codes(MAX_ARMS))

    def fetch(self, rows: QueryRows) -> Iterator[pa.Table]:
        keys = [rows.label(column) for column in (*self.clusters, self.arm)]
        sums, more_keys = sum_columns(rows, self.layouts)
        sums = {"assigned": "COUNT(*)", **sums, **({_START: f"MIN({self.time.sql})"} if self.time else {})}
        ends = [f"{end}({rows.label(column)})" for column in self.segments for end in ("MIN", "MAX")]
        selected = ", ".join(f"{sql} AS s{i}" for i, sql in enumerate([*keys, *sums.values(), *ends]))
        for batch in rows.session.stream(
            f"SELECT {selected} FROM {rows.sql} GROUP BY {', '.join(keys + more_keys)}"
        ):
            columns = iter(batch)
            pieces = {"cluster_id": _cluster_ids([(column, next(columns)) for column in self.clusters])}
            pieces["arm"] = self._arm_codes(next(columns))
            pieces |= {name: next(columns) for name in sums}
            pieces["assigned"] = pieces["assigned"].cast(pa.int64())
            if self.time:
                pieces[_START] = _micros(pieces[_START])
            for i, codes in enumerate(self.segments.values()):
                low, high = codes.of(next(columns)), codes.of(next(columns))
                pieces[f"segment_{i}"] = np.where((low == high) | (low == NONE), high, VARIES).astype(
                    np.int16
                )
            yield pieces_of_sums(pa.table(pieces), self.layouts)

    def _arm_codes(self, values: pa.Array) -> Ints:
        codes, name = self.arms.of(values), quote_value(self.arm.name)
        if not self.arms.fits:
            raise Invalid(
                f"Column {name} is past the limit of {MAX_ARMS} arms of {MAX_ID_BYTES} bytes.", "arm"
            )
        if NONE in codes:
            raise Invalid(f"Some rows have nothing in column {name}. Leave them out in the query.", "query")
        return codes.astype(np.int16)


def reduce_query(
    query: Query,
    options: DatasetOptions,
    folder: Path,
    limits: FileLimits = DEFAULT_LIMITS,
    metrics: Sequence[Metric] = (),
    *,
    store: bool = True,
    enrolment: Enrolment | None = None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Reduced:
    """Reduce a query to parts in `folder`. Without `store`, they stay in memory if they fit."""
    columns_of(metrics := metrics or as_metrics(options.metric))
    for name in options.model_dump(exclude_defaults=True, exclude=_OPTIONS):
        raise Invalid(
            "This option is for files and frames, not queries.", name, advise("Leave out {}.", **{name: None})
        )
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as scratch:
        spool = _Spool(Path(scratch), limits.memory)
        plan = in_session(query, partial(_fetch, query, options, metrics, enrolment, spool), cancelled)
        arms, places = _order_arms(plan, options, enrolment)
        values = {c.name: tuple(sorted(codes.seen)) for c, codes in plan.segments.items()}
        parts, prefix = list[PartSummary](), f"cells-{secrets.token_hex(4)}"  # a chunk may run twice at once
        for i, pieces in enumerate(spool.whole_clusters()):
            pieces = _recoded(pieces, "arm", places)
            for k, (column, codes) in enumerate(plan.segments.items()):
                order = codes.places(values[column.name])
                pieces = _recoded(
                    pieces, f"segment_{k}", order if codes.fits else np.full_like(order, VARIES)
                )
            if len(pieces := _enrolled(pieces, enrolment) if enrolment else pieces):
                parts += make_parts(
                    build_cells(pieces), f"{prefix}-{i}", folder if store or spool.paths else None
                )
    manifest = Manifest.of(arms, plan.layouts, values, parts)
    most = max(4, manifest.clusters // 2)  # a value for nearly every cluster groups nothing
    segments = {name: segment for name, segment in manifest.segments.items() if len(segment.values) <= most}
    manifest = manifest.model_copy(update={"segments": segments})
    notices = (
        *plan.notices,
        *(enrolment.notices() if enrolment else ()),
        *cell_notices(manifest, plan.layouts, parts),
    )
    settled = {"cluster": ", ".join(c.name for c in plan.clusters), "arm": plan.arm.name, "control": arms[0]}
    table = manifest.table(folder, {part.name: part.held for part in parts})
    return Reduced(table, manifest, manifest.units, "query", settled, plan.unusable, notices)


def _fetch(
    query: Query,
    options: DatasetOptions,
    metrics: Sequence[Metric],
    enrolment: Enrolment | None,
    spool: "_Spool",
    session: Session,
) -> _Plan:
    plan, rows = _make_plan(describe_query(session, query.sql), options, metrics, enrolment)
    fetched = 0
    for pieces in plan.fetch(rows):
        if (fetched := fetched + len(pieces)) > query.max_rows:
            raise TooLarge(
                f"The sums fill more than the limit of {query.max_rows:,} rows: one for each cell, "
                "or for each value of a quantile's outcome. Select fewer clusters, or round that outcome."
            )
        if session.stopped:
            break
        spool.add(pieces)
    return plan


def _make_plan(
    rows: QueryRows, options: DatasetOptions, metrics: Sequence[Metric], enrolment: Enrolment | None
) -> tuple[_Plan, QueryRows]:
    """The plan, and the rows with their arms."""
    table, read, with_arms = rows.table, columns_of(metrics, covariates=False), rows
    clusters = roles.pick_cluster(table, options)
    notices = [] if options.cluster else guessed_column("cluster", clusters[0])
    if enrolment and options.arm is None and not table.usual("arm", clusters):
        arm, unit = Column("arm by the recipe", "arm"), table.pick("unit", options.unit, clusters)
        with_arms = replace(rows, select=enrolment.with_arms(rows, clusters[0], unit))
    else:
        arm = table.pick("arm", options.arm, clusters)
        notices += [] if options.arm else guessed_column("arm", arm)
    time = enrolment.time_column(rows) if enrolment else None
    taken = [*clusters, arm, *([time] if time else [])]
    taken += roles.pick_units(table, options.unit, taken, read)
    unusable: dict[str, str] = {}
    if not metrics:
        metrics, unusable, left_out = rows.default_metrics(taken)
        notices += left_out
    if not metrics:
        raise Invalid(f"No column of the query holds an outcome as numbers, of {listed(unusable)}.", "query")
    outcomes = [table.named(name, "metrics") for name in columns_of(metrics, covariates=False)]
    for column in outcomes:
        if column in (*clusters, arm):
            raise Invalid(f"Column {quote_value(column.name)} holds ids or arms. Name another.", "metrics")
        if column.stored_as == "duration":
            notices.append(Notice("duration", f"Column {quote_value(column.name)} was read as seconds."))
    segments = {
        column: _Codes(roles.MAX_SEGMENT_VALUES)
        for column in rows.possible_segments(clusters, taken + outcomes)
    }
    return _Plan(clusters, arm, time, segments, survey_metrics(rows, metrics), unusable, notices), with_arms


def _order_arms(
    plan: _Plan, options: DatasetOptions, enrolment: Enrolment | None
) -> tuple[tuple[str, ...], Ints]:
    """The arms, control first, and each code's place among them."""
    found, column = list(plan.arms.seen), quote_value(plan.arm.name)
    if enrolment and (odd := [name for name in found if name not in enrolment.arms]):
        raise Invalid(
            f"Column {column} holds {quote_private(odd[0])}, and the arms are {listed(enrolment.arms)}.",
            "arm",
        )
    if enrolment:
        return enrolment.arms, plan.arms.places(enrolment.arms)
    if options.labels != "exact" and len(set(map(loose, found))) < len(found):
        remedy = advise("Give each arm one spelling in the query, or set {}.", labels="exact")
        raise Invalid(
            f"Some arms in column {column} differ only in case or form: {listed(found)}.", "labels", remedy
        )
    arms, notices = roles.order_arms(
        Labels(plan.arm, "", {name: name for name in found}, ()), options.control
    )
    plan.notices += notices
    return arms, plan.arms.places(arms)


def _recoded(pieces: pa.Table, name: str, places: Ints) -> pa.Table:
    codes = places.astype(np.int16)[pieces[name].to_numpy()]
    return pieces.set_column(pieces.column_names.index(name), name, [codes])


def _enrolled(pieces: pa.Table, enrolment: Enrolment) -> pa.Table:
    has_times = _START in pieces.column_names
    clusters = pieces.group_by("cluster_id").aggregate([(_START, "min")] * has_times)
    starts = clusters[f"{_START}_min"].to_pylist() if has_times else None
    rows = enrolment.library_rows(clusters["cluster_id"].cast(pa.string()).to_pylist(), starts)
    rows = rows[pc.index_in(pieces["cluster_id"], clusters["cluster_id"].combine_chunks()).to_numpy()]
    return pieces.drop_columns([_START] * has_times).append_column("row", [rows]).filter(rows >= 0)


def _texts(values: pa.Array) -> pa.Array:
    """12.0 and 12.00 are 12."""
    try:
        texts = values.cast(pa.string())
    except pa.ArrowInvalid:
        raise Invalid(
            "An id or a name is not UTF-8 text. Convert it in the query, as with HEX.", "query"
        ) from None
    if pa.types.is_floating(values.type) or pa.types.is_decimal(values.type):
        return pc.replace_substring_regex(texts, r"\.0*$|(\.\d*[1-9])0+$", r"\1")
    return texts


def _cluster_ids(columns: Sequence[tuple[Column, pa.Array]]) -> pa.Array:
    parts = []
    for column, ids in columns:
        name = quote_value(column.name)
        if pa.types.is_floating(ids.type):
            if not pc.all(pc.and_(pc.equal(ids, pc.floor(ids)), pc.less_equal(pc.abs(ids), 2.0**53))).as_py():
                raise Invalid(f"The ids in column {name} may have lost digits. Select them as text.", "query")
            ids = ids.cast(pa.int64())
        ids = ids if pa.types.is_integer(ids.type) else _texts(ids)
        sizes = pc.min_max(pc.binary_length(ids)).as_py().values() if ids.type == pa.string() else ()
        if ids.null_count or not all(0 < size <= MAX_ID_BYTES for size in sizes):
            cause = f"Some ids in column {name} are NULL, empty or past the limit of {MAX_ID_BYTES} bytes."
            raise Invalid(f"{cause} Mend them or leave them out in the query.", "query")
        parts.append(ids)
    if len(parts) == 1:
        return parts[0]
    escaped = (pc.replace_substring_regex(ids.cast(pa.string()), r"[\\|]", r"\\\0") for ids in parts)
    return pc.binary_join_element_wise(*escaped, "|")


def _micros(times: pa.Array) -> pa.Array:
    if pa.types.is_integer(times.type):  # how some versions of ClickHouse send days and whole seconds
        return pc.multiply(times.cast(pa.int64()), 10**6 * (86_400 if times.type == pa.uint16() else 1))
    return times.cast(pa.timestamp("us"), safe=False).cast(pa.int64())


@dataclass
class _Spool:
    """Pieces of cells in any order, which go to disk once they are too many for memory."""

    folder: Path
    memory: int
    held: list[pa.Table] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    size: int = 0

    def add(self, pieces: pa.Table) -> None:
        self.held.append(pieces)
        self.size += pieces.nbytes
        if self.size > self.memory // _SHARE_OF_MEMORY:
            self._write()

    def whole_clusters(self) -> Iterator[pa.Table]:
        if not self.paths:
            yield from [self._take(len({each.schema for each in self.held}) > 1)] if self.held else []
            return
        self._write()
        with connect(self.folder, self.memory) as db:
            for bucket in range(buckets := len(self.paths)):
                rows = (
                    f"FROM read_parquet({files(*self.paths)}) WHERE hash(cluster_id) % {buckets} = {bucket}"
                )
                yield db.sql(rows).to_arrow_table()

    def _write(self) -> None:
        if self.held:
            self.paths.append(self.folder / str(len(self.paths)))
            pq.write_table(self._take(True), self.paths[-1])

    def _take(self, as_text: bool) -> pa.Table:
        """Batches may differ in the type of their ids, since a driver's integers have no size."""
        held, self.held, self.size = self.held, [], 0
        if as_text:
            held = [each.set_column(0, "cluster_id", each["cluster_id"].cast(pa.string())) for each in held]
        return pa.concat_tables(held)
