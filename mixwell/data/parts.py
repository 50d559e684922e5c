"""Cells at rest: parts of whole clusters, and the manifest that makes a table of them.

A part has a row per cell and the columns that `build_cells` gives. It is a Parquet file, or stays in memory.
"""

import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import BaseModel

from mixwell.data.builder import VARIES, build_cells
from mixwell.errors import Conflict, NotFound
from mixwell.method.arrays import Ints
from mixwell.method.estimation.cells import Cells, CellTable, Measure

FORMAT = 1

_CELLS_PER_PART = 1_000_000
_VALUES_PER_PART = 16_000_000


class SegmentColumn(BaseModel, frozen=True):
    index: int
    values: tuple[str, ...]


@dataclass(frozen=True)
class PartSummary:
    name: str
    clusters: int
    cells: int
    units: int
    varying: frozenset[int]  # would-be segments that have two values in some cluster
    held: pa.Table | None  # the cells, if they were not written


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

    @classmethod
    def of(
        cls,
        arms: Sequence[str],
        centres: dict[str, float],
        segments: dict[str, tuple[str, ...]],
        parts: Sequence[PartSummary],
    ) -> Self:
        varying = {index for part in parts for index in part.varying}
        return cls(
            arms=tuple(arms),
            metrics=tuple(centres),
            centres=tuple(centres.values()),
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

    def table(self, folder: Path, held: Mapping[str, pa.Table | None] = {}) -> CellTable:
        """The table of the parts in `folder`, or of those `held` in memory."""
        if self.format > FORMAT:
            raise Conflict(f"These cells are in format {self.format}, from a newer Mixwell. Upgrade it.")
        metrics = {name: (index, self.centres[index]) for index, name in enumerate(self.metrics)}
        places = {name: segment.index for name, segment in self.segments.items()}
        parts = tuple(ArrowPart(folder / name, metrics, places, held.get(name)) for name in self.parts)
        values = {name: segment.values for name, segment in self.segments.items()}
        return CellTable(self.arms, self.metrics, values, self.clusters, self.units, parts)


@dataclass(frozen=True)
class ArrowPart:
    path: Path
    metrics: dict[str, tuple[int, float]]  # each one's index and centre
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
            raise NotFound(
                "The dataset's cells are not in the data folder. It was deleted, or this process does not "
                "share MIXWELL_DATA_DIR with the one that stored it. Upload the file again."
            ) from None

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        wanted = ["cluster", "arm", "assigned", "row"]
        wanted += [f"{sum_}_{self.metrics[name][0]}" for name in metrics for sum_ in ("n", "total", "m2")]
        wanted += [] if segment is None else [f"segment_{self.segments[segment]}"]
        stored = self.read(wanted)

        def whole(name: str) -> Ints:
            return np.asarray(stored[name].to_numpy(), dtype=np.int64)

        def measure(i: int, centre: float) -> Measure:
            total, m2 = (stored[f"{name}_{i}"].to_numpy() for name in ("total", "m2"))
            return Measure(centre, whole(f"n_{i}"), total, m2)

        def of_clusters(name: str) -> Ints:
            return whole(name)[np.flatnonzero(np.diff(cluster, prepend=-1))]

        cluster = whole("cluster")
        return Cells(
            cluster,
            whole("arm"),
            whole("assigned"),
            {name: measure(*self.metrics[name]) for name in metrics},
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
        yield PartSummary(name, int(numbers[-1]) + 1, len(part), units, varying, None if folder else part)


def _write(cells: pa.Table, path: Path) -> None:
    """The file is renamed into place, since a chunk of a job may run twice, even at once."""
    draft = path.with_suffix(f".{secrets.token_hex(4)}.draft")
    cells = cells.drop_columns("cluster_id").append_column("cluster_id", text_ids(cells))
    pq.write_table(
        cells.replace_schema_metadata({"mixwell.cells": str(FORMAT)}),
        draft,
        use_dictionary=[n for n in cells.column_names if not n.startswith(("cluster", "total_", "m2_"))],
        column_encoding={"cluster": "DELTA_BINARY_PACKED", "cluster_id": "DELTA_BYTE_ARRAY"},
        write_statistics=False,
    )
    draft.replace(path)


def text_ids(cells: pa.Table) -> pa.ChunkedArray:
    return cells["cluster_id"].cast(pa.string())
