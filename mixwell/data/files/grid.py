"""Finds the header and the rows of data in a delimited file or a worksheet."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median_low

from mixwell.data.files.names import advise, fold, listed, quote_value
from mixwell.data.files.table import ReadContext, Row, Run
from mixwell.errors import Invalid, quote_private

HEAD_ROWS = 200
TOTALS = ("total", "totals", "total:", "grand total", "subtotal", "sum", "average", "mean", "summe", "gesamt")
REMARK_START = re.compile("[#`(\ufeff]|[-+|=:][-+|=: ]")

_NUMBER = re.compile(r"\W*\d[\d\W]*([eE][+-]?\d+)?")
_REMARK = re.compile(r"```.*|#.*|\(\d+ rows?( affected)?\)|\d+ rows? (in set|selected).*")
_RULE = re.compile(r"[-+|=: ]*---[-+|=: ]*")
_LEFT_OUT = {
    "empty_rows": "empty",
    "repeated_header": "a repeat of the header or title, as in exports joined end to end",
    "totals": "totals, not data (set keep_lines if that is wrong)",
    "remarks": "remarks or rules, not data (set keep_lines if that is wrong)",
}


@dataclass(frozen=True)
class Header:
    line: int
    names: list[str]
    above: list[list[str]]  # the title's rows
    hits: int  # how many of the names are expected ones
    row_names: bool  # R's write.table starts each row with a name, but gives that column no heading
    surplus: int  # empty fields that rows have past the last column

    @property
    def markers(self) -> set[str]:
        """First values, trimmed and in lower case, that may start something other than a row of data."""
        firsts = [*self.names, *(row[0] for row in self.above)]
        return {"", *TOTALS, *(name.strip().lower() for name in firsts)}


def find_header(head: Sequence[Row], reading: ReadContext, delimiter: str = ",") -> Header | None:
    """The header among the first rows: the one with expected names, else the first that is full of text."""
    rows = [(line, fields) for line, fields in head if _filled(fields)]
    if chosen := reading.options.header_line:
        at = next((i for i, (line, _) in enumerate(rows) if line == chosen), None)
    else:
        at = _likeliest_header([_filled(fields) for _, fields in rows], reading.expected) if rows else None
    if at is None:
        return None
    line, names = rows[at]
    below = [fields for _, fields in rows[at + 1 :] if fields != names]
    firsts = [fields[0].strip() for fields in below]
    row_names = (
        all(len(fields) == len(names) + 1 for fields in below)
        and any(fields[-1].strip() for fields in below)
        # Among commas, a field too many is more often half of a number.
        and (
            firsts[:3] == ["1", "2", "3"][: len(below)]
            or (delimiter != "," and len({*firsts}) == len(below) > 2)
        )
    )
    names = [""] * row_names + names
    surplus = median_low([max(len(fields) - len(names), 0) for fields in below] or [0])
    above = [_filled(fields) for _, fields in rows[:at]]
    return Header(line, names, above, _hits(names, reading.expected), row_names, surplus)


def require_header(header: Header | None, reading: ReadContext, place: str) -> Header:
    if header is None and reading.options.header_line:
        remedy = advise("Set {} to the one that holds the column names.", header_line=None)
        raise Invalid(f"No row starts on {place} {reading.options.header_line}.", "header_line", remedy)
    if header is None:
        raise Invalid("The file has only blank lines. Check that the export finished, and send it again.")
    if header.above and not reading.options.header_line:
        message = f"The column names were taken from {place} {header.line}, and what is above was left out."
        reading.guess("header_line", header.line, message)
    if header.row_names:
        reading.note("row_names", "Each row starts with its name, which has no heading, as R writes them.")
    return header


class RowFilter:
    """Passes on the rows of data under a header. Other rows are left out with a notice, or refused."""

    def __init__(self, header: Header, reading: ReadContext, place: str) -> None:
        self.header, self.reading, self.place = header, reading, place
        self.keys = [fold(name) for name in header.names]
        self.order: list[int] | None = None  # after a repeated header that has the columns in another order
        self.counts: Counter[str] = Counter()
        self.lines: defaultdict[str, list[int]] = defaultdict(list)

    def rows(self, rows: Iterable[Row | Run]) -> Iterator[Row | Run]:
        """A run must hold only rows that would pass untouched: full ones that start with no marker."""
        width, markers, start = len(self.keys), self.header.markers, self.header.line
        totals: list[Row] = []  # held back: if data follows, they were data too
        for row in rows:
            if not isinstance(row, tuple):
                yield from self._kept(totals)
                yield row if self.order is None else row.select([*self.order, width])
                continue
            line, fields = row
            if line <= start:
                continue
            first = next(filter(None, map(str.strip, fields)), "").lower()
            if len(fields) != width or first in markers or REMARK_START.match(first):
                if kind := self._not_data(line, fields):
                    self._set_aside(kind, row, totals)
                    continue
                fields = self._fitted(line, self._without_glued_header(line, fields))
            if totals:
                yield from self._kept(totals)
            yield line, self._ordered(fields)
        self._drop_totals(totals)
        for kind, count in self.counts.items():
            more = f" and {count - 5:,} more" if count > 5 else ""
            where = f"{self.place}{'s' * (count > 1)} {listed(self.lines[kind])}{more}"
            self.reading.note(kind, f"Left out as {_LEFT_OUT[kind]}: {where}.")

    def _ordered(self, fields: list[str]) -> list[str]:
        return fields if self.order is None else [fields[i] for i in self.order]

    def _kept(self, totals: list[Row]) -> Iterator[Row]:
        yield from ((line, self._ordered(self._fitted(line, fields))) for line, fields in totals)
        totals.clear()

    def _set_aside(self, kind: str, row: Row, totals: list[Row]) -> None:
        if kind == "totals":
            totals.append(row)
            return
        if kind == "repeated_header":
            self._drop_totals(totals)
        self._leave_out(kind, row[0])

    def _drop_totals(self, totals: list[Row]) -> None:
        """An export ends here, so the rows held back were its totals."""
        for line, _ in totals:
            self._leave_out("totals", line)
        totals.clear()

    def _leave_out(self, kind: str, line: int) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= 5:
            self.lines[kind].append(line)

    def _not_data(self, line: int, fields: list[str]) -> str | None:
        filled = _filled(fields)
        if not filled:
            return "empty_rows"
        if line in self.reading.options.keep_lines:
            return None
        if filled in self.header.above or self._is_header(line, fields):
            return "repeated_header"
        if all(map(_RULE.fullmatch, filled)) or (len(filled) == 1 and _REMARK.fullmatch(filled[0])):
            return "remarks"
        labelled = filled[0].lower() in TOTALS and all(map(_NUMBER.fullmatch, filled[1:]))
        return "totals" if labelled and len(filled) < sum(map(bool, self.keys)) else None

    def _is_header(self, line: int, fields: list[str]) -> bool:
        keys = [""] * self.header.row_names + [fold(field) for field in fields]
        keys += [""] * (len(self.keys) - len(keys))
        own, named = set(self.keys) - {""}, set(keys) - {""}
        if len(own & named) < max(2, len(named) // 2 + 1):
            return False
        if keys[: len(self.keys)] == self.keys and named == own:
            self.order = None
        elif sorted(keys) == sorted(self.keys) and len(set(keys)) == len(keys):
            self.order = [keys.index(key) for key in self.keys]
        else:
            cause = f"On {self.place} {line} a second header has other columns: {listed(_filled(fields))}."
            remedy = advise(
                "Join only exports with the same columns, or set {} if this is data.", keep_lines=line
            )
            raise Invalid(cause, "keep_lines", remedy)
        return True

    def _without_glued_header(self, line: int, fields: list[str]) -> list[str]:
        """Where an export has no last line end, the next one's header runs on from its last row."""
        first, *rest = self.header.names
        last = len(rest)
        if not (rest and fields[last + 1 :] == rest and fields[last].endswith(first)):
            return fields
        self._leave_out("repeated_header", line)
        return [*fields[:last], fields[last].removesuffix(first).removesuffix("\ufeff")]

    def _fitted(self, line: int, fields: list[str]) -> list[str]:
        width, where = len(self.keys), f"On {self.place} {line}"
        counted = f"{len(fields)} field{'s' * (len(fields) > 1)} where the header has {width}"
        if extra := _filled(fields[width:]):
            cause = f"{where}, {quote_private(extra[0])} is past the last column: it has {counted}."
            template = "Put quotes round a value that holds the separator, or set {} or {}."
            raise Invalid(cause, "delimiter", advise(template, delimiter=None, skip_lines=line))
        if len(fields) > width + self.header.surplus and not self.reading.options.pad_rows:
            cause = f"{where}, the values may be in the wrong columns: it has {counted}."
            template = "Put quotes round a value that holds the separator. If there is none, set {}."
            raise Invalid(cause, "pad_rows", advise(template, pad_rows=True))
        if any(self.keys[len(fields) :]) and not self.reading.options.pad_rows:
            name = quote_value(self.header.names[len(fields)])
            cause = f"{where}, column {name} is lacking: it has {counted}."
            template = "If its last values are missing, set {}. If it is cut short, mend it or set {}."
            raise Invalid(cause, "pad_rows", advise(template, pad_rows=True, skip_lines=line))
        return fields[:width] + [""] * (width - len(fields))


def _filled(fields: Sequence[str]) -> list[str]:
    return [text for field in fields if (text := field.strip())]


def _hits(fields: Sequence[str], expected: frozenset[str]) -> int:
    return len(expected.intersection(map(fold, fields)))


def _likeliest_header(rows: Sequence[list[str]], expected: frozenset[str]) -> int:
    usual = sorted(map(len, rows))[len(rows) * 3 // 4]
    first_full = next(i for i, row in enumerate(rows) if len(row) >= usual)

    def score(i: int) -> tuple[bool, int, int]:
        words = {field for field in rows[i] if not _NUMBER.fullmatch(field)}
        return len(rows[i]) > 1, _hits(rows[i], expected), len(words)

    best = max(range(first_full + 1), key=score)
    if score(best)[1] == 0:
        # Under a full row of group names. Data can hold an expected name too, but seldom with no number.
        for i in range(first_full + 1, min(first_full + 10, len(rows))):
            if score(i)[1] > 1 and score(i)[2] == len(rows[i]):
                return i
    return best
