"""Writes one snapshot's recipe as a single SELECT, which needs no extension and makes no object."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from app.experiments.snapshots import Snapshot
from mixwell.api.schema import Request
from mixwell.method.design.library import SCALE

_QUERY = """\
-- Mixwell's assignment recipe, version 1, for {key} at revision {revision} ({status}).
-- It holds the experiment's salts.
WITH mixwell_ids AS (
    SELECT CAST(source.{cluster} AS text) AS cluster_id, CAST(source.{unit} AS text) AS unit_id{kept}
    FROM {table} AS source
), mixwell_clusters AS MATERIALIZED (
    SELECT cluster_id, unit_id{kept},
        {position} AS layer_position,
        {cluster_hash} AS cluster_hash
    FROM mixwell_ids
), mixwell_draws AS MATERIALIZED (
    SELECT cluster_id, unit_id{kept},
        {enrolled} AS enrolled,
        {row_draw} AS row_draw,
        {unit_draw} AS unit_draw
    FROM mixwell_clusters
), mixwell_library (library_row, row_start, cuts) AS (VALUES
    {library}
), mixwell_arms (arm_index, arm) AS (VALUES
    {arms}
), mixwell_picks AS (
    SELECT cluster_id, unit_id{kept}, enrolled, library_row, cuts,
        CASE WHEN unit_draw IS NULL THEN NULL WHEN enrolled THEN {pick} ELSE {default_arm} END AS arm_index
    FROM mixwell_draws
    {find_row}
)
SELECT cluster_id, unit_id{kept}, enrolled, library_row, arm,
    (cuts[arm_index + 1] - CASE WHEN arm_index = 0 THEN 0 ELSE cuts[arm_index] END)::float8
        / {scale} AS probability
FROM mixwell_picks
LEFT JOIN mixwell_arms USING (arm_index)
"""

Name = Annotated[str, Field(min_length=1, max_length=255)]


class SqlQuery(Request):
    """Names are quoted in the query, so give them in the case that the database stores."""

    dialect: Literal["postgresql", "duckdb"] = "postgresql"
    revision: int | None = Field(default=None, ge=0, lt=2**31, description="The current one by default.")
    table: str = Field(
        default="units",
        max_length=255,
        pattern=r"^[^.]+(\.[^.]+){0,2}$",
        description="The table or view of ids to read. A dot follows a schema's name.",
    )
    cluster: Name = Field(default="cluster_id", description="Its column of cluster ids: text or integers.")
    unit: Name = Field(default="unit_id", description="Its column of unit ids: text or integers.")


@dataclass(frozen=True)
class _SqlDialect:
    """Templates for the steps of the recipe that the databases spell differently."""

    hash: str
    draw: str
    array: str
    pick: str
    find_row: str
    escape: Callable[[str], str]


_DIALECTS = {
    "postgresql": _SqlDialect(
        hash="encode(sha256(convert_to({}, 'UTF8')), 'hex')",
        draw="('x' || left({}, 8))::bit(32)::bigint",
        array="'{{{}}}'::bigint[]",
        pick="width_bucket(unit_draw, cuts)",
        find_row="LEFT JOIN mixwell_library ON enrolled AND library_row = width_bucket(row_draw, {})",
        # An E string means the same whatever standard_conforming_strings is.
        escape=lambda quoted: "E" + quoted.replace("\\", "\\\\"),
    ),
    "duckdb": _SqlDialect(
        hash="sha256({})",
        draw="('0x' || left({}, 8))::bigint",
        array="'[{}]'::bigint[]",
        pick="len([cut FOR cut IN cuts IF cut <= unit_draw])",
        find_row="ASOF LEFT JOIN mixwell_library ON if(enrolled, row_draw, -1) >= row_start",
        escape=lambda quoted: quoted,
    ),
}


def write_query(snapshot: Snapshot, options: SqlQuery, rows: str = "", kept: Sequence[str] = ()) -> str:
    """A row for each row of the source. It has no closing semicolon, so it can be a view or a subquery.

    `rows` is a SELECT to read in place of the table. `kept` names columns of the source to pass on.
    """
    dialect = _DIALECTS[options.dialect]

    def text(value: str) -> str:
        return dialect.escape("'" + value.replace("'", "''") + "'")

    def array(cuts: Sequence[int]) -> str:
        return dialect.array.format(",".join(map(str, cuts)))

    def salted(salt: str) -> str:
        return dialect.hash.format(f"{text(salt + ':')} || cluster_id")

    spans = zip([0, *snapshot.row_cuts], snapshot.row_cuts, snapshot.arm_cuts, strict=False)
    return _QUERY.format(
        key=snapshot.key,
        revision=snapshot.revision,
        status=snapshot.status,
        kept="".join(f", {_identifier(name)}" for name in kept),
        table=f"({rows})" if rows else ".".join(map(_identifier, options.table.split("."))),
        cluster=_identifier(options.cluster),
        unit=_identifier(options.unit),
        position=dialect.draw.format(salted(snapshot.layer_salt)),
        cluster_hash=salted(snapshot.salt),
        enrolled=_enrolled(snapshot),
        row_draw=dialect.draw.format("cluster_hash"),
        unit_draw=dialect.draw.format(dialect.hash.format("cluster_hash || ':' || unit_id")),
        # A row of no width is left out: it starts where the next one does.
        library=_values(
            f"{row}, {start}, {array(cuts)}" for row, (start, end, cuts) in enumerate(spans) if start < end
        ),
        arms=_values(f"{index}, {text(arm)}" for index, arm in enumerate(snapshot.arms)),
        pick=dialect.pick,
        default_arm=snapshot.default_arm,
        find_row=dialect.find_row.format(array(snapshot.row_cuts)),
        scale=SCALE,
    )


def _enrolled(snapshot: Snapshot) -> str:
    slices = snapshot.slices if snapshot.status == "running" else []
    tests = " OR ".join(f"layer_position BETWEEN {start} AND {end - 1}" for start, end in slices)
    return f"coalesce({tests}, FALSE)" if tests else "FALSE"


def _values(rows: Iterable[str]) -> str:
    return ",\n    ".join(f"({row})" for row in rows)


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
