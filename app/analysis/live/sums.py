"""A large log's analysis brought up to date from sums, of which only the changed parts' are taken again.

A full pass leaves its analysis and its constants in a folder. The sums of each part, and of each run of
parts, are files beside it, named by what they sum. All of it is a cache.
"""

import hashlib
import pickle
import secrets
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from app.analysis.datasets.logs.cells import (
    LOG_NOTICES,
    CellLayout,
    CellRequest,
    NewSegmentValue,
    cell_parts,
    in_chunks,
    log_notices,
)
from app.analysis.datasets.logs.choice import Choice, ChosenPart, choose
from app.analysis.datasets.logs.mirror import LogMirror
from app.base.db.columns import now
from mixwell.data.files.engine import connect
from mixwell.method.estimation.notices import mismatch_notices
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.results import Analysis
from mixwell.method.estimation.sums import merge
from mixwell.method.estimation.updates import PartSums, part_sums, update
from mixwell.method.notice import Notice
from mixwell.method.runner import Runner

LARGE_CLUSTERS, LARGE_UNITS = 5_000, 300_000  # below either, every refresh is a full pass

_RUN = 16  # parts
_PARTS_IN_ONE_CHUNK = 4
_MOST_CHANGE = 0.1  # of the log, between full passes
_LEAST_REST = timedelta(minutes=1)
_REST = 20  # times as long as a full pass took, before the next
_RENEWED = LOG_NOTICES | {"served_arm_mismatch"}


@dataclass(frozen=True)
class FullPass:
    """An analysis of every chosen cluster, and what it takes to bring that up to date."""

    name: str  # of the folder for the sums that share its layout
    subject: str  # a digest of what was analysed, and how
    analysis: Analysis
    layout: CellLayout
    parts: str  # a digest of them
    weight: int
    at: datetime
    next_at: datetime


@dataclass(frozen=True)
class Updated:
    analysis: Analysis
    full_pass_at: datetime
    next_full_pass: datetime | None  # None while nothing lags


@dataclass(frozen=True)
class SummedLog:
    """The clusters of a mirror to analyse, and the folder that keeps their sums."""

    folder: Path
    subject: str
    request: CellRequest
    options: EstimationOptions
    mirror: LogMirror
    choice: Choice
    time: datetime

    def update(self, runner: Runner) -> Updated | None:
        """None if it takes a full pass. Progress runs from 0 to 1."""
        with suppress(NewSegmentValue):
            (found,) = runner.map(partial(_update, _PARTS_IN_ONE_CHUNK), [self], until=0)
            if not isinstance(found, tuple):
                return found
            runner.map(partial(_store_sums, self, found[0]), in_chunks(found[1]), until=0.9)
            (found,) = runner.map(partial(_update, len(self.mirror.parts)), [self], until=1)
            return found if isinstance(found, Updated) else None
        return None

    def keep(self, analysis: Analysis, layout: CellLayout, runner: Runner) -> None:
        """Make a full pass the start of later updates, if the log is large. Progress runs from 0 to 1."""
        if analysis.clusters < LARGE_CLUSTERS or analysis.units < LARGE_UNITS:
            self.forget()
            return
        ((full, chosen),) = runner.map(partial(_describe, analysis, layout), [self], until=0)
        runner.map(partial(_store_sums, self, full), in_chunks(chosen), until=0.95)
        runner.map(partial(_start_from, full), [self], until=1)

    def forget(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:32]


def _name(*parts: ChosenPart) -> str:
    """Clusters of a part only ever settle, so their number says which they are."""
    return digest(f"{part.name} {part.sums.clusters}" for part in parts)


def _weight(parts: Sequence[ChosenPart]) -> int:
    return sum(part.weight for part in parts)


def _describe(analysis: Analysis, layout: CellLayout, log: SummedLog) -> tuple[FullPass, list[ChosenPart]]:
    chosen, ended = choose(log.mirror, log.choice), now()
    next_at = ended + max(_LEAST_REST, _REST * (ended - log.time))
    about = _name(*chosen), _weight(chosen), log.time, next_at
    return FullPass(secrets.token_hex(8), log.subject, analysis, layout, *about), chosen


def _start_from(full: FullPass, log: SummedLog) -> None:
    _merge(log, full, choose(log.mirror, log.choice))
    _save(log.folder / "full-pass", full)
    for other in log.folder.iterdir():
        if other.name != full.name:
            shutil.rmtree(other, ignore_errors=True)


def _update(most: int, log: SummedLog) -> Updated | tuple[FullPass, list[ChosenPart]] | None:
    """The update; or the parts that have no sums, if they are more than `most`."""
    full = _load(log.folder / "full-pass")
    if not isinstance(full, FullPass) or full.subject != log.subject:
        return None
    chosen = choose(log.mirror, log.choice)
    if (
        sum(p.sums.clusters for p in chosen) < LARGE_CLUSTERS
        or sum(p.sums.units for p in chosen) < LARGE_UNITS
    ):
        return None
    analysis, at, next_at, lag = full.analysis, log.time, None, []
    if _name(*chosen) != full.parts:
        kept = {path.name for path in (log.folder / full.name).glob("*")}
        if len(missing := [part for part in chosen if _name(part) not in kept]) > most:
            return (full, missing) if len(missing) < len(chosen) else None
        table = full.layout.table(log.request.arms, [], log.folder)
        analysis, at = update(analysis, _merge(log, full, chosen), table, log.options), full.at
        next_at = log.time if abs(_weight(chosen) / full.weight - 1) > _MOST_CHANGE else full.next_at
        lag = [_lag_notice(full)]
    notices = [notice for notice in analysis.notices if notice.code not in _RENEWED]
    notices += mismatch_notices(sum(part.sums.mismatches for part in chosen))
    notices += log_notices(log.mirror, chosen, log.request.columns, log.choice)
    return Updated(replace(analysis, notices=lag + notices), at, next_at)


def _lag_notice(full: FullPass) -> Notice:
    return Notice(
        "lagging",
        "DM, the metrics per cluster and the checks are up to date. LM, quantiles, caps by quantile and the "
        f"diagnostics are from {full.at:%Y-%m-%d %H:%M:%S} UTC, when there were {full.analysis.clusters:,} "
        "clusters.",
    )


def _merge(log: SummedLog, full: FullPass, chosen: Sequence[ChosenPart]) -> PartSums:
    """The sums of all, from those that are kept. It keeps what it takes, and deletes the unused."""
    folder, runs = log.folder / full.name, [chosen[i : i + _RUN] for i in range(0, len(chosen), _RUN)]

    def sums_of(parts: Sequence[ChosenPart]) -> PartSums:
        found: PartSums | None = _load(folder / _name(*parts))
        if found is None and len(parts) == 1:
            (found,) = _take_sums(log, full, parts)
        elif found is None:
            _save(folder / _name(*parts), found := merge(sums_of([part]) for part in parts))
        return found

    total = merge(map(sums_of, runs))
    used = {*map(_name, chosen), *(_name(*run) for run in runs)}
    for path in folder.glob("*"):
        if path.name not in used:
            path.unlink(missing_ok=True)
    return total


def _store_sums(log: SummedLog, full: FullPass, parts: Sequence[ChosenPart]) -> None:
    _take_sums(log, full, parts)


def _take_sums(log: SummedLog, full: FullPass, parts: Sequence[ChosenPart]) -> list[PartSums]:
    request, found = log.request, []
    with connect(request.folder, request.memory) as db:
        for part in parts:
            cells = cell_parts(db, request, full.layout, [part], None)
            tables = (full.layout.table(request.arms, [some], log.folder) for some in cells)
            found.append(merge(part_sums(table, log.options) for table in tables))
            _save(log.folder / full.name / _name(part), found[-1])
    return found


def _save(path: Path, value: object) -> None:
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    with suppress(FileNotFoundError):  # another refresh has cleared up meanwhile
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(pickle.dumps(value))
        draft.replace(path)


def _load(path: Path) -> Any:
    try:
        return pickle.loads(path.read_bytes())
    except Exception:  # it is missing, was cut short by a crash, or is from another release
        return None
