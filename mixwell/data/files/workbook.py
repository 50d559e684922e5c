"""Reads a workbook's sheet with calamine."""

import math
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mixwell.data.files.grid import HEAD_ROWS, Header, Row, RowFilter, find_header, require_header
from mixwell.data.files.names import choose, listed, matches, quote_value
from mixwell.data.files.spelling import unmistakable
from mixwell.data.files.table import ReadContext, Table, stage
from mixwell.data.files.unpack import BLOCK
from mixwell.errors import Invalid, TooLarge

_BYTES_PER_CELL = 32  # calamine holds a sheet as a dense rectangle
_LAST_EXACT = 1e15  # Excel keeps 15 digits


def read_workbook(path: Path, reading: ReadContext) -> Table:
    _check_extent(path, reading.limits.workbook)
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            sheet = book.get_sheet_by_name(_choose_sheet(book, reading))
    except CalamineError as error:
        raise Invalid(f"The workbook cannot be read ({error}). Save it again as xlsx or CSV.") from None
    header = require_header(_header(sheet, reading), reading, "row")
    rows = RowFilter(header, reading, "row").rows(_rows(sheet, reading))
    return stage(header.names, rows, reading.staged, "row")


def _check_extent(path: Path, limit: int) -> None:
    """Refuse a sheet whose few, far-flung cells would take more memory than a full one within the limit."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            columns = rows = 0
            with archive.open(name) as stream:
                while block := stream.read(BLOCK):
                    # A cell that holds only a format has no content, and calamine passes over it.
                    cells = re.findall(rb"r=.([A-Z]{1,3})(\d{1,10})[\"'][^>/]*>(?!\s*</)", block)
                    columns = max([columns, *map(_column_number, {letters for letters, _ in cells})])
                    rows = max([rows, *(int(row) for _, row in cells)])
            if columns * rows * _BYTES_PER_CELL > 2 * limit:
                raise TooLarge(
                    f"A sheet spans {rows:,} rows by {columns:,} columns, which unpacks past the limit of "
                    f"{limit:,} bytes. Delete cells that lie far from the table, or save it as CSV."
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


def _rows(sheet: CalamineSheet, reading: ReadContext) -> Iterator[Row]:
    if sheet.start is None:
        return
    skipped, first = set(reading.options.skip_lines), reading.options.header_line or sheet.start[0] + 1
    for number, cells in enumerate(sheet.iter_rows(), 1):
        if number >= first and number not in skipped:
            yield number, [cell if isinstance(cell, str) else _text(cell) for cell in cells]


def _text(cell: object) -> str:
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if not isinstance(cell, int | float) or not math.isfinite(cell):
        return str(cell)
    if abs(cell) >= _LAST_EXACT:
        return f"{cell:.16E}"  # in the form that marks an id as rounded
    return str(int(cell)) if cell == int(cell) else unmistakable(repr(cell))
