"""Reads a roster: the units that each cluster has."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from mixwell.data.files.engine import Engine
from mixwell.data.files.ids import check_ids, id_sql
from mixwell.data.files.names import advise
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits, UnitOptions
from mixwell.data.files.reader import querying, read_table
from mixwell.data.files.table import Column, Table, guessed_column
from mixwell.errors import Invalid, TooLarge, quote_private
from mixwell.method.notice import Notice


@dataclass(frozen=True)
class RosterFile:
    clusters: dict[str, list[str]]  # in the file's order
    notices: tuple[Notice, ...]


def read_roster(
    path: Path,
    options: UnitOptions,
    folder: Path,
    limits: FileLimits = DEFAULT_LIMITS,
    max_rows: int = 1_000_000,
) -> RosterFile:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        table = read_table(path, options, Path(scratch), limits, (options.cluster, options.unit))
        if table.size > max_rows:
            raise TooLarge(f"The roster has {table.size:,} rows, past the limit of {max_rows:,}. Split it.")
        with querying(table, Path(scratch), limits) as db:
            cluster, unit, notices = unit_columns(db, table, options)
            ids = f"{id_sql(table, cluster)}, {id_sql(table, unit)}"
            rows = db.execute(f"SELECT line, {ids} FROM {table.sql()} ORDER BY line").fetchall()
    clusters: dict[str, dict[str, int]] = {}
    for line, cluster_id, unit_id in rows:
        units = clusters.setdefault(cluster_id, {})
        if unit_id in units:
            cause = f"unit {quote_private(unit_id)} of cluster {quote_private(cluster_id)} repeats"
            remedy = advise("Give it its own id, or set {}.", skip_lines=line)
            raise Invalid(
                f"On {table.where(line, unit)}, {cause} {table.at(units[unit_id])}.", "unit", remedy
            )
        units[unit_id] = line
    return RosterFile({name: list(units) for name, units in clusters.items()}, (*table.notices, *notices))


def unit_columns(db: Engine, table: Table, options: UnitOptions) -> tuple[Column, Column, list[Notice]]:
    """The columns of cluster and unit ids, checked."""
    named_unit = None if options.unit is None else table.named(options.unit, "unit")
    cluster = table.pick("cluster", options.cluster, [named_unit])
    unit = table.pick("unit", options.unit, [cluster])
    notices = []
    for role, column, named in (("cluster", cluster, options.cluster), ("unit", unit, options.unit)):
        notices += guessed_column(role, column) if named is None else []
        notices += check_ids(db, table, column, role)
    return cluster, unit, notices
