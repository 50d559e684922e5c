"""Brings a log's mirror up to date: reads the clusters that changed, and writes their parts again.

A changed cluster is read whole, since outcomes are overwritten and erased. A first build is the same work for
every cluster: chunks read ranges of ids, and other chunks gather what was read into ranges of time.
"""

import os
import secrets
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import orjson
import pyarrow as pa
from sqlalchemy import Connection, Insert, Table, Update, delete, func, select, update

from app.analysis.datasets.logs.mirror import (
    LogMirror,
    MirrorPart,
    log_mirrors,
    mirror_folders,
    read_part,
    stored_mirror,
    write_part,
)
from app.analysis.datasets.logs.rows import ClusterIds, hashes, read_clusters, weights
from app.base.db.columns import now
from app.base.db.engine import Database, upsert
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs
from app.base.runtime import Runtime
from app.experiments.tables import overridden
from app.serving.events import store
from app.serving.events.tables import events, exposures, log_changes, outcomes
from mixwell.errors import Invalid
from mixwell.method.arrays import Ints
from mixwell.method.runner import Inline, ProgressRange, Runner

MAX_EVENT_NAMES = 256
PART_WEIGHT = 250_000  # about 60,000 units of three outcomes
CHUNK_WEIGHT = 4 * PART_WEIGHT
ROWS_PER_READ = 300_000  # of any one table

_CLUSTERS_PER_PASS = 500_000
_NOTES_PER_PASS = 50_000
_PARTS_IN_ONE_CHUNK = 4
_UNUSED_SECONDS = 60
_LAST_KEY = 2**63 - 1


@dataclass(frozen=True)
class _Pass:
    """One pass of an intake: from a mirror and some notes to the next mirror."""

    time: datetime
    token: str | None
    mirror: LogMirror
    notes: list[tuple[int, int]]
    more: bool  # there were more notes than one pass takes
    reads: list[ClusterIds] | None  # None for the whole log
    overridden: int
    replaces: frozenset[str]  # the stored mirror's files
    holding: dict[str, Ints] = field(default_factory=dict)  # the changed clusters that each part has
    done: LogMirror | None = None


@dataclass(frozen=True)
class _Spill:
    """The clusters of one read, on disk. Each mark is an experiment, a key, and the weight up to the next."""

    path: Path
    marks: list[tuple[int, int, int]]


@dataclass(frozen=True)
class _KeyRange:
    """Keys of one experiment to write again: what `old` has there and did not change, and what was read."""

    experiment_id: int
    low: int
    high: int
    old: MirrorPart | None
    changed: Ints | None


def take_in(
    runtime: Runtime, series_id: int, event_names: Sequence[str], runner: Runner, folder: Path
) -> tuple[LogMirror, datetime]:
    """The mirror, with all that was logged before the time returned. Progress runs from 0 to 1.

    Several may run at once. Each gets a true mirror, and the first to finish keeps its own for the next.
    """
    _watch(runtime.db, series_id, event_names)
    home = mirror_folders(runtime.settings) / str(series_id)
    while True:
        (step,) = runner.map(partial(_begin, runtime.db, home, folder), [series_id], until=0)
        mirror = step.done or _carry_out(runtime.db, series_id, step, runner, folder)
        if step.notes or mirror != step.mirror or step.reads is None:
            _commit(runtime.db, series_id, step, mirror)
        if not step.more:
            return mirror, step.time
        runner = ProgressRange(runner, 1, 1)


def _watch(db: Database, series_id: int, event_names: Sequence[str]) -> None:
    with db.read() as conn:
        watched = set(store.watched(conn, series_id)) if event_names else set()
    if new := set(event_names) - watched:
        if len(watched | new) > MAX_EVENT_NAMES:
            raise Invalid(f"One experiment's metrics may use {MAX_EVENT_NAMES} different events.", "metrics")
        with db.write() as conn:
            store.watch_events(conn, series_id, new)


def noted_clusters(
    conn: Connection, series_id: int, most: int
) -> tuple[list[tuple[int, int]], set[str], bool]:
    """The oldest notes, up to about `most` clusters; those clusters; and whether there are more notes."""
    c = log_changes.c
    ours = select(c.noted_at, c.token, c.size).where(c.series_id == series_id).order_by(c.noted_at)
    sizes = conn.execute(ours.limit(_NOTES_PER_PASS)).all()
    if not sizes:
        return [], set(), False
    count = max(1, int(np.cumsum([note.size for note in sizes]).searchsorted(most, "right")))
    notes = conn.execute(ours.add_columns(c.cluster_ids).where(c.noted_at <= sizes[count - 1].noted_at)).all()
    changed = {cluster_id for note in notes for cluster_id in orjson.loads(note.cluster_ids)}
    more = len(notes) < len(sizes) or len(sizes) == _NOTES_PER_PASS
    return [(note.noted_at, note.token) for note in notes], changed, more


def newly_overridden(conn: Connection, series_id: int, mirror: LogMirror) -> list[str]:
    """Every overridden cluster, if the mirror may still hold one. None is ever taken off that list."""
    ours = overridden.c.series_id == series_id
    if conn.scalar(select(func.count()).where(ours)) == mirror.overridden:
        return []
    return list(conn.scalars(select(overridden.c.cluster_id).where(ours)))


def _begin(db: Database, home: Path, folder: Path, series_id: int) -> _Pass:
    """Plan a pass, and carry it out too if it is small."""
    home.mkdir(parents=True, exist_ok=True)
    started = now()
    with db.read() as conn:
        token, mirror = stored_mirror(conn, series_id)
        names = tuple(store.watched(conn, series_id))
        left_out = conn.execute(select(func.count()).where(overridden.c.series_id == series_id)).scalar_one()
        files = frozenset(part.name for part in mirror.parts) if mirror else frozenset[str]()
        if mirror is None or (mirror.folder, mirror.events) != (home, names):
            c, empty = log_changes.c, LogMirror(folder=home, events=names, overridden=left_out)
            every = conn.execute(select(c.noted_at, c.token).where(c.series_id == series_id))
            return _Pass(
                started, token, empty, [(at, drawn) for at, drawn in every], False, None, left_out, files
            )
        notes, changed, more = noted_clusters(conn, series_id, _CLUSTERS_PER_PASS)
        changed.update(newly_overridden(conn, series_id, mirror))
    reads, holding = _listed_reads(series_id, mirror, sorted(changed)), mirror.holding(hashes(changed))
    step = _Pass(started, token, mirror, notes, more, reads, left_out, files, holding)
    if len(reads) > 1 or len(holding) > _PARTS_IN_ONE_CHUNK:
        return step
    return replace(step, done=_carry_out(db, series_id, step, Inline(), folder), reads=[], holding={})


def _listed_reads(series_id: int, mirror: LogMirror, ids: list[str]) -> list[ClusterIds]:
    clusters, weight = sum(p.sums.clusters for p in mirror.parts), sum(p.weight for p in mirror.parts)
    size = max(1, min(20_000, CHUNK_WEIGHT * (clusters + 1) // (weight + 1)))
    return [ClusterIds(series_id, ids[start : start + size]) for start in range(0, len(ids), size)]


def _carry_out(db: Database, series_id: int, step: _Pass, runner: Runner, folder: Path) -> LogMirror:
    mirror, reads = step.mirror, step.reads
    if reads is None:
        tables = [exposures.name, outcomes.name] + [events.name] * bool(mirror.events)
        found = runner.map(partial(_cut_ids, db, series_id), tables, until=0.05)
        cuts = sorted({cut for some in found for cut in some})
        reads = [ClusterIds(series_id, None, *ends) for ends in zip(["", *cuts], [*cuts, None], strict=True)]
    lows = {part.name: (part.experiment_id, part.low) for part in mirror.parts}
    spills = runner.map(partial(_read, db, mirror.events, list(lows.values()), folder), reads, until=0.8)
    ranges = list(_key_ranges(mirror, spills, step.holding))
    paths = [spill.path for spill in spills if spill.marks]
    written = runner.map(partial(_write, mirror.folder, paths), ranges, until=1)
    for spill in spills:
        spill.path.unlink(missing_ok=True)
    replaced = {each.old.name for each in ranges if each.old}
    parts = [part for part in mirror.parts if part.name not in replaced] + [p for new in written for p in new]
    parts.sort(key=lambda part: (part.experiment_id, part.low))
    return mirror.model_copy(update={"parts": tuple(parts), "overridden": step.overridden})


def _cut_ids(db: Database, series_id: int, table_name: str) -> list[str]:
    """Cluster ids between which the table has about ROWS_PER_READ rows."""
    table: Table = exposures.metadata.tables[table_name]
    ours = [table.c.series_id == series_id] if "series_id" in table.c else []
    query = (
        select(table.c.cluster_id).where(*ours).order_by(table.c.cluster_id).offset(ROWS_PER_READ).limit(1)
    )
    cuts = [""]
    while True:
        with db.read() as conn:
            if (cut := conn.scalar(query.where(table.c.cluster_id > cuts[-1]))) is None:
                return cuts[1:]
        cuts.append(cut)


def _read(
    db: Database, event_names: Sequence[str], lows: list[tuple[int, int]], folder: Path, which: ClusterIds
) -> _Spill:
    """Marks fall at least where each experiment, and each present part, begins."""
    with db.read() as conn:
        clusters = read_clusters(conn, which, event_names).combine_chunks()
    path = folder / f"spill-{secrets.token_hex(8)}.arrow"
    with pa.ipc.new_file(str(path), clusters.schema) as writer:
        writer.write_table(clusters)
    experiment, key = clusters["experiment_id"].to_numpy(), clusters["key"].to_numpy()
    weight = np.append(0, np.cumsum(weights(clusters)))
    places = {_place(experiment, key, *low) for low in lows}
    places |= {*np.flatnonzero(np.diff(experiment, prepend=-1)), *np.linspace(0, len(key), 33, dtype=int)}
    runs = pairwise(sorted(places))
    return _Spill(path, [(int(experiment[a]), int(key[a]), int(weight[b] - weight[a])) for a, b in runs])


def _place(experiment: Ints, key: Ints, experiment_id: int, low: int) -> int:
    """The first row at or after this experiment and key."""
    start, stop = experiment.searchsorted([experiment_id, experiment_id + 1])
    return int(start + key[start:stop].searchsorted(low))


def _key_ranges(mirror: LogMirror, spills: Sequence[_Spill], holding: dict[str, Ints]) -> Iterator[_KeyRange]:
    """The range of each part that gains or loses a cluster, cut wherever it gains a chunk's worth."""
    marks: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for experiment_id, key, weight in sorted(mark for spill in spills for mark in spill.marks):
        marks[experiment_id].append((key, weight))
    for experiment_id in sorted({*marks, *(part.experiment_id for part in mirror.parts)}):
        parts: Sequence[MirrorPart | None] = mirror.parts_of(experiment_id) or [None]
        bounds = [0, *(part.low for part in parts[1:] if part), _LAST_KEY]
        keys, gained = np.array(marks[experiment_id], dtype=np.int64).reshape(-1, 2).T
        spans = zip(parts, pairwise(bounds), pairwise(keys.searchsorted(bounds).tolist()), strict=True)
        for old, (low, high), (a, b) in spans:
            changed = holding.get(old.name) if old else None
            if a < b or changed is not None:
                cuts = keys[a:b][_every(gained[a:b], CHUNK_WEIGHT)].tolist()
                for ends in pairwise(sorted({low, *cuts, high})):
                    yield _KeyRange(experiment_id, *ends, old, changed)


def _every(weight: Ints, step: int) -> Ints:
    """The places at which to cut items into runs of about `step`. The last is at least a quarter of that."""
    before = np.cumsum(weight) - weight
    cuts = np.flatnonzero(np.diff(before // step)) + 1
    return np.asarray(cuts[before[cuts] <= weight.sum() - step // 4])


def _write(home: Path, spills: Sequence[Path], keys: _KeyRange) -> list[MirrorPart]:
    def within(clusters: pa.Table) -> pa.Table:
        experiment, key = clusters["experiment_id"].to_numpy(), clusters["key"].to_numpy()
        start, stop = (_place(experiment, key, keys.experiment_id, end) for end in (keys.low, keys.high))
        return clusters[start:stop].take(np.arange(stop - start))  # a copy, so that the file can be let go

    pieces = [within(read_part(path)) for path in spills]
    if keys.old is not None:
        old = within(read_part(home / keys.old.name))
        pieces.append(old if keys.changed is None else old.filter(~np.isin(old["hash"], keys.changed)))
    clusters = pa.concat_tables(pieces).sort_by("key")
    key = clusters["key"].to_numpy()
    cuts = key.searchsorted(key[_every(weights(clusters), PART_WEIGHT)]).tolist()  # equal keys stay together
    return [write_part(home, clusters[a:b]) for a, b in pairwise(sorted({0, *cuts, len(key)}))]


def _commit(db: Database, series_id: int, step: _Pass, mirror: LogMirror) -> None:
    """Store the mirror and delete the notes that it took in, unless another intake has stored one since."""
    kept = {part.name for part in mirror.parts}
    for name in step.replaces - kept:  # `sweep` counts from now
        with suppress(FileNotFoundError):
            os.utime(mirror.folder / name)
    row = {"token": secrets.token_hex(8), "mirror": mirror.model_dump_json()}
    with db.write() as conn:
        change: Insert | Update
        if step.token is None:
            change = upsert(conn, log_mirrors).values(series_id=series_id, **row).on_conflict_do_nothing()
        else:
            ours = (log_mirrors.c.series_id == series_id, log_mirrors.c.token == step.token)
            change = update(log_mirrors).where(*ours).values(row)
        if conn.execute(change.returning(log_mirrors.c.series_id)).first() is not None:
            store.forget_changes(conn, series_id, step.notes)


def sweep(runtime: Runtime) -> None:
    """Forget mirrors that have lost a file, and delete the files that no mirror and no open job can need."""
    with runtime.db.read() as conn:
        oldest = conn.scalar(select(func.min(jobs.c.created_at)).where(jobs.c.state.in_(OPEN)))
        unused_since = (oldest.timestamp() if oldest else time.time()) - _UNUSED_SECONDS
        current, lost = set(), []
        for series_id in conn.scalars(select(log_mirrors.c.series_id)).all():
            token, mirror = stored_mirror(conn, series_id)
            if mirror is None:
                lost.append(token)
            else:
                current |= {part.name for part in mirror.parts}
    if lost:
        with runtime.db.write() as conn:
            conn.execute(delete(log_mirrors).where(log_mirrors.c.token.in_(lost)))
    for path in mirror_folders(runtime.settings).glob("*/*.arrow"):
        with suppress(FileNotFoundError):
            if path.name not in current and path.stat().st_mtime < unused_since:
                path.unlink()
