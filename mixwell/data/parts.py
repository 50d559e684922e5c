"""Cells at rest: Parquet files of whole clusters, and the manifest that makes a table of them.

A part has a row per cell, sorted by cluster id and arm, with the columns cluster_id, cluster (its number in
the part), arm, assigned, optionally row, n_i, total_i and m2_i for metric i, and segment_i for segment i.
"""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel

from mixwell.data.collapse import VARIES, agreed, collapse, run_starts
from mixwell.errors import Conflict, NotFound
from mixwell.method.arrays import Ints
from mixwell.method.estimation.cells import Cells, CellTable, Measure

FORMAT = 1

_CELLS_PER_PART = 1_000_000
_VALUES_PER_PART = 16_000_000


class Segment(BaseModel, frozen=True):
    index: int
    values: tuple[str, ...]


@dataclass(frozen=True)
class Written:
    """One part, as it was written."""

    name: str
    clusters: int
    cells: int
    units: int
    varying: frozenset[int]  # would-be segments that have two values in some cluster


class Manifest(BaseModel, frozen=True):
    format: int = FORMAT
    arms: tuple[str, ...]
    metrics: tuple[str, ...]
    centres: tuple[float, ...]
    segments: dict[str, Segment]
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
        parts: Sequence[Written],
    ) -> Self:
        varying = {index for part in parts for index in part.varying}
        return cls(
            arms=tuple(arms),
            metrics=tuple(centres),
            centres=tuple(centres.values()),
            segments={
                name: Segment(index=index, values=values)
                for index, (name, values) in enumerate(segments.items())
                if index not in varying
            },
            clusters=sum(part.clusters for part in parts),
            cells=sum(part.cells for part in parts),
            units=sum(part.units for part in parts),
            parts=tuple(part.name for part in parts),
        )

    def table(self, folder: Path) -> CellTable:
        if self.format > FORMAT:
            raise Conflict(f"These cells are in format {self.format}, from a newer Mixwell. Upgrade it.")
        metrics = {name: (index, self.centres[index]) for index, name in enumerate(self.metrics)}
        places = {name: segment.index for name, segment in self.segments.items()}
        parts = tuple(ParquetPart(folder / name, metrics, places) for name in self.parts)
        values = {name: segment.values for name, segment in self.segments.items()}
        return CellTable(self.arms, self.metrics, values, self.clusters, self.units, parts)


@dataclass(frozen=True)
class ParquetPart:
    path: Path
    metrics: dict[str, tuple[int, float]]  # each one's index and centre
    segments: dict[str, int]

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        wanted = ["cluster", "arm", "assigned", "row"]
        wanted += [f"{sum_}_{self.metrics[name][0]}" for name in metrics for sum_ in ("n", "total", "m2")]
        wanted += [] if segment is None else [f"segment_{self.segments[segment]}"]
        try:
            with pq.ParquetFile(self.path) as file:
                stored = file.read(wanted, use_threads=False)  # passes over `row` where there is none
        except FileNotFoundError:
            raise gone() from None

        def whole(name: str) -> Ints:
            return np.asarray(stored[name].to_numpy(), dtype=np.int64)

        def measure(i: int, centre: float) -> Measure:
            total, m2 = (stored[f"{name}_{i}"].to_numpy() for name in ("total", "m2"))
            return Measure(centre, whole(f"n_{i}"), total, m2)

        cluster = whole("cluster")
        firsts = np.flatnonzero(np.diff(cluster, prepend=-1))
        return Cells(
            cluster,
            whole("arm"),
            whole("assigned"),
            {name: measure(*self.metrics[name]) for name in metrics},
            whole("row")[firsts] if "row" in stored.column_names else None,
            None if segment is None else whole(wanted[-1])[firsts],
        )


def gone() -> NotFound:
    return NotFound(
        "The dataset's cells are not in the data folder. It was deleted, or this process does not share "
        "MIXWELL_DATA_DIR with the one that stored it. Upload the file again."
    )


def write_parts(batches: Iterable[pa.Table], folder: Path, prefix: str) -> list[Written]:
    """Store cells that come sorted by cluster and arm. One cell may come in several pieces."""
    return [
        _write(cells, folder / f"{prefix}-{i}.parquet") for i, cells in enumerate(_whole_clusters(batches))
    ]


def _whole_clusters(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= min(_CELLS_PER_PART, _VALUES_PER_PART // batch.num_columns):
            cells = collapse(pa.concat_tables(held))
            last = int(run_starts(cells["cluster_id"])[-1])  # that cluster may go on in the next batch
            held = [cells.slice(last)]
            if last:
                yield cells.slice(0, last)
    if sum(map(len, held)):
        yield collapse(pa.concat_tables(held))


def _write(cells: pa.Table, path: Path) -> Written:
    starts = run_starts(cells["cluster_id"])
    cluster = np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=len(cells)))
    columns, varying = {"cluster": cluster, **{name: cells[name] for name in cells.column_names}}, set()
    for name in cells.column_names:
        if name.startswith("segment_"):
            values = agreed(cells[name].to_numpy(), starts)
            columns[name] = values[cluster]
            if (values == VARIES).any():
                varying.add(int(name.removeprefix("segment_")))
    # Renamed into place, since a chunk may run twice, even at once.
    draft = path.with_suffix(f".{secrets.token_hex(4)}.draft")
    pq.write_table(
        pa.table(columns, metadata={"mixwell.cells": str(FORMAT)}),
        draft,
        use_dictionary=[name for name in columns if not name.startswith(("cluster", "total_", "m2_"))],
        column_encoding={"cluster": "DELTA_BINARY_PACKED", "cluster_id": "DELTA_BYTE_ARRAY"},
        write_statistics=False,
    )
    draft.replace(path)
    units = int(cells["assigned"].to_numpy().sum())
    return Written(path.name, len(starts), len(cells), units, frozenset(varying))
