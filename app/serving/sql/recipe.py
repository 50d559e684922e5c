"""Writes one snapshot's recipe as a single SELECT, which needs no extension and makes no object."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from app.base.db.columns import to_micros
from app.experiments.snapshots import Snapshot
from mixwell.api.schema import Request
from mixwell.method.design.library import SCALE

_QUERY = """\
-- Mixwell's assignment recipe, version {recipe}, for {key} at revision {revision} ({status}).
-- It holds the experiment's salts.{left_out}
WITH mixwell_ids AS (
    SELECT
        {cluster} AS mixwell_cluster,
        {unit} AS mixwell_unit{source_round}{kept}
    FROM {source} AS source
), mixwell_clusters AS MATERIALIZED (
    SELECT *,
        {position} AS mixwell_position,
        {cluster_hash} AS mixwell_hash
    FROM mixwell_ids
), mixwell_draws AS MATERIALIZED (
    SELECT *,
        {row_draw} AS mixwell_row_draw,
        {unit_draw} AS mixwell_unit_draw
    FROM mixwell_clusters
), mixwell_library (mixwell_row, mixwell_row_start, mixwell_cuts) AS (VALUES
    {library}
), mixwell_picks AS (
    SELECT *, CASE WHEN mixwell_unit_draw IS NOT NULL THEN {pick} END AS mixwell_arm
    FROM mixwell_draws
    {find_row}
), mixwell_arms (arm_index, arm) AS (VALUES
    {arms}
){lookups}, mixwell_enrolment AS (
    SELECT *, {enrolled} AS enrolled
    FROM mixwell_picks{joins}
), mixwell_served AS (
    SELECT *,
        CASE WHEN mixwell_arm IS NULL THEN NULL WHEN enrolled THEN {arm} ELSE {unenrolled} END AS arm_index
    FROM mixwell_enrolment
)
SELECT mixwell_cluster AS cluster_id, mixwell_unit AS unit_id{kept}, enrolled,
    CASE WHEN enrolled THEN {row} END AS library_row, arm,
    CASE WHEN enrolled AND arm_index IS NOT NULL THEN {probability} END AS probability{round}
FROM mixwell_served
LEFT JOIN mixwell_arms USING (arm_index)
"""

_PROBABILITY = (
    "(mixwell_cuts[arm_index + 1] - CASE WHEN arm_index = 0 THEN 0 ELSE mixwell_cuts[arm_index] END)::float8"
    f" / {SCALE}"
)

# A float or a decimal may be written as 42.0 or 4.2e+01, and a large float has lost digits.
_ID = """\
CASE WHEN split_part({kind}, '(', 1)
                NOT IN ('real', 'float', 'double', 'double precision', 'numeric', 'decimal') THEN {text}
            WHEN {text} IS NULL OR {whole}
                AND length(ltrim(split_part({text}, '.', 1), '-')) <= CASE
                    WHEN {kind} IN ('real', 'float') THEN 7
                    WHEN {kind} IN ('double', 'double precision') THEN 15 ELSE 256 END
                THEN split_part({text}, '.', 1)
            ELSE {fail} END"""
_BAD_ID = "'An id is a float or a decimal that is not an exact whole number. Store ids as text or integers.'"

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
    started_at: Name = Field(
        default="started_at",
        description="Its column of timestamps at which clusters began. Read only for rounds.",
    )


@dataclass(frozen=True)
class _SqlDialect:
    """Templates for the steps of the recipe that the databases spell differently."""

    hash: str
    draw: str
    array: str
    pick: str  # the index of the first of `cuts` that is above `draw`
    find_row: str
    micros: str
    type_of: str
    matches: str
    fail: str
    escape: Callable[[str], str]

    def text(self, value: str) -> str:
        return self.escape("'" + value.replace("'", "''") + "'")

    def integers(self, values: Iterable[int]) -> str:
        return self.array.format(",".join(map(str, values)))


_DIALECTS = {
    "postgresql": _SqlDialect(
        hash="encode(sha256(convert_to({}, 'UTF8')), 'hex')",
        draw="('x' || left({}, 8))::bit(32)::bigint",
        array="'{{{}}}'::bigint[]",
        pick="width_bucket({draw}, {cuts})",
        find_row="LEFT JOIN mixwell_library ON mixwell_row = width_bucket(mixwell_row_draw, {})",
        micros="round(extract(epoch FROM {}) * 1000000)::bigint",
        type_of="pg_typeof({})::text",
        matches="{} ~ '^{}$'",
        # The row's value is in the cast, or PostgreSQL would try it while it plans the query.
        fail="CAST({message} || left({value}, 0) AS integer)::text",
        # An E string means the same whatever standard_conforming_strings is.
        escape=lambda quoted: "E" + quoted.replace("\\", "\\\\"),
    ),
    "duckdb": _SqlDialect(
        hash="sha256({})",
        draw="('0x' || left({}, 8))::bigint",
        array="'[{}]'::bigint[]",
        pick="len([cut FOR cut IN {cuts} IF cut <= {draw}])",
        find_row="ASOF LEFT JOIN mixwell_library ON mixwell_row_draw >= mixwell_row_start",
        micros="epoch_us({})",
        type_of="lower(typeof({}))",
        matches="regexp_full_match({}, '{}')",
        fail="error({message} || left({value}, 0))",
        escape=lambda quoted: quoted,
    ),
}


def write_query(snapshot: Snapshot, options: SqlQuery, rows: str = "", kept: Sequence[str] = ()) -> str:
    """A row for each row of the source. It has no closing semicolon, so it can be a view or a subquery.

    `rows` is a SELECT to read in place of the table. `kept` names columns of the source to pass on.
    """
    dialect = _DIALECTS[options.dialect]
    parts = {
        "source_round": "",
        "lookups": "",
        "joins": "",
        "enrolled": _enrolled(snapshot),
        "unenrolled": str(snapshot.default_arm),
        "row": "mixwell_row",
        "arm": "mixwell_arm",
        "probability": _PROBABILITY,
        "round": "",
    }
    if snapshot.rounds:
        parts |= _with_rounds(snapshot, dialect, options.started_at)
    if snapshot.overrides:
        forced = (f"{dialect.text(c)}, {snapshot.arms.index(arm)}" for c, arm in snapshot.overrides.items())
        parts["lookups"] += (
            f", mixwell_overrides (mixwell_cluster, forced) AS (VALUES\n    {_values(forced)}\n)"
        )
        parts["joins"] += "\n    LEFT JOIN mixwell_overrides USING (mixwell_cluster)"
        parts["enrolled"] += " AND forced IS NULL"
        parts["unenrolled"] = f"coalesce(forced, {snapshot.default_arm})"
    return _QUERY.format(
        recipe=snapshot.recipe,
        key=snapshot.key,
        revision=snapshot.revision,
        status=snapshot.status,
        left_out=_left_out(snapshot),
        source=f"({rows})" if rows else ".".join(map(_identifier, options.table.split("."))),
        kept="".join(f", {_identifier(name)}" for name in kept),
        cluster=_id_text(dialect, options.cluster),
        unit=_id_text(dialect, options.unit),
        arms=_values(f"{index}, {dialect.text(arm)}" for index, arm in enumerate(snapshot.arms)),
        **_draws(snapshot, dialect),
        **parts,
    )


def _draws(snapshot: Snapshot, dialect: _SqlDialect) -> dict[str, str]:
    """The parts of the query that hash the ids, and pick a row of the library and an arm."""

    def salted(salt: str) -> str:
        return dialect.hash.format(f"{dialect.text(salt + ':')} || mixwell_cluster")

    rows = enumerate(zip([0, *snapshot.row_cuts], snapshot.row_cuts, snapshot.arm_cuts, strict=False))
    return {
        "position": dialect.draw.format(salted(snapshot.layer_salt)),
        "cluster_hash": salted(snapshot.salt),
        "row_draw": dialect.draw.format("mixwell_hash"),
        "unit_draw": dialect.draw.format(dialect.hash.format("mixwell_hash || ':' || mixwell_unit")),
        # A row of no width is left out: it starts where the next one does.
        "library": _values(
            f"{row}, {start}, {dialect.integers(cuts)}" for row, (start, end, cuts) in rows if start < end
        ),
        "pick": dialect.pick.format(draw="mixwell_unit_draw", cuts="mixwell_cuts"),
        "find_row": dialect.find_row.format(dialect.integers(snapshot.row_cuts)),
    }


def _id_text(dialect: _SqlDialect, name: str) -> str:
    """The column's ids as text, whatever its type. Floats hold 7 digits exactly, and doubles 15."""
    column = f"source.{_identifier(name)}"
    text, kind = f"CAST({column} AS text)", dialect.type_of.format(column)
    whole = dialect.matches.format(text, "-?[0-9]+([.]0+)?")
    fail = dialect.fail.format(message=_BAD_ID, value=text)
    return _ID.format(text=text, kind=kind, whole=whole, fail=fail)


def _with_rounds(snapshot: Snapshot, dialect: _SqlDialect, column: str) -> dict[str, str]:
    """The parts of the query that rounds change. A row with no start has no round, and so no arm."""
    starts = dialect.integers(to_micros(later.starts_at) for later in snapshot.rounds)
    started = dialect.micros.format(f"source.{_identifier(column)}")
    cuts = _values(f"{later.number}, {dialect.integers(later.cuts)}" for later in snapshot.rounds)
    arm = dialect.pick.format(draw="mixwell_row_draw", cuts="round_cuts")
    number = dialect.pick.format(draw=started, cuts=starts)
    return {
        "source_round": f",\n        CASE WHEN {started} IS NOT NULL THEN {number} END AS mixwell_round",
        "lookups": f", mixwell_rounds (mixwell_round, round_cuts) AS (VALUES\n    {cuts}\n)",
        "joins": "\n    LEFT JOIN mixwell_rounds USING (mixwell_round)",
        "row": "CASE WHEN mixwell_round = 0 THEN mixwell_row ELSE arm_index END",
        "arm": f"CASE WHEN mixwell_round = 0 THEN mixwell_arm WHEN mixwell_round > 0 THEN {arm} END",
        "probability": f"CASE WHEN mixwell_round = 0 THEN {_PROBABILITY} ELSE 1 END",
        "round": ",\n    CASE WHEN enrolled THEN mixwell_round END AS round",
    }


def _left_out(snapshot: Snapshot) -> str:
    if snapshot.serve_where:
        return "\n-- It leaves out serve_where, which needs attributes: every row gets the default arm."
    if snapshot.audience and snapshot.status == "running":
        return (
            "\n-- It leaves out the audience, which needs attributes. Give it only the audience's clusters."
        )
    return ""


def _enrolled(snapshot: Snapshot) -> str:
    slices = snapshot.slices if snapshot.status == "running" else []
    tests = " OR ".join(f"mixwell_position BETWEEN {start} AND {end - 1}" for start, end in slices)
    return f"coalesce({tests}, FALSE)" if tests else "FALSE"


def _values(rows: Iterable[str]) -> str:
    return ",\n    ".join(f"({row})" for row in rows)


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
