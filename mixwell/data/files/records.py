"""JSON and JSON Lines. DuckDB reads a large file of flat records; Python's json module reads the rest."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

from mixwell.data.files import table
from mixwell.data.files.encoding import blocks, count_lines
from mixwell.data.files.engine import connect, files, literal, one_row
from mixwell.data.files.names import choose, fold, listed, quote_value
from mixwell.data.files.spelling import unmistakable
from mixwell.data.files.table import ReadContext, Table, check_width, stage, text_columns
from mixwell.errors import Invalid, TooLarge

MAX_DOCUMENT = 256 * 2**20  # of JSON that has to be parsed in one piece

Record = tuple[int, dict[str, str]]

_PREAMBLE = re.compile(r"(?:[\s\ufeff]+|```.*|//.*)*+")
_OPENING = re.compile(r'\{\s*["}]|\[\s*(?:[{\]]|\[\s*["\[{]|\[\s*\d)|\[{3}')
# Strings are matched first so that they are passed over.
_NOT_JSON = re.compile(r'("(?:[^"\\\n]|\\.)*+")|^```.*|//.*|,(?=\s*[\]}])|\ufeff', re.MULTILINE)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_ENVELOPES = ("metrics", "segments")  # as in the API's own events


def is_json(path: Path) -> bool:
    return bool(_OPENING.match(_opening(path)))


def read_records(path: Path, reading: ReadContext) -> Table:
    depth, by_line = _depth(path, reading.limits.nesting), _is_by_line(path)
    flat = depth == 1 if by_line else depth == 2 and _opening(path).startswith("[")
    # DuckDB would hand over the number 1.234 as text, which a stated decimal comma would then misread.
    large = path.stat().st_size >= table.FAST_PATH_BYTES and reading.options.decimal != "comma"
    if flat and large and (regular := _read_regular(path, by_line, reading)):
        return regular
    if by_line:
        return _stage(lambda: _line_records(path, reading), reading, "line")
    records = [(n, _flatten(row, f"record {n}")) for n, row in enumerate(_document_rows(path, reading), 1)]
    return _stage(lambda: iter(records), reading, "record")


def _opening(path: Path) -> str:
    with path.open(encoding="utf-8") as file:
        head = file.read(2**20)
    preamble = _PREAMBLE.match(head)
    return head[preamble.end() if preamble else 0 :]


def _is_by_line(path: Path) -> bool:
    first, _, rest = _opening(path).partition("\n")
    return first.startswith("{") and first.rstrip(", \t").endswith("}") and "{" in rest


def _depth(path: Path, limit: int) -> int:
    """How deeply the brackets nest, measured before any parser sees them."""
    depth = deepest = quotes = 0
    carried = b""
    for block in blocks(path):
        block = (carried + block).replace(b"\\\\", b"")
        carried = b"\\" if block.endswith(b"\\") else b""
        marks = np.frombuffer(block.replace(b'\\"', b"").translate(None, _NOT_STRUCTURE), dtype=np.uint8)
        is_quote = marks == ord('"')
        inside = np.logical_xor.accumulate(is_quote) ^ bool(quotes % 2)
        brackets = marks[~(inside | is_quote)]
        levels = depth + np.cumsum(np.where((brackets == ord("[")) | (brackets == ord("{")), 1, -1))
        quotes += int(is_quote.sum())
        if len(levels):
            depth, deepest = int(levels[-1]), max(deepest, int(levels.max()))
        if deepest > limit:
            raise TooLarge(f"The JSON nests deeper than the limit of {limit} levels. Send flat records.")
    return deepest


def _read_regular(path: Path, by_line: bool, reading: ReadContext) -> Table | None:
    source = f"{files(path)}, compression = 'uncompressed', format = '{'nd' if by_line else 'array'}'"
    with connect(reading.folder, reading.limits.memory) as db:
        try:
            shapes = db.execute(
                f"SELECT json_keys(json) AS keys FROM read_json_objects({source}) GROUP BY keys "
                "ORDER BY len(keys) DESC, keys LIMIT 1000"
            ).fetchall()
            keys = list(dict.fromkeys(key for (shape,) in shapes for key in shape))
            distinct = len({fold(key) for key in keys} - {""}) == len(keys) and "\0" not in "".join(keys)
            if not distinct or len(shapes) in (0, 1000) or not shapes[-1][0]:
                return None
            columns = text_columns(keys)
            types = ", ".join(f"{literal(key)}: 'VARCHAR'" for key in keys)
            scan = f"read_json({source}, records = true, columns = {{{types}}})"
            (size,) = one_row(db, f"COPY (FROM {scan}) TO {literal(reading.staged)} (FORMAT parquet)")
        except (duckdb.InvalidInputException, duckdb.BinderException):
            return None
    if by_line and size != count_lines(path):
        return None
    return Table(reading.staged, columns, len(columns), size, 1, "line" if by_line else "record")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise Invalid(f"An object has the key {quote_value(twice)} twice. Keep one of them.")
    return record


# Numbers stay text, so that an id keeps every digit.
_DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_int=str, parse_float=unmistakable, parse_constant=str, strict=False
)


def _values(text: str, first_line: int, mended: list[int]) -> list[Any]:
    """The JSON values in `text`, one after another, allowing for comments and commas left at an end."""
    try:
        return [_DECODER.decode(text)]
    except json.JSONDecodeError:
        tidy = _NOT_JSON.sub(lambda slip: slip[1] or "", text)
    if tidy != text.replace("\ufeff", ""):
        mended.append(first_line)
    values, at, gap = [], 0, re.compile(r"[\s,]*")
    try:
        while (space := gap.match(tidy, at)) and space.end() < len(tidy):
            value, at = _DECODER.raw_decode(tidy, space.end())
            values.append(value)
    except json.JSONDecodeError as error:
        raise Invalid(
            f"The JSON is broken on line {first_line + error.lineno - 1}, column {error.colno} "
            f"({error.msg.removesuffix(' at')}). Mend it there, or export the file again."
        ) from None
    return values


def _note_repairs(mended: list[int], reading: ReadContext) -> None:
    if mended and not any(notice.code == "json_slips" for notice in reading.notices):
        reading.note("json_slips", "Comments, code fences or commas after a last item were passed over.")


def _line_records(path: Path, reading: ReadContext) -> Iterator[Record]:
    skipped, mended = set(reading.options.skip_lines), list[int]()
    with path.open(encoding="utf-8") as file:
        for number, line in enumerate(file, 1):
            if number not in skipped:
                for value in _values(line.rstrip("\n"), number, mended):
                    yield number, _flatten(value, f"line {number}")
            del mended[1:]
    _note_repairs(mended, reading)


def _document_rows(path: Path, reading: ReadContext) -> list[Any]:
    if path.stat().st_size > MAX_DOCUMENT:
        raise TooLarge(
            f"JSON past {MAX_DOCUMENT:,} bytes must be an array of flat records, with no fault in it. "
            "Send JSON Lines or Parquet instead."
        )
    mended: list[int] = []
    values = _values(path.read_text(encoding="utf-8"), 1, mended)
    _note_repairs(mended, reading)
    return [row for value in values for row in _unwrap(value, reading)]


def _unwrap(value: Any, reading: ReadContext) -> list[Any]:
    """The records in a document, in the shapes that APIs, R and pandas write."""
    if isinstance(value, list):
        return _zipped(value[0], value[1:]) if value and isinstance(value[0], list) else value
    if not isinstance(value, dict) or not value:
        return [value]
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        return _zipped(value["columns"], value["data"])
    if (key := _records_key(value, reading)) is not None:
        return list(value[key])
    parts = list(value.values())
    if all(isinstance(part, list) for part in parts):
        if len(set(map(len, parts))) > 1:
            raise Invalid(f"The lists under {listed(value)} differ in length. Give each one value a row.")
        return [dict(zip(value, row, strict=True)) for row in zip(*parts, strict=True)]
    if not all(isinstance(part, dict) for part in parts):
        return [value]
    if all(key.isdigit() for key in value):
        return parts
    index = dict.fromkeys(key for part in parts for key in part)
    return [{name: part.get(key) for name, part in value.items()} for key in index]


def _records_key(document: dict[str, Any], reading: ReadContext) -> str | None:
    keys = [k for k, v in document.items() if isinstance(v, list) and v and isinstance(v[0], dict)]
    if reading.options.sheet in keys:
        return reading.options.sheet
    if len(keys) > 1 or (keys and reading.options.sheet):
        raise Invalid("It is not clear which key holds the records.", "sheet", choose("sheet", keys))
    if keys and "sheet" not in reading.guesses:
        reading.guess("sheet", keys[0], f"The records were taken from under the key {quote_value(keys[0])}.")
    return keys[0] if keys else None


def _zipped(header: list[Any], rows: list[Any]) -> list[Any]:
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) != len(header):
            raise Invalid(f"Record {number} is not a list of {len(header)} values, like the header. Mend it.")
    return [_object(list(zip(map(str, header), row, strict=True))) for row in rows]


def _flatten(record: Any, where: str, prefix: str = "") -> dict[str, str]:
    if not isinstance(record, dict):
        raise Invalid(f'The JSON\'s {where} is not an object. Write each row like {{"cluster_id": "a", …}}.')
    flat: list[tuple[str, str]] = []
    for key, value in record.items():
        if isinstance(value, dict):
            inner = "" if key in _ENVELOPES and not prefix else f"{prefix}{key}."
            flat.extend(_flatten(value, where, inner).items())
        elif value is not None or key not in _ENVELOPES:
            text = value if isinstance(value, str) else "" if value is None else json.dumps(value)
            flat.append((prefix + key, text))
    try:
        "".join(key + text for key, text in flat).encode()
    except UnicodeEncodeError:
        raise Invalid(f"The JSON's {where} has half of a surrogate pair. Mend it.") from None
    return _object(flat)


def _stage(records: Callable[[], Iterator[Record]], reading: ReadContext, place: str) -> Table:
    keys: dict[str, str] = {}
    together: set[str] = set()  # spellings that share a record are different columns
    for _, record in records():
        if not record.keys() <= keys.keys():
            keys |= {key: fold(key) for key in record}
            check_width(len(keys))
            folded = [keys[key] for key in record]
            together |= {name for name in folded if folded.count(name) > 1}
    if not keys:
        raise Invalid("The JSON holds no records. Check that the export finished, and send it again.")
    spellings: dict[str, list[str]] = {}
    for key, name in keys.items():
        spellings.setdefault(f"\0{key}" if name in together else name, []).append(key)
    groups = list(spellings.values())

    def fields(record: dict[str, str]) -> list[str]:
        return [next((record[key] for key in group if key in record), "") for group in groups]

    rows = ((number, fields(record)) for number, record in records())
    return stage([group[0] for group in groups], rows, reading.staged, place)
