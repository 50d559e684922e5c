"""What every format is read into: columns in a Parquet file, and each row's place in the user's file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, islice
from pathlib import Path
from typing import Literal, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from mixwell.data.files import names
from mixwell.data.files.engine import files
from mixwell.data.files.names import choose, listed, quote_value
from mixwell.data.files.options import FileLimits, ReadOptions
from mixwell.errors import Invalid, Option, Remedy, TooLarge
from mixwell.method.notice import Notice

MAX_COLUMNS = 2_000
LINES_PER_PART = 10**10  # in a table of several files, line 3 of the second is line 10000000003
VALUES_PER_BATCH = 500_000
_GROUP_BYTES = 16 * 2**20

Row = tuple[int, list[str]]  # a line number, and the fields that start on it
Run: TypeAlias = pa.Table  # many rows at once: a column of text for each field, then their line numbers

Kind = Literal["text", "whole", "real", "boolean", "other"]


@dataclass(frozen=True)
class Column:
    name: str
    sql: str  # never holds a user's text unquoted
    kind: Kind = "text"
    stored_as: Literal["duration", "json"] | None = None  # json: some value is true, false or a list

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
        """Only the first notice with each code is kept."""
        if all(notice.code != code for notice in self.notices):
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
    parts: tuple[str, ...] = ()  # the files' names, if there were several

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

    def at(self, line: int) -> str:
        part, line = divmod(line, LINES_PER_PART)
        return f"{self.place} {line}" + (f" of {quote_value(self.parts[part])}" if self.parts else "")

    def where(self, line: int, column: Column) -> str:
        return f"{self.at(line)}, column {quote_value(column.name)}"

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
            template = "Set the option {} to one of {}."
            template += " If those are not the column names, set {} or {}." * (
                self.format in ("csv", "workbook")
            )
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


def stage(header: Sequence[str], rows: Iterable[Row | Run], path: Path, place: str) -> Table:
    """Store rows of text, each with its line, as a table."""
    columns, size, held = text_columns(header), 0, list[Run]()
    schema = pa.schema([*((column.sql, pa.string()) for column in columns), ("line", pa.int64())])
    encodings = {"use_dictionary": schema.names[:-1], "column_encoding": {"line": "DELTA_BINARY_PACKED"}}
    with pq.ParquetWriter(path, schema, write_statistics=False, **encodings) as writer:
        for run in _runs(rows, schema):
            size += len(run)
            held.append(run)
            if len(held) > 50 or sum(run.get_total_buffer_size() for run in held) > _GROUP_BYTES:
                writer.write_table(pa.concat_tables(held))
                held.clear()
        if held:
            writer.write_table(pa.concat_tables(held))
    return Table(path, columns, len(columns), size, None, place)


def _runs(rows: Iterable[Row | Run], schema: pa.Schema) -> Iterator[Run]:
    for kind, items in groupby(rows, type):
        if kind is not tuple:
            yield from (pa.table(run.columns, schema=schema) for run in items)  # type: ignore[union-attr]
        while batch := list(islice(items, VALUES_PER_BATCH // len(schema))):
            lines, fields = zip(*batch, strict=True)
            yield pa.table([*zip(*fields, strict=True), lines], schema=schema)
