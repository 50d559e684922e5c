"""Cells at rest: parts of whole clusters, and the manifest that makes a table of them.

A part has a row per cell and the columns that `build_cells` gives. It is a Parquet file, or stays in memory.
"""

import secrets
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import BaseModel

from mixwell.data.builder import VARIES, build_cells
from mixwell.data.columns import KeptColumns
from mixwell.data.definitions import MetricLayout
from mixwell.data.files.names import quote_value
from mixwell.data.stored_metrics import StoredMetric, find_stored
from mixwell.errors import Conflict, Invalid, NotFound
from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells, CellTable
from mixwell.method.metric import Metric, as_metric

FORMAT = 1
FILES_GONE = (
    "The dataset's files are not in the data folder. It was deleted, or this process does not "
    "share MIXWELL_DATA_DIR with the one that stored it. Upload the file again."
)

_CELLS_PER_PART = 1_000_000
_VALUES_PER_PART = 16_000_000


class SegmentColumn(BaseModel, frozen=True):
    index: int
    values: tuple[str, ...]


@dataclass(frozen=True)
class PartProfile:
    """The few sums of a part that the notices need."""

    largest: tuple[int, str]  # its largest cluster's units and id
    squared_sizes: float
    moments: Floats  # (metrics, 3) the count, sum and sum of squares of the centred outcomes
    # By segment, (values + 1, arms, 3): the count, sum and sum of squares of clusters' shares of each arm.
    shares: Mapping[int, Floats]


@dataclass(frozen=True)
class PartSummary:
    name: str
    clusters: int
    cells: int
    units: int
    varying: frozenset[int]  # would-be segments that have two values in some cluster
    held: pa.Table | None  # the cells, if they were not written
    profile: PartProfile


class Manifest(BaseModel, frozen=True):
    format: int = FORMAT
    arms: tuple[str, ...]
    metrics: tuple[str, ...]
    centres: tuple[float, ...]
    segments: dict[str, SegmentColumn]
    clusters: int
    cells: int
    units: int
    parts: tuple[str, ...]
    defined: dict[str, MetricLayout] = {}  # the metrics that are more than the column of their name
    kept: KeptColumns | None = None  # of the units, if they are stored beside the parts

    @classmethod
    def of(
        cls,
        arms: Sequence[str],
        layouts: Sequence[MetricLayout] | dict[str, float],
        segments: dict[str, tuple[str, ...]],
        parts: Sequence[PartSummary],
    ) -> Self:
        if isinstance(layouts, dict):
            layouts = [MetricLayout(metric=as_metric(name), centre=c) for name, c in layouts.items()]
        varying = {index for part in parts for index in part.varying}
        return cls(
            arms=tuple(arms),
            metrics=tuple(layout.metric.name for layout in layouts),
            centres=tuple(layout.centre for layout in layouts),
            defined={
                each.metric.name: each for each in layouts if each.metric != as_metric(each.metric.name)
            },
            segments={
                name: SegmentColumn(index=index, values=values)
                for index, (name, values) in enumerate(segments.items())
                if index not in varying
            },
            clusters=sum(part.clusters for part in parts),
            cells=sum(part.cells for part in parts),
            units=sum(part.units for part in parts),
            parts=tuple(part.name for part in parts),
        )

    @property
    def layouts(self) -> list[MetricLayout]:
        return [
            self.defined.get(name) or MetricLayout(metric=as_metric(name), centre=centre)
            for name, centre in zip(self.metrics, self.centres, strict=True)
        ]

    def table(
        self, folder: Path, held: Mapping[str, pa.Table | None] = {}, metrics: Sequence[Metric] = ()
    ) -> CellTable:
        """The table of the parts in `folder`, or of those `held` in memory, with any other `metrics`."""
        if self.format > FORMAT:
            raise Conflict(f"These cells are in format {self.format}, from a newer Mixwell. Upgrade it.")
        stored = {each.metric.name: each for each in self._serving(metrics)}
        places = {name: segment.index for name, segment in self.segments.items()}
        parts = tuple(ArrowPart(folder / name, stored, places, held.get(name)) for name in self.parts)
        values = {name: segment.values for name, segment in self.segments.items()}
        definitions = {name: each.metric for name, each in stored.items() if each.metric != as_metric(name)}
        caps = {n: s.layout.cap for n, s in stored.items() if s.layout and s.layout.cap is not None}
        return CellTable(
            self.arms, tuple(stored), values, self.clusters, self.units, parts, definitions, caps
        )

    def _serving(self, metrics: Sequence[Metric]) -> Iterator[StoredMetric]:
        if not metrics:
            yield from (StoredMetric(layout.metric, i, layout) for i, layout in enumerate(self.layouts))
        for metric, found in zip(metrics, find_stored(self.layouts, metrics), strict=True):
            if found is None:
                raise Invalid(
                    f"The metric {quote_value(metric.name)} needs a row for each unit, and these data are "
                    "sums. Sums serve only means, totals per cluster, and missing as zero.",
                    "metrics",
                )
            yield found


@dataclass(frozen=True)
class ArrowPart:
    path: Path
    metrics: dict[str, StoredMetric]
    segments: dict[str, int]
    held: pa.Table | None = None

    def read(self, columns: Sequence[str]) -> pa.Table:
        """At least those of the columns that the part has."""
        if self.held is not None:
            return self.held
        try:
            with pq.ParquetFile(self.path) as file:
                return file.read(columns, use_threads=False)
        except FileNotFoundError:
            raise NotFound(FILES_GONE) from None

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        wanted = ["cluster", "arm", "assigned", "row"]
        wanted += dict.fromkeys(column for name in metrics for column in self.metrics[name].columns)
        wanted += [] if segment is None else [f"segment_{self.segments[segment]}"]
        stored = self.read(wanted)

        def whole(name: str) -> Ints:
            return np.asarray(stored[name].to_numpy(), dtype=np.int64)

        def of_clusters(name: str) -> Ints:
            return whole(name)[np.flatnonzero(np.diff(cluster, prepend=-1))]

        cluster, assigned = whole("cluster"), whole("assigned")
        return Cells(
            cluster,
            whole("arm"),
            assigned,
            {name: self.metrics[name].measure(stored, assigned) for name in metrics},
            of_clusters("row") if "row" in stored.schema.names else None,
            None if segment is None else of_clusters(wanted[-1]),
        )


def write_parts(batches: Iterable[pa.Table], folder: Path, prefix: str) -> list[PartSummary]:
    """Store rows for `build_cells` that come with each cluster's rows adjacent."""
    groups = enumerate(_whole_clusters(batches))
    return [part for i, rows in groups for part in make_parts(build_cells(rows), f"{prefix}-{i}", folder)]


def _whole_clusters(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= _part_size(batch):
            rows = pa.concat_tables(held)
            last = pc.index(rows["cluster_id"], rows["cluster_id"][-1]).as_py()  # which may go on
            held = [rows.slice(last)]
            if last:
                yield rows.slice(0, last)
    if sum(map(len, held)):
        yield pa.concat_tables(held)


def _part_size(cells: pa.Table) -> int:
    return int(min(_CELLS_PER_PART, _VALUES_PER_PART // cells.num_columns))


def make_parts(cells: pa.Table, prefix: str, folder: Path | None) -> Iterator[PartSummary]:
    """Cut the result of `build_cells` into parts, and write them if there is a `folder`."""
    cluster = cells["cluster"].to_numpy()
    starts = np.unique(cluster.searchsorted(cluster[:: _part_size(cells)]))
    for i, (start, stop) in enumerate(zip(starts, [*starts[1:], len(cells)], strict=True)):
        numbers, name = cluster[start:stop] - cluster[start], f"{prefix}-{i}.parquet"
        part = cells[start:stop].drop_columns("cluster").append_column("cluster", [numbers])
        segments = (column for column in part.column_names if column.startswith("segment_"))
        varying = frozenset(int(s.removeprefix("segment_")) for s in segments if VARIES in part[s].to_numpy())
        if folder is not None:
            _write(part, folder / name)
        units = int(part["assigned"].to_numpy().sum())
        held, profile = None if folder else part, _profile(part, varying)
        yield PartSummary(name, int(numbers[-1]) + 1, len(part), units, varying, held, profile)


def _profile(cells: pa.Table, varying: Collection[int]) -> PartProfile:
    """`varying` are the segments to pass over."""
    cluster, assigned = cells["cluster"].to_numpy(), cells["assigned"].to_numpy()
    sizes, moments, shares = np.bincount(cluster, assigned), [], {}
    for name in cells.column_names:
        kind, _, i = name.partition("_")
        if kind == "n":
            n, total, m2 = (cells[f"{sums}_{i}"].to_numpy() for sums in ("n", "total", "m2"))
            moments.append((n.sum(), total.sum(), m2.sum() + total @ (total / np.maximum(n, 1))))
        elif kind == "segment" and int(i) not in varying:
            shares[int(i)] = _share_sums(cells, cells[name].to_numpy() + 1, assigned / sizes[cluster])
    top = int(sizes.argmax())
    largest = int(sizes[top]), str(cells["cluster_id"][int(cluster.searchsorted(np.int32(top)))].as_py())
    return PartProfile(largest, float(sizes @ sizes), np.reshape(moments, (-1, 3)), shares)


def _share_sums(cells: pa.Table, values: Floats, shares: Floats) -> Floats:
    arm, firsts = cells["arm"].to_numpy(), np.diff(cells["cluster"].to_numpy(), prepend=-1) > 0
    sums = np.empty((int(values.max()) + 1, int(arm.max()) + 1, 3))
    place = values.astype(np.int64) * sums.shape[1] + arm
    sums[..., 0] = np.bincount(values[firsts].astype(np.int64))[:, None]
    for power in (1, 2):
        sums[..., power] = np.bincount(place, shares**power, sums.size // 3).reshape(sums.shape[:2])
    return sums


def _write(cells: pa.Table, path: Path) -> None:
    """The file is renamed into place, since a chunk of a job may run twice, even at once."""
    draft = path.with_suffix(f".{secrets.token_hex(4)}.draft")
    cells = cells.drop_columns("cluster_id").append_column("cluster_id", text_ids(cells))
    pq.write_table(
        cells.replace_schema_metadata({"mixwell.cells": str(FORMAT)}),
        draft,
        use_dictionary=[
            n for n in cells.column_names if not n.startswith(("cluster", "total_", "m2_", "values_"))
        ],
        column_encoding={"cluster": "DELTA_BINARY_PACKED", "cluster_id": "DELTA_BYTE_ARRAY"},
        write_statistics=False,
    )
    draft.replace(path)


def text_ids(cells: pa.Table) -> pa.ChunkedArray:
    return cells["cluster_id"].cast(pa.string())
