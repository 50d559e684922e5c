"""Reads a sheet of an xlsx, xls or ods workbook with calamine."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO
from xml.parsers import expat

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mixwell.data.files.grid import HEAD_ROWS, Header, RowFilter, find_header, require_header
from mixwell.data.files.names import choose, listed, matches, quote_value
from mixwell.data.files.spelling import cell_text
from mixwell.data.files.table import ReadContext, Row, Table, stage
from mixwell.data.files.unpack import BLOCK
from mixwell.errors import Invalid, TooLarge

Merge = tuple[tuple[int, int], tuple[int, int]]  # the row and column of two corners, from 0

_BYTES_PER_CELL = 32  # calamine holds a sheet as a dense rectangle
_FILLED = re.compile(rb"r=.([A-Z]{1,3})(\d{1,10})[\"'][^>/]*>(?!\s*</)")  # a bare format takes no room
_UNSAVED = re.compile(rb'r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^<]*+(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def read_workbook(path: Path, reading: ReadContext) -> Table:
    try:
        ods_merges = _inspect(path, reading)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = book.get_sheet_by_name(_choose_sheet(book, reading))
    except (CalamineError, expat.ExpatError, ValueError) as error:
        raise Invalid(f"The workbook cannot be read ({error}). Save it again as xlsx or CSV.") from None
    header = require_header(_header(sheet, reading), reading, "row")
    every = sheet.merged_cell_ranges or ods_merges.get(sheet.name, [])
    if merges := [(top, bottom) for top, bottom in every if header.line <= top[0] < bottom[0]]:
        reading.note("merged_cells", f"A merged cell's value fills all its rows ({len(merges):,} in all).")
    rows = RowFilter(header, reading, "row").rows(_rows(sheet, reading, merges))
    return stage(header.names, rows, reading.staged, "row")


def _inspect(path: Path, reading: ReadContext) -> dict[str, list[Merge]]:
    """Look for what calamine would not report, or not survive. Returns an ods file's merged cells."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as stream:
                if name == "content.xml":
                    return _inspect_ods(stream, reading)
                _inspect_xlsx(stream, reading)
    return {}


def _inspect_xlsx(stream: IO[bytes], reading: ReadContext) -> None:
    columns, rows, block = 0, 0, b""
    while more := stream.read(BLOCK):
        block = block[-10_000:] + more  # a cell may span two blocks
        cells = _FILLED.findall(block)
        columns = max([columns, *map(_column_number, {letters for letters, _ in cells})])
        rows = max([rows, *(int(row) for _, row in cells)])
        if b"<f" in block and (unsaved := _UNSAVED.search(block)):
            message = f"Formulas with no saved value, as in cell {unsaved[1].decode()}, were read as empty."
            reading.note("unsaved_formulas", f"{message} Open the workbook in a spreadsheet, and save it.")
    _check_extent(rows, columns, reading)


def _inspect_ods(stream: IO[bytes], reading: ReadContext) -> dict[str, list[Merge]]:
    merges, sheet, row, next_row, column, width = defaultdict[str, list[Merge]](list), "", 0, 0, 0, 0

    def element(tag: str, has: dict[str, str]) -> None:
        nonlocal sheet, row, next_row, column, width
        if tag == "table:table":
            sheet, next_row, width = has.get("table:name", ""), 0, 0
        elif tag == "table:table-row":
            row, next_row, column = next_row, next_row + abs(int(has.get("table:number-rows-repeated", 1))), 0
        elif tag.endswith("table-cell"):
            if span := has.get("table:number-rows-spanned"):
                merges[sheet].append(((row, column), (row + int(span) - 1, column)))
            column += abs(int(has.get("table:number-columns-repeated", 1)))
            if "office:value-type" in has:
                _check_extent(next_row, width := max(width, column), reading)

    parser = expat.ParserCreate()
    parser.StartElementHandler = element
    parser.ParseFile(stream)
    return merges


def _check_extent(rows: int, columns: int, reading: ReadContext) -> None:
    """Refuse a sheet whose few, far-flung cells would take more memory than a full one within the limit."""
    if columns * rows * _BYTES_PER_CELL > 2 * reading.limits.workbook:
        raise TooLarge(
            f"A sheet spans {rows:,} rows by {columns:,} columns, which unpacks past the limit of "
            f"{reading.limits.workbook:,} bytes. Delete cells that lie far from the table, or save it as CSV."
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * int(26**place) for place, letter in enumerate(reversed(letters)))


def _choose_sheet(book: CalamineWorkbook, reading: ReadContext) -> str:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if (wanted := reading.options.sheet) is not None:
        if not (found := matches(wanted, names)):
            raise Invalid(f"No sheet is named {quote_value(wanted)}.", "sheet", choose("sheet", names))
        return names[found[0]]
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible] or names
    if not visible:
        raise Invalid("The workbook has no worksheet. Save the table as xlsx or CSV.")
    if len(names) == 1:
        return names[0]
    scores = {name: _sheet_score(book.get_sheet_by_name(name), reading) for name in visible}
    best = [name for name in visible if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise Invalid("The table could be on several sheets.", "sheet", choose("sheet", best))
    reading.guess("sheet", best[0], f"Of the sheets {listed(names)}, only {quote_value(best[0])} was read.")
    return best[0]


def _sheet_score(sheet: CalamineSheet, reading: ReadContext) -> tuple[bool, int]:
    header = _header(sheet, reading)
    if header is None:
        return False, -1
    return sheet.height > 1 and sheet.width > 1, min(header.hits, 2)


def _header(sheet: CalamineSheet, reading: ReadContext) -> Header | None:
    return find_header(list(islice(_rows(sheet, reading), HEAD_ROWS)), reading)


def _rows(sheet: CalamineSheet, reading: ReadContext, merges: Sequence[Merge] = ()) -> Iterator[Row]:
    if sheet.start is None:
        return
    skipped, first = set(reading.options.skip_lines), reading.options.header_line or sheet.start[0] + 1
    waiting, filling, number = sorted(merges, reverse=True), dict[int, tuple[int, str]](), 0
    try:
        for number, cells in enumerate(sheet.iter_rows(), 1):
            fields = [cell if isinstance(cell, str) else cell_text(cell) for cell in cells]
            while waiting and waiting[-1][0][0] < number:
                (_, column), (last, _) = waiting.pop()
                if 0 <= (column := column - sheet.start[1]) < len(fields):
                    filling[column] = last + 1, fields[column]
            for column, (last, value) in filling.items():
                fields[column] = value if number <= last else fields[column]
            if number >= first and number not in skipped:
                yield number, fields
    except OverflowError:
        raise Invalid(f"On row {number + 1}, a duration is far too long. Mend it, or its format.") from None
