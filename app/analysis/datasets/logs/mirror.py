"""A log's mirror: files that never change, and the list in the database of those that are current.

A part holds clusters of one experiment, as `rows.py` describes, whose keys lie in a range of its own.
"""

import os
import secrets
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Self

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel, ValidationError
from sqlalchemy import Column, Connection, ForeignKey, Integer, Table, Text, select

from app.analysis.datasets.logs.rows import NO_UNIT, weights
from app.base.db.columns import from_micros, metadata
from app.base.settings import Settings
from mixwell.errors import Conflict
from mixwell.method.arrays import Ints

FORMAT = 1  # a mirror in another format is built again

_STEPS = {"minute": 1, "10 minutes": 10, "hour": 60, "6 hours": 360, "day": 1440, "week": 10_080}
_MINUTE = 60_000_000
_MOST_BARS = 120
_SIEVE_BITS = 20

log_mirrors = Table(
    "log_mirrors",
    metadata,
    Column("series_id", Integer, ForeignKey("series.id"), primary_key=True),
    Column("token", Text, nullable=False),  # new with each change, so that two intakes cannot both commit
    Column("mirror", Text, nullable=False),  # JSON
)


class MirrorLost(Conflict):
    """A part cannot be read. It has been removed, so the next intake builds the mirror again."""


class ClusterSums(BaseModel, frozen=True):
    """Totals over some clusters, and the ranges of their times."""

    clusters: int
    cells: int
    units: int
    mismatches: int
    two_rounds: int
    first_at: tuple[int, int]
    started_at: tuple[int, int]
    last_at: int

    @classmethod
    def of(cls, clusters: pa.Table) -> Self:
        def total(name: str) -> int:
            return int(clusters[name].to_numpy().sum())

        def span(name: str) -> tuple[int, int]:
            times = clusters[name].to_numpy()
            return int(times.min()), int(times.max())

        return cls(
            clusters=len(clusters),
            cells=total("cells"),
            units=total("size"),
            mismatches=total("mismatches"),
            two_rounds=total("two_rounds"),
            first_at=span("first_at"),
            started_at=span("started_at"),
            last_at=span("last_at")[1],
        )


class MirrorPart(BaseModel, frozen=True):
    name: str
    bytes: int
    experiment_id: int
    low: int  # its least key; its range ends where the experiment's next part begins
    weight: int
    sums: ClusterSums
    unmatched: dict[int, int]  # by a name's hash, the outcomes of units with no exposure


class LogMirror(BaseModel, frozen=True):
    format: int = FORMAT
    folder: Path
    events: tuple[str, ...]  # the names of those that it holds
    overridden: int  # how many clusters had ever had an override, which it leaves out
    parts: tuple[MirrorPart, ...] = ()  # in the order of experiment and key

    def parts_of(self, experiment_id: int) -> list[MirrorPart]:
        return [part for part in self.parts if part.experiment_id == experiment_id]

    def is_whole(self) -> bool:
        """Whether all of its files are there. A backup has none, and a crash may have cut one short."""
        try:
            folder = os.fspath(self.folder)
            return all(os.stat(f"{folder}/{part.name}").st_size == part.bytes for part in self.parts)  # noqa: PTH116
        except OSError:
            return False

    def holding(self, changed: Ints) -> dict[str, Ints]:
        """By part, those of these clusters' hashes that it has."""
        sieve, found = np.zeros(2**_SIEVE_BITS, dtype=np.bool_), {}
        sieve[changed & 2**_SIEVE_BITS - 1], ordered = True, np.sort(changed)
        for part in self.parts if len(changed) else ():
            held = read_part(self.folder / part.name, ["hash"])["hash"].to_numpy()
            held = held[sieve[held & 2**_SIEVE_BITS - 1]]
            if len(held := held[ordered.take(ordered.searchsorted(held), mode="clip") == held]):
                found[part.name] = held
        return found


def mirror_folders(settings: Settings) -> Path:
    """It has a folder for each log, named by its series' id."""
    return settings.data_dir / "cache" / "logs"


def stored_mirror(conn: Connection, series_id: int) -> tuple[str | None, LogMirror | None]:
    """Its token, and the mirror if it can be used."""
    row = conn.execute(select(log_mirrors).where(log_mirrors.c.series_id == series_id)).first()
    if row is not None:
        with suppress(ValidationError):
            if (mirror := LogMirror.model_validate_json(row.mirror)).format == FORMAT and mirror.is_whole():
                return row.token, mirror
    return None if row is None else row.token, None


def write_part(folder: Path, clusters: pa.Table) -> MirrorPart:
    """Its name is new, since a chunk of a job may run twice, even at once."""
    path, outcomes = folder / f"{secrets.token_hex(8)}.arrow", pc.list_flatten(clusters["outcomes"])
    unmatched = pc.struct_field(outcomes, "name").filter(pc.equal(pc.struct_field(outcomes, "unit"), NO_UNIT))
    clusters = clusters.combine_chunks().replace_schema_metadata({"activity": _count_exposures(clusters)})
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.OSFile(str(path), "wb") as file:
        with pa.ipc.new_file(file, clusters.schema, options=options) as writer:
            writer.write_table(clusters)
        os.fsync(file.fileno())
    return MirrorPart(
        name=path.name,
        bytes=path.stat().st_size,
        experiment_id=clusters["experiment_id"][0].as_py(),
        low=clusters["key"][0].as_py(),
        weight=int(weights(clusters).sum()),
        sums=ClusterSums.of(clusters),
        unmatched={each["values"]: each["counts"] for each in pc.value_counts(unmatched).to_pylist()},
    )


def read_part(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    try:
        with pa.memory_map(str(path)) as file:
            names = pa.ipc.open_file(file).schema.names
            places = [names.index(name) for name in columns or names]
            options = pa.ipc.IpcReadOptions(included_fields=places, use_threads=False)
            return pa.ipc.open_file(file, options=options).read_all()
    except (OSError, pa.ArrowInvalid):
        path.unlink(missing_ok=True)
        raise MirrorLost(
            "The copy of the log in the data folder was removed or damaged while it was being read. Ask "
            "again, and it will be rebuilt from the database."
        ) from None


@dataclass(frozen=True)
class Activity:
    """Exposures over time."""

    step_name: str
    starts: list[datetime]  # of the periods that had an exposure
    counts: list[list[int]]  # for each period, each arm's units

    @property
    def step(self) -> timedelta:
        return timedelta(minutes=_STEPS[self.step_name])

    @property
    def units(self) -> int:
        return sum(map(sum, self.counts))


def activity_of(mirror: LogMirror, experiment_id: int, arms: int) -> Activity:
    """From the counts that each part keeps."""
    kept = [_kept_counts(mirror.folder / part.name) for part in mirror.parts_of(experiment_id)]
    minutes = [minute for _, counts in kept for minute, _, _ in counts]
    name = _step_for(max(minutes, default=0) - min(minutes, default=0), (step for step, _ in kept))
    periods: dict[int, Counter[int]] = {}
    for _, counts in kept:
        for minute, arm, units in counts:
            periods.setdefault(minute - minute % _STEPS[name], Counter())[arm] += units
    starts = sorted(periods)
    counted = [[periods[start][arm] for arm in range(arms)] for start in starts]
    return Activity(name, [from_micros(start * _MINUTE) for start in starts], counted)


def _step_for(minutes: int, steps: Iterable[int] = ()) -> str:
    """The shortest step for so long a time that is none shorter than `steps`. Each divides the next."""
    least = max([minutes / _MOST_BARS, *steps])
    return next((name for name, step in _STEPS.items() if step >= least), "week")


def _count_exposures(clusters: pa.Table) -> bytes:
    """JSON of a step in minutes, and of the first minute, arm and units of each period."""
    units = pc.list_flatten(clusters["units"])
    minute = pc.struct_field(units, "exposed_at").to_numpy() // _MINUTE
    step = _STEPS[_step_for(int(np.ptp(minute)) if len(minute) else 0)]
    found = pc.value_counts(minute // step * step << 8 | pc.struct_field(units, "arm").to_numpy()).to_pylist()
    return orjson.dumps(
        [step, [(each["values"] >> 8, each["values"] & 255, each["counts"]) for each in found]]
    )


@lru_cache(1024)
def _kept_counts(path: Path) -> tuple[int, list[list[int]]]:
    step, counts = orjson.loads(read_part(path, ["round"]).schema.metadata[b"activity"])
    return step, counts
