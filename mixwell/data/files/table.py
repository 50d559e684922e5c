"""What every format is read into: columns in a Parquet file, and each row's place in the user's file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Literal

import pyarrow as pa
import pyarrow.parquet as pq

from mixwell.data.files import names
from mixwell.data.files.engine import files
from mixwell.data.files.names import choose, listed, quote_value
from mixwell.data.files.options import FileLimits, ReadOptions
from mixwell.errors import Invalid, Option, Remedy, TooLarge
from mixwell.method.notice import Notice

MAX_COLUMNS = 2_000
FAST_PATH_BYTES = 256 * 1024  # below this, starting DuckDB takes longer than reading in Python
_VALUES_PER_BATCH = 500_000

Kind = Literal["text", "whole", "real", "boolean", "other"]


@dataclass(frozen=True)
class Column:
    name: str
    sql: str  # never holds a user's text unquoted
    kind: Kind = "text"

    @property
    def text(self) -> str:
        """SQL for the value as text, with 12.0 as 12 where the file stores floating-point numbers."""
        if self.kind == "real":
            whole = f"{self.sql} = trunc({self.sql}) AND abs({self.sql}) <= {2**53}"
            return (
                f"CASE WHEN isnan({self.sql}) THEN NULL WHEN {whole} THEN {self.sql}::BIGINT::VARCHAR "
                f"ELSE {self.sql}::VARCHAR END"
            )
        return self.sql if self.kind == "text" else f"{self.sql}::VARCHAR"


@dataclass
class ReadContext:
    """The options for reading one file, and the notices and guesses collected so far."""

    options: ReadOptions
    folder: Path
    limits: FileLimits
    expected: frozenset[str]
    notices: list[Notice] = field(default_factory=list)
    guesses: dict[str, str] = field(default_factory=dict)

    @property
    def staged(self) -> Path:
        return self.folder / "rows.parquet"

    def note(self, code: str, message: str) -> None:
        """Notices are stored, and shown to keys that may not see rows, so none quotes an id or an outcome."""
        self.notices.append(Notice(code, message))

    def guess(self, option: str, value: object, message: str) -> None:
        self.guesses[option] = str(value)
        self.note(option, f"{message} Set the option {option} if that is wrong.")


@dataclass(frozen=True)
class Table:
    """A file's rows. It is picklable, and valid while the folder that it was read into exists."""

    path: Path
    columns: tuple[Column, ...]
    width: int  # the file's own columns, c0 onwards
    size: int  # rows in the file, any that `skip_lines` names included
    first_line: int | None  # where rows follow each other; None where each row's line is stored with it
    place: str = "line"  # or row, or record
    format: str = "csv"
    options: ReadOptions = field(default_factory=ReadOptions)
    notices: tuple[Notice, ...] = ()
    guesses: Mapping[str, str] = field(default_factory=dict)  # the value taken for each option left unset

    @property
    def trim(self) -> bool:
        return bool(self.options.trim or self.guesses.get("trim"))

    def sql(self, start: int = 0, stop: int | None = None) -> str:
        """A subquery of the stored rows from `start` up to `stop`, with a `line` column."""
        stored = [f"c{i}" for i in range(self.width)] + ["line"] * (self.first_line is None)
        line = "" if self.first_line is None else f", file_row_number + {self.first_line} AS line"
        # Parquet's statistics leave NaN out, and DuckDB would infer from them that there is none.
        source = f"{files(self.path)}, can_have_nan = true"
        scan = f"read_parquet({source}) AS stored({', '.join(stored)})"
        span = "" if stop is None else f" WHERE file_row_number >= {start} AND file_row_number < {stop}"
        rows = f"(SELECT *{line} FROM {scan}{span})"
        if skipped := self.options.skip_lines:
            return f"(SELECT * FROM {rows} WHERE line NOT IN ({', '.join(map(str, skipped))}))"
        return rows

    def where(self, line: int, column: Column) -> str:
        return f"{self.place} {line}, column {quote_value(column.name)}"

    def named(self, name: str, option: str) -> Column:
        """The column that the user named in `option`."""
        found = names.matches(name, [column.name for column in self.columns])
        if not found:
            raise Invalid(f"No column is named {quote_value(name)}.", option, choose(option, self._names))
        if len(found) > 1:
            cause = f"Columns {listed(i + 1 for i in found)} are all named {quote_value(name)}."
            raise Invalid(f"{cause} Rename or remove all but one.", option)
        return self.columns[found[0]]

    def usual(self, role: str, taken: Sequence[Column | None] = ()) -> list[Column]:
        """The columns with the most specific of the usual names for a role."""
        for tier in names.USUAL[role]:
            folded = set(map(names.fold, tier))
            if found := [c for c in self.columns if names.fold(c.name) in folded and c not in taken]:
                return found
        return []

    def pick(self, role: str, name: str | None, taken: Sequence[Column | None] = ()) -> Column:
        """The column for a role: the one named, or else the only one with a usual name."""
        found = self.usual(role, taken) if name is None else [self.named(name, role)]
        if not found:
            cause = f"No column has a usual name for the {role}, such as {names.USUAL[role][0][0]}."
            template = "Set the option {} to one of {}. If those are not the column names, set {} or {}."
            parts = Option(role), listed(self._names, 30), Option("header_line"), Option("delimiter")
            raise Invalid(cause, role, Remedy(template, *parts))
        if len(found) > 1:
            self.named(found[0].name, role)  # refuses equal names, which no option could tell apart
            raise Invalid(
                f"Several columns could be the {role}.", role, choose(role, [c.name for c in found])
            )
        if found[0] in taken:
            others = [c.name for c in self.columns if c.name and c not in taken]
            raise Invalid(
                f"Column {quote_value(found[0].name)} has another role.", role, choose(role, others)
            )
        return found[0]

    @property
    def _names(self) -> list[str]:
        return [column.name for column in self.columns if column.name]


def guessed_column(role: str, column: Column) -> list[Notice]:
    """A notice that a column was chosen for a role, unless it is named after that role."""
    if names.fold(column.name) in (role, f"{role}id"):
        return []
    message = f"Column {quote_value(column.name)} was taken as the {role}."
    return [Notice(role, f"{message} Set the option {role} if that is wrong.")]


def text_columns(header: Sequence[str]) -> tuple[Column, ...]:
    check_width(len(header))
    return tuple(Column(name.strip().strip("\ufeff"), f"c{i}") for i, name in enumerate(header))


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise TooLarge(f"The file is past the limit of {MAX_COLUMNS:,} columns. Send only those needed.")


def stage(header: Sequence[str], rows: Iterable[tuple[int, Sequence[str]]], path: Path, place: str) -> Table:
    """Store rows of text, each with its line, as a table."""
    columns, size = text_columns(header), 0
    schema = pa.schema([*((column.sql, pa.string()) for column in columns), ("line", pa.int64())])
    rows = iter(rows)
    with pq.ParquetWriter(path, schema) as writer:
        while batch := list(islice(rows, _VALUES_PER_BATCH // len(columns))):
            lines, fields = zip(*batch, strict=True)
            writer.write_table(pa.table([*zip(*fields, strict=True), lines], schema=schema))
            size += len(batch)
    return Table(path, columns, len(columns), size, None, place)
