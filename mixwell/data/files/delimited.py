"""CSV and its kin, in one pass whatever the size.

Python's csv module says what a line means. Runs of lines too plain to have two readings are split in bulk.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mixwell.data.files.encoding import blocks
from mixwell.data.files.grid import HEAD_ROWS, REMARK_START, Header, RowFilter, find_header, require_header
from mixwell.data.files.names import advise
from mixwell.data.files.table import ReadContext, Row, Run, Table, stage
from mixwell.errors import Invalid
from mixwell.method.arrays import Ints

MAX_LINE = 2_000_000  # bytes
SHORTEST_RUN = 100  # lines; fewer are quicker one by one

_MARKER_LETTERS = 16  # so that the pattern for 2,000 names is not too large
_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}
_SEP_LINE = re.compile(r'"?sep=([ -~\t])"?[,;\t]*\s*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    padded: bool  # spaces were typed after the separators


def read_delimited(path: Path, reading: ReadContext) -> Table:
    lines = (line.as_py() for block in _line_blocks(path) for line in block)
    head = [line.lstrip("\ufeff") for line in islice(lines, HEAD_ROWS)]
    dialect, before = _dialect(path, head, reading), len(reading.notices)
    try:
        return _read(path, dialect, reading)
    except Invalid as error:
        # Tabs need no quoting, so many programs write none, and leave those in free text as they are.
        unquoted = dialect.delimiter == "\t" and reading.options.quotes is None and '"' not in head[0]
        if error.field != "quotes" or not unquoted:
            raise
    del reading.notices[before:]
    reading.guess("quotes", "false", "Quotation marks do not enclose fields, so they were read as text.")
    reading.options = reading.options.model_copy(update={"quotes": False})
    return _read(path, dialect, reading)


def _read(path: Path, dialect: _Dialect, reading: ReadContext) -> Table:
    found = find_header(_head(path, dialect, reading), reading, dialect.delimiter)
    header = require_header(found, reading, "line")
    rows = RowFilter(header, reading, "line").rows(_rows(path, dialect, reading, header))
    return stage(header.names, rows, reading.staged, "line")


def _line_blocks(path: Path) -> Iterator[pa.StringArray]:
    """The file's lines, many at a time, each with its end: LF, CRLF or CR."""
    count, rest = 0, b""
    for block, following in pairwise(chain(blocks(path), [b""])):
        data = rest + block
        codes = np.frombuffer(data, np.uint8)
        ends = codes == ord("\n")
        if b"\r" in data:
            ends[:-1] |= (codes[:-1] == ord("\r")) & ~ends[1:]
        ends[-1] |= not following
        offsets = np.append(0, np.flatnonzero(ends) + 1).astype(np.int32)
        if (long := np.diff(offsets, append=len(data)) > MAX_LINE).any():
            number = count + long.argmax() + 1
            raise Invalid(f"Line {number} is past the limit of {MAX_LINE:,} bytes. Is this a table?")
        count, rest = count + len(offsets) - 1, data[offsets[-1] :]
        yield pa.StringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def _rows(
    path: Path, dialect: _Dialect, reading: ReadContext, header: Header | None = None
) -> Iterator[Row | Run]:
    """Without a `header` this is a first look, which gives no runs and ends quietly at a fault."""
    skipped, top = set(reading.options.skip_lines), reading.options.header_line or 1
    start, last, runs = 1, 0, list[Run]()  # the row being parsed began on `start`, and has reached `last`

    def text() -> Iterator[str]:
        nonlocal last
        for lines in _line_blocks(path):
            before = last
            plain = _plain_lines_ahead(lines, before + 1, dialect, header, reading) if header else np.zeros(0)
            while (at := last - before) < len(lines):
                if header and start > last and plain[at] >= SHORTEST_RUN:
                    runs.append(_split(lines.slice(at, plain[at]), start, dialect, header, reading))
                    last += len(runs[0])
                    yield "\n"
                else:
                    last += 1  # a skipped line is blanked before parsing, so that a stray quote does no harm
                    yield "\n" if last < top or last in skipped else _tidy(lines[at].as_py(), dialect)

    parser = csv.reader(
        text(),
        delimiter=dialect.delimiter,
        skipinitialspace=dialect.padded,
        quoting=csv.QUOTE_NONE if reading.options.quotes is False else csv.QUOTE_MINIMAL,
        strict=bool(header),
    )
    try:
        for fields in parser:
            if runs:
                yield runs.pop()
            elif start >= top and start not in skipped:
                if header and last > start:
                    _note_merged_rows(start, last, fields, dialect, reading)
                yield start, fields
            start = last + 1
    except csv.Error:
        if header:
            template = 'Write a quote inside a value twice (""), or set {} if none encloses a field, or {}.'
            remedy = advise(template, quotes=False, skip_lines=start)
            raise Invalid(
                f"A quote on line {start} is not closed, or text follows it.", "quotes", remedy
            ) from None


def _tidy(line: str, dialect: _Dialect) -> str:
    """Less the byte-order mark and the end-of-file mark that joining exports leaves, and any padding."""
    line = "" if line == "\x1a" else line.removeprefix("\ufeff")
    if dialect.delimiter == " ":
        return re.sub(r" +(?=\r?$)", "", line)
    return re.sub(rf'(?<=") +(?={re.escape(dialect.delimiter)}|\r?$)', "", line) if dialect.padded else line


def _plain_lines_ahead(
    lines: pa.Array, first: int, dialect: _Dialect, header: Header, reading: ReadContext
) -> Ints:
    """How many plain lines start at each: full rows of data, with quotes only round whole fields."""
    mark = f"\\x{ord(dialect.delimiter):02x}"
    repeat = "+" if dialect.delimiter == " " else "*"
    quoted = r'"[^" \r\n][^"\r\n]*"' if dialect.padded else r'"(?:[^"\r\n]|"")*"'
    field = rf'(?:[^{mark}"\r\n]{repeat}|{quoted})'
    if reading.options.quotes is False:
        field = rf"[^{mark}\r\n]{repeat}"
    full = rf"^{mark.join([field] * len(header.names))}{mark * header.surplus}\r?\n?$"
    blank = rf'[\x00-\x20\x85\pZ"{mark}]'
    short = "|".join(_start_of(marker) for marker in header.markers if 0 < len(marker) <= _MARKER_LETTERS)
    long = "".join(f"|{_start_of(marker)}" for marker in header.markers if len(marker) > _MARKER_LETTERS)
    odd = rf"(?i)^{blank}*(?:$|{REMARK_START.pattern}|(?:{short})(?:{blank}|$){long})"
    plain = pc.and_not(pc.match_substring_regex(lines, full), pc.match_substring_regex(lines, odd))
    numbers = np.arange(first, first + len(lines))
    wanted = (numbers > header.line) & ~np.isin(numbers, reading.options.skip_lines)
    stops = np.where(plain.to_numpy(zero_copy_only=False) & wanted, first + len(lines), numbers)
    return np.asarray(np.minimum.accumulate(stops[::-1])[::-1] - numbers)


def _start_of(marker: str) -> str:
    """A pattern for its first letters, as a line spells them."""
    return "".join(f"\\x{{{ord(letter):x}}}" + "+" * (letter == '"') for letter in marker[:_MARKER_LETTERS])


def _split(lines: pa.Array, first: int, dialect: _Dialect, header: Header, reading: ReadContext) -> Run:
    start, stop = np.frombuffer(lines.buffers()[1], np.int32)[[lines.offset, lines.offset + len(lines)]]
    names = list(map(str, range(len(header.names) + header.surplus)))
    run = pyarrow.csv.read_csv(
        pa.BufferReader(lines.buffers()[2][start:stop]),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=stop - start + 1),
        pyarrow.csv.ParseOptions(
            delimiter=dialect.delimiter, quote_char=reading.options.quotes is not False and '"'
        ),
        pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
    )
    fields = [pc.ascii_ltrim(field, " ") if dialect.padded else field for field in run.columns]
    width = len(header.names)
    return pa.table([*fields[:width], np.arange(first, first + len(lines))], [*names[:width], "line"])


def _note_merged_rows(
    first: int, last: int, fields: list[str], dialect: _Dialect, reading: ReadContext
) -> None:
    """Two stray quotes make one valid field of all the rows between them."""
    inside = sum(field.count(dialect.delimiter) for field in fields if "\n" in field or "\r" in field)
    if inside == (last - first) * (len(fields) - 1):
        message = f"Lines {first} to {last} are one row, since a quoted value spans them."
        reading.note("quoted_lines", f"{message} If they are separate rows, remove the quotes.")


def _head(path: Path, dialect: _Dialect, reading: ReadContext) -> list[Row]:
    rows = (row for row in _rows(path, dialect, reading) if row[1])
    return list(islice(rows, HEAD_ROWS))


def _dialect(path: Path, head: list[str], reading: ReadContext) -> _Dialect:
    delimiter = reading.options.delimiter
    if delimiter is None:
        declared = _SEP_LINE.fullmatch(head[0]) if head else None
        delimiter = (
            declared[1] if declared else max(_NAMES, key=lambda mark: _delimiter_score(path, mark, reading))
        )
        if delimiter != ",":
            name = _NAMES.get(delimiter, delimiter)
            reading.guess("delimiter", name, f"Fields were taken to be separated by a {name}.")
    if reading.options.trim is not None or delimiter == " ":
        return _Dialect(delimiter, bool(reading.options.trim) or delimiter == " ")
    lines = _QUOTED.sub("q", "".join(head)).splitlines()
    split = [(line.rstrip("|") if line[:1] == "|" else line).split(delimiter)[1:] for line in lines]
    width = max(map(len, split), default=0)
    padded = any(len(rest) == width > 0 and all(field.startswith(" ") for field in rest) for rest in split)
    if padded:
        reading.guess("trim", "true", "Spaces follow the separators, so those around values were dropped.")
    return _Dialect(delimiter, padded)


def _delimiter_score(path: Path, delimiter: str, reading: ReadContext) -> tuple[bool, int, float, int]:
    """How well a delimiter fits: it uncovers expected names, and splits most rows alike."""
    head = _head(path, _Dialect(delimiter, True), reading)
    widths = Counter(len(fields) for _, fields in head)
    width, alike = widths.most_common(1)[0] if head else (0, 0)
    header = find_header(head, reading, delimiter)
    if header is None or len(header.names) < 2:
        return False, 0, 0, 0
    # Spaces split titles and names into words, so they count only where every row agrees.
    fits = delimiter != " " or (width == len(header.names) and alike >= len(head) - 1)
    if not fits:
        return False, 0, 0, 0
    return True, header.hits, round(alike / len(head), 1) * (width > 1), width * (delimiter != " ")
