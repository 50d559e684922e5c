"""JSON and JSON Lines, in one pass whatever the size. Numbers stay text, so that an id keeps every digit."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixwell.data.files.encoding import blocks
from mixwell.data.files.names import choose, fold, listed, quote_value
from mixwell.data.files.spelling import unmistakable
from mixwell.data.files.table import ReadContext, Run, Table, check_width, stage
from mixwell.errors import Invalid, TooLarge

MAX_DOCUMENT = 256 * 2**20  # of JSON that has to be parsed in one piece
PIECE = 2**20  # characters of an array of records that are parsed at a time
_RECORDS_PER_BATCH = 5_000

_PREAMBLE = re.compile(r"(?:[\s\ufeff]+|```.*|//.*)*+")
_OPENING = re.compile(r'\{\s*["}]|\[\s*(?:[{\]]|\[\s*["\[{]|\[\s*\d)|\[{3}')
# Strings are matched first so that they are passed over.
_NOT_JSON = re.compile(r'("(?:[^"\\\n]|\\.)*+")|^```.*|//.*|,(?=\s*[\]}])|\ufeff', re.MULTILINE)
_LAST_GAP = re.compile(r"(.*\}\s*),\s*\{", re.DOTALL)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_ENVELOPES = ("metrics", "segments")  # as in the API's own events


def is_json(path: Path) -> bool:
    return bool(_OPENING.match(_opening(path)))


def read_records(path: Path, reading: ReadContext) -> Table:
    _check_depth(path, reading.limits.nesting)
    first, _, rest = _opening(path).partition("\n")
    if first.startswith("{") and first.rstrip(", \t").endswith("}") and "{" in rest:
        return _stage(_line_records(path, reading), reading, "line")
    records = (row for value in _pieces(path, reading) for row in _unwrap(value, reading))
    return _stage(enumerate(records, 1), reading, "record")


def _opening(path: Path) -> str:
    with path.open(encoding="utf-8") as file:
        head = file.read(2**20)
    preamble = _PREAMBLE.match(head)
    return head[preamble.end() if preamble else 0 :]


def _check_depth(path: Path, limit: int) -> None:
    """Measure how deeply the brackets nest, before any parser sees them."""
    depth = quotes = 0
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
        depth = int(levels[-1]) if len(levels) else depth
        if levels.max(initial=0) > limit:
            raise TooLarge(f"The JSON nests deeper than the limit of {limit} levels. Send flat records.")


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise Invalid(f"An object has the key {quote_value(twice)} twice. Keep one of them.")
    return record


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_int=str, parse_float=unmistakable, parse_constant=str, strict=False
)


def _values(text: str, reading: ReadContext, line: int, column: int = 0) -> list[Any]:
    """The JSON values in `text`, one after another, allowing for comments and commas left at an end."""
    try:
        value, end = _DECODER.raw_decode(text)
    except json.JSONDecodeError:
        value, end = None, 0
    if end and not text[end:].strip():
        return [value]
    tidy = _NOT_JSON.sub(lambda slip: slip[1] or "", text)
    values, at, gap = [], 0, re.compile(r"[\s,]*")
    try:
        while (space := gap.match(tidy, at)) and space.end() < len(tidy):
            value, at = _DECODER.raw_decode(tidy, space.end())
            values.append(value)
    except json.JSONDecodeError as error:
        place = f"line {line + error.lineno - 1}, column {error.colno + column * (error.lineno == 1)}"
        fault = error.msg.removesuffix(" at")
        raise Invalid(
            f"The JSON is broken on {place} ({fault}). Mend it there, or export it again."
        ) from None
    if tidy != text.replace("\ufeff", ""):
        reading.note("json_slips", "Comments, code fences or commas after a last item were passed over.")
    return values


def _line_records(path: Path, reading: ReadContext) -> Iterator[tuple[int, Any]]:
    skipped = set(reading.options.skip_lines)
    with path.open(encoding="utf-8") as file:
        for number, line in enumerate(file, 1):
            if number not in skipped:
                for value in _values(line.rstrip("\n"), reading, number):
                    yield number, value


def _pieces(path: Path, reading: ReadContext) -> Iterator[Any]:
    """A document's values. An array of records comes as several, cut where what lies before parses alone."""
    is_array, text, line, column = re.match(r"\[\s*\{", _opening(path)), "", 1, 0
    with path.open(encoding="utf-8-sig") as file:
        while more := file.read(max(PIECE, len(text) // 4)):
            if len(text := text + more) > MAX_DOCUMENT:
                cause = f"JSON past {MAX_DOCUMENT:,} bytes must be an array of records, with no fault in it."
                raise TooLarge(f"{cause} Send JSON Lines or Parquet instead.")
            if is_array and (cut := _LAST_GAP.match(text)):
                with suppress(Invalid):
                    yield from _values((done := cut[1]) + "]", reading, line)
                    column = len(done) - done.rfind("\n") - 1 + column * ("\n" not in done)
                    text, line = "[" + text[len(done) + 1 :], line + done.count("\n")
    yield from _values(text, reading, line, column)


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


def _columns(records: Sequence[dict[str, Any]], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Each key's values, with None where a record lacks it. An inner object's keys are columns too."""
    keys = dict.fromkeys(chain.from_iterable(records))
    check_width(len(keys))
    for key in keys:
        values = [record.get(key) for record in records]
        if dict in set(map(type, values)):
            inner = "" if key in _ENVELOPES and not prefix else f"{prefix}{key}."
            yield from _columns([value if isinstance(value, dict) else {} for value in values], inner)
            values = [None if isinstance(value, dict) else value for value in values]
        elif key not in _ENVELOPES:
            yield prefix + key, values
            continue
        if any(value is not None for value in values):
            yield prefix + key, values


def _as_text(batch: Sequence[tuple[int, Any]], place: str, not_text: set[str]) -> pa.Table:
    """The records' columns, then their numbers. Adds to `not_text` the keys that hold truths or lists."""
    numbers, records = zip(*batch, strict=True)
    if odd := next((number for number, record in batch if not isinstance(record, dict)), None):
        raise Invalid(
            f'The JSON\'s {place} {odd} is not an object. Write each row like {{"cluster_id": "a", …}}.'
        )
    names, columns = [], []
    try:
        for name, values in _columns(records):
            if set(map(type, values)) - {str, type(None)}:
                not_text.add(name)
                values = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
            names.append(name)
            columns.append(pa.array(values, pa.string()))
            check_width(len(names))
        return pa.table([*columns, numbers], [*names, "line"])
    except UnicodeEncodeError:
        odd = next(
            n for n, record in batch if re.search("[\ud800-\udfff]", json.dumps(record, ensure_ascii=False))
        )
        raise Invalid(f"The JSON's {place} {odd} has half of a surrogate pair. Mend it.") from None


def _stage(records: Iterator[tuple[int, Any]], reading: ReadContext, place: str) -> Table:
    """The columns are known only at the end, so batches wait on disk until then."""
    spellings: dict[str, dict[str, None]] = {}
    together, not_text, waiting = set[str](), set[str](), list[Path]()
    while batch := list(islice(records, _RECORDS_PER_BATCH)):
        rows, filled = _as_text(batch, place, not_text), dict[str, Any]()
        for key, column in zip(rows.column_names[:-1], rows.columns, strict=False):
            spellings.setdefault(name := fold(key), {})[key] = None
            if (filled.get(name, False) & (valid := column.is_valid().to_numpy())).any():
                together.add(name)  # spellings that share a record are different columns
                if rows.column_names[:-1].count(key) > 1:
                    raise Invalid(f"An object has the key {quote_value(key)} twice. Keep one of them.")
            filled[name] = filled.get(name, False) | valid
        check_width(len(spellings))
        waiting.append(reading.folder / f"records-{len(waiting)}")
        with pa.ipc.new_stream(waiting[-1], rows.schema) as file:
            file.write_table(rows)
    if not spellings:
        raise Invalid("The JSON holds no records. Check that the export finished, and send it again.")
    groups: list[list[str]] = []
    for name, keys in spellings.items():
        groups += [[key] for key in keys] if name in together else [list(keys)]
    table = stage([keys[0] for keys in groups], (_aligned(p, groups) for p in waiting), reading.staged, place)
    marked = {i for i, keys in enumerate(groups) if not_text.intersection(keys)}
    columns = (replace(c, stored_as="json") if i in marked else c for i, c in enumerate(table.columns))
    return replace(table, columns=tuple(columns))


def _aligned(path: Path, groups: Sequence[Sequence[str]]) -> Run:
    """A batch that waited, with one column for each group of keys."""
    rows = pa.ipc.open_stream(path.read_bytes()).read_all()
    path.unlink()
    places = rows.schema.remove(rows.num_columns - 1).get_all_field_indices
    none = pa.nulls(len(rows), pa.string())
    columns = [pc.coalesce(*(rows[i] for key in keys for i in places(key)), none) for keys in groups]
    return pa.table([*columns, rows.columns[-1]], [""] * (len(groups) + 1))
