"""Every ordinary form of a file gives the clean file's cells, and says what was guessed."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import zipfile
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest

from mixwell.data.files import delimited, records
from mixwell.data.files.options import DEFAULT_LIMITS, ReadOptions
from mixwell.data.files.reader import read_table
from tests.mixwell.data.files.samples import (
    HEADER,
    RECORDS,
    ROWS,
    cells_by_hand,
    codes,
    json_lines,
    parquet,
    reduce,
    saved,
    stored_cells,
    text,
    workbook,
)

CLEAN = text()
LINES = CLEAN.splitlines(keepends=True)
NUMBERED = [[i, *row] for i, row in enumerate(ROWS, 1)]
BY_COLUMN = {name: [record[name] for record in RECORDS] for name in HEADER}
NOTES = [["Simulated data"], ["Ask the video team"]]


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def inserted(at, extra):
    return "".join([*LINES[:at], extra, *LINES[at:]])


def zipped(content):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("pilot.csv", content)
        archive.writestr("__MACOSX/._pilot.csv", "")
    return out.getvalue()


# name: (content, the codes of its notices)
TEXT = {
    "clean": (CLEAN, ""),
    "byte-order mark": (codecs.BOM_UTF8 + text(quoting=csv.QUOTE_ALL).encode(), ""),
    "utf-16": (CLEAN.encode("utf-16"), ""),
    "utf-16 big-endian with no mark": (CLEAN.encode("utf-16-be"), "encoding"),
    "utf-32": (CLEAN.encode("utf-32"), ""),
    "excel unicode text": (text(delimiter="\t", lineterminator="\r\n").encode("utf-16"), "delimiter"),
    "cp1252": (CLEAN.encode("cp1252"), "encoding"),
    "a stray space above": (b"\xa0\n" + CLEAN.encode(), "encoding"),
    "a stray byte": (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "encoding"),
    "crlf": (text(lineterminator="\r\n"), ""),
    "cr": (text(lineterminator="\r"), ""),
    "mixed line ends": (CLEAN.replace("\n", "\r\n", 7), ""),
    "no last line end": (CLEAN.rstrip(), ""),
    "pipes": (text(delimiter="|"), "delimiter"),
    "semicolons and decimal commas": (text(delimiter=";", number=grouped("", ",")), "delimiter decimal"),
    "quoted decimal commas": (text(number=grouped("", ",")), "decimal"),
    "thousands commas": (text(number=grouped(",", ".")), "decimal"),
    "thousands points": (text(delimiter=";", number=grouped(".", ",")), "delimiter decimal"),
    "thousands spaces": (text(delimiter=";", number=grouped("\u202f", ",")), "delimiter decimal"),
    "thousands apostrophes": (text(number=grouped("’", ".")), "decimal"),
    "currency": (text(number=lambda value: f"${value:,}"), "currency decimal"),
    "exponents": (text(number=lambda value: f"{value:.8E}"), ""),
    "sep line": ("sep=;\n" + text(delimiter=";"), "delimiter header_line"),
    "title": ("Pilot; week 1, simulated\n\n" + CLEAN, "header_line"),
    "padded title": ("Pilot,,,,\n,,,,\n" + CLEAN, "header_line"),
    "export details": ("Exported,2026-01-31\nRows,24\n" + CLEAN, "header_line"),
    "group names above": ("who,who,what,what,what\n" + CLEAN, "header_line"),
    "blank lines above": ("\n\n" + CLEAN, ""),
    "empty rows": (inserted(4, "\n   \n") + ",,,,\n\n", "empty_rows"),
    "totals": (CLEAN + "Total,,61,1234.5,\n", "totals"),
    "code fence": (f"```csv\n{CLEAN}```\n", "header_line remarks"),
    "psql footer": (CLEAN + "(24 rows)\n", "remarks"),
    "header case and spaces": (text(["Cluster ID", " ARM", "Stalls ", "SPEND", "done"]), ""),
    "trailing separator": (CLEAN.replace("\n", ",\n"), "row_numbers"),
    "trailing separator under the header": (LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"), ""),
    "spaces after separators": (CLEAN.replace(",", ", "), "trim"),
    "spaces before quotes": (text(quoting=csv.QUOTE_ALL).replace(",", " , "), "trim"),
    "spaces round an arm": (CLEAN.replace(",low,", ", low ,", 1), "labels"),
    "r write.csv": (
        text(["", *HEADER], NUMBERED, missing="NA", truth=("FALSE", "TRUE"), quoting=csv.QUOTE_ALL),
        "row_numbers missing",
    ),
    "r write.table": (
        text(HEADER, NUMBERED, missing="NA", delimiter=" ", quoting=csv.QUOTE_ALL),
        "delimiter row_names row_numbers missing",
    ),
    "pandas index": (text(["Unnamed: 0", *HEADER], NUMBERED, truth=("False", "True")), "row_numbers"),
    "excel errors and yes": (text(missing="#N/A", truth=("No", "Yes")), "missing"),
    "postgres copy": (text(missing="\\N", truth="ft", delimiter="\t"), "delimiter missing"),
    "ids kept as text for excel": (CLEAN.replace("\n042,", '\n"=""042""",'), "escaped_ids"),
    "joined": (inserted(9, LINES[0]), "repeated_header"),
    "joined with no line end": (text(rows=ROWS[:9]).rstrip() + text(rows=ROWS[9:]), "repeated_header"),
    "joined with marks and titles": (
        "\ufeffPilot\n" + inserted(9, "\ufeffPilot\n" + LINES[0].upper()),
        "header_line repeated_header",
    ),
    "joined in another order": (
        text(rows=ROWS[:9]) + text(HEADER[::-1], [row[::-1] for row in ROWS[9:]]),
        "repeated_header",
    ),
    "a line break in another column": (text([*HEADER, "note"], [[*row, 'a\n"b"'] for row in ROWS]), ""),
    "tabs with quotes in free text": (
        text([*HEADER, "note"], [[*row, "QHiQ she said"] for row in ROWS], delimiter="\t").replace("Q", '"'),
        "delimiter quotes",
    ),
    "json": (json.dumps(RECORDS, indent=1), ""),
    "json lines": (json_lines(), ""),
    "json lines from windows": (("\ufeff" + json_lines().replace("\n", "\r\n\r\n")).encode(), ""),
    "json with long integers": (json_lines().replace('"9007199254740993"', "9007199254740993"), ""),
    "json with NaN": (json_lines().replace("null", "NaN"), "missing"),
    "json without its nulls": (json_lines().replace('"spend": null, ', ""), ""),
    "json keys in two cases": (json_lines().replace('"stalls"', '"Stalls"', 5), ""),
    "json with slips": ("// simulated\n" + json.dumps(RECORDS)[:-1] + ",]", "json_slips"),
}
OTHER = {
    "json under a key": (json.dumps({"count": 24, "data": RECORDS}), "sheet"),
    "json by column": (json.dumps(BY_COLUMN), ""),
    "json as pandas writes it": (json.dumps({k: dict(enumerate(v)) for k, v in BY_COLUMN.items()}), ""),
    "json split": (json.dumps({"columns": HEADER, "index": list(range(24)), "data": ROWS}), ""),
    "json with metrics inside": (
        json_lines(
            {"cluster_id": r[0], "arm": r[1], "metrics": dict(zip(HEADER[2:], r[2:], strict=True))}
            for r in ROWS
        ),
        "",
    ),
    "gzip": (gzip.compress(CLEAN.encode()), ""),
    "gzips joined": (
        gzip.compress(text(rows=ROWS[:5]).encode()) + gzip.compress(text(rows=ROWS[5:]).encode()),
        "repeated_header",
    ),
    "bzip2": (bz2.compress(json_lines().encode()), ""),
    "xz": (lzma.compress(CLEAN.encode()), ""),
    "zip": (zipped(CLEAN), ""),
    "parquet": (parquet(), ""),
    "parquet with other kinds of column": (
        parquet(pa.table(BY_COLUMN | {"hash": [bytes([200 + i]) for i in range(24)], "tags": [[1]] * 24})),
        "",
    ),
    "gzipped parquet": (gzip.compress(parquet()), ""),
    "parquet from pandas": (
        parquet(
            pa.table(
                BY_COLUMN
                | {
                    "arm": pa.array(BY_COLUMN["arm"]).dictionary_encode(),
                    "spend": [float("nan") if value is None else value for value in BY_COLUMN["spend"]],
                    "__index_level_0__": range(24),
                }
            )
        ),
        "row_numbers",
    ),
    "parquet with decimals": (
        parquet(
            pa.table(BY_COLUMN | {"spend": [value and Decimal(str(value)) for value in BY_COLUMN["spend"]]})
        ),
        "",
    ),
    "xlsx": (workbook(), ""),
    "gzipped xlsx": (gzip.compress(workbook()), ""),
    "xlsx with a title, off the corner": (
        workbook((3, 2), data=[["Pilot"], [], HEADER, *ROWS]),
        "header_line",
    ),
    "xlsx behind notes": (workbook(notes=NOTES, data=[HEADER, *ROWS]), "sheet"),
    "xlsx with numbers for ids": (
        workbook(data=[HEADER, *([int(r[0]) if r[0] in ("42", "0") else r[0], *r[1:]] for r in ROWS)]),
        "",
    ),
}


def check(folder, content, notices):
    reduced = reduce(folder, content)
    assert reduced.table.arms == ("control", "high", "low")
    assert (reduced.rows, reduced.table.units, reduced.table.clusters) == (24, 24, 6)
    assert stored_cells(reduced.table) == cells_by_hand()
    assert codes(reduced) == set(notices.split())


@pytest.mark.parametrize("form", TEXT | OTHER)
def test_a_form_gives_the_clean_result(tmp_path, form):
    check(tmp_path, *(TEXT | OTHER)[form])


@pytest.mark.parametrize("form", TEXT)
def test_a_large_file_is_read_as_a_small_one_is(tmp_path, monkeypatch, form):
    def read():
        found = read_table(saved(tmp_path, TEXT[form][0]), ReadOptions(), tmp_path, DEFAULT_LIMITS)
        values = ", ".join(f"coalesce({column.sql}, '')" for column in found.columns)
        rows = duckdb.sql(f"SELECT line, {values} FROM {found.sql()} ORDER BY line").fetchall()
        return found.columns, found.notices, rows

    small = read()
    monkeypatch.setattr(delimited, "SHORTEST_RUN", 1)
    monkeypatch.setattr(records, "PIECE", 300)
    monkeypatch.setattr(records, "_RECORDS_PER_BATCH", 5)
    assert read() == small
