"""Streaming writers for downloads."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from itertools import islice
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

ROWS_PER_CHUNK = 5_000

# Text that a spreadsheet would run as a formula gets one apostrophe in front. So does such text behind
# apostrophes of its own, which makes the step reversible: the reader takes exactly one off again.
FORMULA = r"'*(?:[\t\r]| *[=+@-])"
_FORMULA = re.compile(FORMULA)
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
# Semicolons and tabs too: a spreadsheet that splits on them would otherwise start a new cell there.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$')


def csv_chunks(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[bytes]:
    """UTF-8 CSV in which text stays text. None, NaN and infinities are empty; times are ISO 8601 in UTC."""
    yield _line(header).encode()
    lines = map(_line, rows)
    while chunk := "".join(islice(lines, ROWS_PER_CHUNK)):
        yield chunk.encode()


def parquet_chunks(schema: "pa.Schema", batches: "Iterable[pa.RecordBatch]") -> Iterator[bytes]:
    """A Parquet file with a row group for each batch, of which only one is in memory at a time."""
    import pyarrow.parquet as pq

    sink = io.BytesIO()
    with pq.ParquetWriter(sink, schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch)
            yield _drain(sink)
    yield _drain(sink)


def _drain(sink: io.BytesIO) -> bytes:
    written = sink.getvalue()
    sink.seek(0)
    sink.truncate()
    return written


def _line(row: Sequence[object]) -> str:
    return ",".join(map(_field, row)) + "\r\n"


def _field(value: object) -> str:
    if isinstance(value, str):
        return _text(value)
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int | float):
        return str(value)
    if isinstance(value, datetime):
        return (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()
    return _text(str(value))


def _text(value: str) -> str:
    if _FORMULA.match(value) and not _NEGATIVE_NUMBER.fullmatch(value):
        value = "'" + value
    return '"' + value.replace('"', '""') + '"' if _NEEDS_QUOTES.search(value) else value
