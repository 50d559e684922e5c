"""Allocates a roster on a worker. Nothing is stored: the design, roster and seed reproduce the result."""

import codecs
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import orjson

from app.base.runtime import Runtime
from app.experiments.designs import service as designs
from app.experiments.rosters.schemas import AllocationOptions
from mixwell.api.design import Design
from mixwell.data.files.export import csv_chunks
from mixwell.data.files.options import FileLimits
from mixwell.errors import TooLarge
from mixwell.method.design.allocation import Allocation, Roster, allocate
from mixwell.method.notice import Notice

MAX_UNITS = 1_000_000
_COLUMNS = ("cluster_id", "unit_id", "arm")


@dataclass(frozen=True)
class AllocationFile:
    content: bytes  # an AllocationReply as JSON, or the CSV
    seed: int
    draws: int


def get_design(runtime: Runtime, design_id: str) -> Design:
    with runtime.db.read() as conn:
        return designs.get(conn, design_id)


def allocate_roster(
    runtime: Runtime, design: Design, source: Roster | Path, options: AllocationOptions
) -> AllocationFile:
    if not isinstance(source, Path) and (units := sum(map(len, source.values()))) > MAX_UNITS:
        raise TooLarge(
            f"The roster has {units:,} units, past the limit of {MAX_UNITS:,}. Split it.", "clusters"
        )
    # Short enough to write down, and exact in JavaScript and in spreadsheets.
    seed = secrets.randbelow(10**12) if options.seed is None else options.seed
    return runtime.pool.call(_allocate, design, source, options, seed, runtime.settings.file_limits)


def _allocate(
    design: Design, source: Roster | Path, options: AllocationOptions, seed: int, limits: FileLimits
) -> AllocationFile:
    roster, notices = _read(source, options, limits) if isinstance(source, Path) else (source, ())
    allocation = allocate(design.library, roster, seed, options.complete)
    rows = _rows(design.arms, roster, allocation)
    if options.format == "csv":
        return AllocationFile(
            _with_bom_if_needed(b"".join(csv_chunks(_COLUMNS, rows))), seed, allocation.draws
        )
    reply = {
        "design_id": design.id,
        "seed": seed,
        "complete": options.complete,
        "draws": allocation.draws,
        "arms": _arm_totals(design.arms, allocation),
        "notices": [*notices, *_redraw_notices(allocation.draws)],
        "assignments": [dict(zip(_COLUMNS, row, strict=True)) for row in rows],
    }
    return AllocationFile(orjson.dumps(reply), seed, allocation.draws)


def _read(path: Path, options: AllocationOptions, limits: FileLimits) -> tuple[Roster, Sequence[Notice]]:
    from mixwell.data.files.rosters import read_roster  # DuckDB, which only workers need

    roster = read_roster(path, options, path.parent, limits, MAX_UNITS)
    return roster.clusters, roster.notices


def _rows(arms: Sequence[str], roster: Roster, allocation: Allocation) -> Iterator[tuple[str, str, str]]:
    for cluster, units in roster.items():
        for unit, arm in zip(units, allocation.arms[cluster], strict=True):
            yield cluster, unit, arms[arm]


def _arm_totals(arms: Sequence[str], allocation: Allocation) -> list[dict[str, object]]:
    clusters = Counter(arm for given in allocation.arms.values() for arm in set(given))
    units = Counter(arm for given in allocation.arms.values() for arm in given)
    return [
        {"arm": arm, "clusters": clusters[index], "units": units[index]} for index, arm in enumerate(arms)
    ]


def _redraw_notices(draws: int) -> list[Notice]:
    message = (
        f"It took {draws:,} draws to leave no arm empty. With a roster this small, the chances of the arms "
        "differ somewhat from the design's."
    )
    return [Notice("redrawn", message)] if draws > 1 else []


def _with_bom_if_needed(csv: bytes) -> bytes:
    """Without a byte-order mark, Excel reads names with accents in the machine's own code page."""
    return csv if csv.isascii() else codecs.BOM_UTF8 + csv
