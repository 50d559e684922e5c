"""Some clusters of a log, read from the database into a table with a row for each.

Times are microseconds. Names are stored as their `hashes`, so the columns are the same whatever is logged.
    cluster_id, hash
    experiment_id       NO_EXPERIMENT for a cluster that has outcomes and no exposure
    key                 orders clusters by first exposure, and spreads those that tie
    first_at, started_at, last_at   its first exposure, its start, and the last that was heard of it
    row, round          the library row and the round of its first exposure
    size, cells, mismatches, two_rounds
    units               a list of (arm, exposed_at), earliest first
    outcomes            a list of (name, unit, value); `unit` is a place in `units`, or NO_UNIT
    events              a list of (name, unit, value, delay), where `delay` is the time since that exposure
    labels              a list of (name, number, text), of its segments and covariates
"""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlalchemy import BigInteger, ColumnElement, Connection, Table, case, cast, func, type_coerce

from app.base.db.fetch import fetch_columns, is_among
from app.experiments.tables import overridden
from app.serving.events.tables import covariates, events, exposures, outcomes, segments
from mixwell.method.arrays import Ints

NO_EXPERIMENT, NO_UNIT = 0, -1
LISTS = ("units", "outcomes", "events", "labels")
_TIE_BITS = 11


@dataclass(frozen=True)
class ClusterIds:
    """The `listed` clusters of a log; or, with none, those from `start` up to but not at `stop`."""

    series_id: int
    listed: Sequence[str] | None = None
    start: str = ""
    stop: str | None = None

    def fetch(
        self, conn: Connection, table: Table, *where: ColumnElement[bool], **columns: ColumnElement[Any]
    ) -> pa.Table:
        cluster_id = table.c.cluster_id
        if self.listed is not None:
            where += (is_among(conn, cluster_id, self.listed),)
        else:
            where += (cluster_id >= self.start,) + (() if self.stop is None else (cluster_id < self.stop,))
        if "series_id" in table.c:
            where += (table.c.series_id == self.series_id,)
        return fetch_columns(conn, {"cluster_id": cluster_id, **columns}, *where)


def hashes(texts: Iterable[str]) -> Ints:
    digests = (hashlib.blake2b(text.encode(), digest_size=8).digest() for text in texts)
    return np.frombuffer(b"".join(digests), "<i8")


def weights(clusters: pa.Table) -> Ints:
    """How many values each cluster has, which is what reading and writing it costs."""
    lengths = (pc.list_value_length(clusters[name]).to_numpy().astype(np.int64) for name in LISTS)
    return sum(lengths, np.ones(len(clusters), dtype=np.int64))


def read_exposed(conn: Connection, which: ClusterIds) -> pa.Table:
    """Only the columns that follow from exposures."""
    return _without_overridden(conn, which, _ExposedUnits(conn, which).clusters)


def read_clusters(conn: Connection, which: ClusterIds, event_names: Sequence[str]) -> pa.Table:
    """Every column, in the order of experiment and key."""
    units, c = _ExposedUnits(conn, which), outcomes.c
    found = which.fetch(
        conn, outcomes, unit_id=c.unit_id, name=c.metric, value=c.value, at=_micros(c.received_at)
    )
    clusters = _with_unexposed(units.clusters, found)
    ids, last_at = clusters["cluster_id"].combine_chunks(), clusters["last_at"].to_numpy().copy()

    cluster, unit = units.locate(ids, found)
    np.maximum.at(last_at, cluster, found["at"].to_numpy())
    lists = {"outcomes": _lists(cluster, len(ids), found, unit=unit, value=found["value"].to_numpy())}

    c, names = events.c, is_among(conn, events.c.name, event_names)
    wanted = which if event_names else ClusterIds(which.series_id, listed=())
    found = wanted.fetch(conn, events, names, unit_id=c.unit_id, name=c.name, value=c.value, at=_micros(c.at))
    found = found.filter(pc.is_in(found["cluster_id"], units.clusters["cluster_id"].combine_chunks()))
    cluster, unit = units.locate(ids, found)
    unit[pc.equal(found["unit_id"], "").to_numpy()] = 0  # a whole cluster's event goes to its first unit
    np.maximum.at(last_at, cluster, at := found["at"].to_numpy())
    delay = at - units.exposed_at[units.starts[cluster] + unit.clip(0)]
    lists["events"] = _lists(
        cluster, len(ids), found, unit=unit, value=found["value"].to_numpy(), delay=delay
    )

    found = _read_labels(conn, which)
    found = found.filter(pc.is_in(found["cluster_id"], ids))
    labels = {name: found[name].combine_chunks() for name in ("number", "text")}
    lists["labels"] = _lists(_places(found["cluster_id"], ids), len(ids), found, **labels)

    columns = dict(zip(clusters.column_names, clusters.columns, strict=True)) | lists | {"last_at": last_at}
    clusters = _without_overridden(conn, which, pa.table(columns))
    return clusters.sort_by([("experiment_id", "ascending"), ("key", "ascending")])


class _ExposedUnits:
    """The exposures, cluster after cluster, each one's earliest first."""

    def __init__(self, conn: Connection, which: ClusterIds) -> None:
        c = exposures.c
        # Each column costs as much to fetch as the scan does, so the small ones share one.
        packed = cast(c.library_row, BigInteger) * 2**32 + func.coalesce(c["round"], 0) * 2**9 + c.arm
        found = which.fetch(
            conn,
            exposures,
            unit_id=c.unit_id,
            experiment_id=c.experiment_id,
            at=_micros(c.exposed_at),
            lead=func.coalesce(_micros(c.exposed_at) - _micros(c.started_at), 0),
            packed=packed + case((c.served_arm.is_(None), 0), else_=2**8),
        )
        coded = found["cluster_id"].combine_chunks().dictionary_encode()
        found = found.set_column(0, "cluster", coded.indices.cast(pa.int64()))
        found = found.sort_by([(name, "ascending") for name in ("cluster", "at", "unit_id")])
        # Phases hold different clusters. Should one be in two, arms would mean different things in each.
        experiment, cluster = found["experiment_id"].to_numpy(), found["cluster"].to_numpy()
        found = found.filter(experiment == experiment[_starts(cluster)][cluster])

        self.cluster, self.exposed_at = found["cluster"].to_numpy(), found["at"].to_numpy()
        self.starts = _starts(self.cluster)
        self.unit_ids = found["unit_id"].combine_chunks().dictionary_encode()
        self.clusters = self._summarise(coded.dictionary, found)

    def _summarise(self, ids: pa.Array, found: pa.Table) -> pa.Table:
        packed, starts, at = found["packed"].to_numpy(), self.starts, self.exposed_at
        arm, rounds, offsets = packed & 255, packed >> 9 & 2**23 - 1, np.append(starts, len(at))
        units = pa.StructArray.from_arrays([arm.astype(np.int16), at], ["arm", "exposed_at"])
        return _cluster_table(
            ids,
            experiment_id=found["experiment_id"].to_numpy()[starts],
            first_at=at[starts],
            started_at=np.minimum.reduceat(at - found["lead"].to_numpy().clip(0), starts),
            last_at=at[offsets[1:] - 1],
            row=packed[starts] >> 32,
            round=rounds[starts],
            size=np.diff(offsets),
            cells=np.bincount(pc.unique(self.cluster << 8 | arm).to_numpy() >> 8, minlength=len(ids)),
            mismatches=np.add.reduceat(packed >> 8 & 1, starts),
            two_rounds=(np.maximum.reduceat(rounds, starts) > np.minimum.reduceat(rounds, starts)) * 1,
            units=pa.ListArray.from_arrays(offsets.astype(np.int32), units),
        )

    def locate(self, ids: pa.Array, rows: pa.Table) -> tuple[Ints, Any]:
        """Each row's cluster as a place in `ids`, which begin with the exposed, and its unit's in that."""
        cluster, known = _places(rows["cluster_id"], ids), self.unit_ids.dictionary
        ours = pa.array(self.cluster * (len(known) + 1) + self.unit_ids.indices.to_numpy() + 1)
        place = _places(pa.array(cluster * (len(known) + 1) + _places(rows["unit_id"], known) + 1), ours)
        unit, exposed = np.full(len(rows), NO_UNIT, dtype=np.int32), place >= 0
        unit[exposed] = place[exposed] - self.starts[cluster[exposed]]
        return cluster, unit


def _cluster_table(ids: pa.Array, **columns: Any) -> pa.Table:
    hashed = hashes(ids.to_pylist())
    key = columns["first_at"].clip(0, 2 ** (63 - _TIE_BITS) - 1) << _TIE_BITS | hashed & 2**_TIE_BITS - 1
    return pa.table({"cluster_id": ids, "hash": hashed, "key": key, **columns})


def _with_unexposed(clusters: pa.Table, outcomes: pa.Table) -> pa.Table:
    """Add the clusters that have outcomes alone. Their time is that of their first outcome."""
    alone = outcomes.filter(
        pc.invert(pc.is_in(outcomes["cluster_id"], clusters["cluster_id"].combine_chunks()))
    )
    firsts = alone.group_by("cluster_id", use_threads=False).aggregate([("at", "min")])
    columns: dict[str, Any] = dict.fromkeys(clusters.column_names[3:], np.zeros(len(firsts), dtype=np.int64))
    columns["first_at"] = firsts["at_min"].to_numpy()
    columns["units"] = pa.array([[]] * len(firsts), clusters["units"].type)
    return pa.concat_tables([clusters, _cluster_table(firsts["cluster_id"].combine_chunks(), **columns)])


def _read_labels(conn: Connection, which: ClusterIds) -> pa.Table:
    """Each name has its kind in front."""
    c = covariates.c
    known = which.fetch(conn, covariates, name="covariate:" + c.name, text=c.text, number=c.number)
    named = which.fetch(conn, segments, name="segment:" + segments.c.name, text=segments.c.value)
    return pa.concat_tables([known, named.append_column("number", [np.full(len(named), np.nan)])])


def _without_overridden(conn: Connection, which: ClusterIds, clusters: pa.Table) -> pa.Table:
    ids = which.fetch(conn, overridden)["cluster_id"].combine_chunks()
    return clusters.filter(pc.invert(pc.is_in(clusters["cluster_id"], ids))) if len(ids) else clusters


def _lists(cluster: Ints, clusters: int, rows: pa.Table, **fields: Any) -> pa.Array:
    """For each cluster, the list of its rows' names and these fields."""
    names = rows["name"].combine_chunks().dictionary_encode()
    fields = {"name": hashes(names.dictionary.to_pylist())[names.indices.to_numpy()], **fields}
    items = pa.StructArray.from_arrays(list(fields.values()), list(fields))
    offsets = np.append(0, np.cumsum(np.bincount(cluster, minlength=clusters))).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, items.take(np.argsort(cluster, kind="stable")))


def _places(values: pa.Array | pa.ChunkedArray, among: pa.Array) -> Ints:
    """-1 for a value that is not among them."""
    return np.asarray(pc.index_in(values, among).fill_null(-1).to_numpy(), dtype=np.int64)


def _starts(cluster: Ints) -> Ints:
    return np.flatnonzero(np.diff(cluster, prepend=-1))


def _micros(time: ColumnElement[Any]) -> ColumnElement[int]:
    return type_coerce(time, BigInteger)
