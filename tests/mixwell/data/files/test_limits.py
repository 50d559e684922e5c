import gzip
import io
import json
import zipfile

import openpyxl
import pytest

from mixwell.data.files import encoding
from mixwell.data.files.engine import connect
from mixwell.data.files.options import FileLimits, ReadOptions
from mixwell.data.files.reader import read_table
from mixwell.errors import Invalid, TooLarge
from tests.mixwell.data.files.samples import parquet, reduce, saved, text, workbook


def read(folder, content, **limits):
    return read_table(saved(folder, content), ReadOptions(), folder, FileLimits(**limits))


def test_a_file_at_the_limit_is_read_and_one_past_it_is_not(tmp_path):
    content = text().encode()
    for form in (content, gzip.compress(content)):
        assert read(tmp_path, form, upload=len(content)).size == 24
        with pytest.raises(TooLarge, match=f"limit of {len(content) - 1}"):
            read(tmp_path, form, upload=len(content) - 1)


@pytest.mark.parametrize("buffer", [2**13, 2**18])  # importing ClickHouse's driver sets the larger
def test_a_gzip_bomb_is_refused_long_before_it_is_unpacked(tmp_path, monkeypatch, buffer):
    monkeypatch.setattr(io, "DEFAULT_BUFFER_SIZE", buffer)
    bomb = gzip.compress(b"0" * 2**24) * 1400  # 23 GB
    with pytest.raises(TooLarge, match="Unpacked"):
        read(tmp_path, bomb)
    assert sum(path.stat().st_size for path in tmp_path.glob("*/unpacked-*")) < 10**8


def test_layers_of_packing_are_limited(tmp_path):
    content = text().encode()
    for _ in range(4):
        content = gzip.compress(content)
    with pytest.raises(Invalid, match="3 times"):
        read(tmp_path, content)


def test_a_workbook_is_measured_unpacked_even_if_it_states_a_false_size(tmp_path):
    out = io.BytesIO(workbook())
    with zipfile.ZipFile(out, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 1_234_567)
    with pytest.raises(TooLarge, match=r"workbook .* 1,000,000"):
        read(tmp_path, out.getvalue(), workbook=10**6)
    understated = out.getvalue().replace((1_234_567).to_bytes(4, "little"), (10).to_bytes(4, "little"))
    with pytest.raises(Invalid, match="damaged"):
        read(tmp_path, understated, workbook=10**6)


def test_a_cell_in_the_far_corner_is_refused_but_a_format_there_is_not(tmp_path):
    def with_corner(**attributes):
        book, out = openpyxl.load_workbook(io.BytesIO(workbook())), io.BytesIO()
        for name, value in attributes.items():
            setattr(book.active["XFD1048576"], name, value)
        book.save(out)
        return out.getvalue()

    with pytest.raises(TooLarge, match="1,048,576 rows by 16,384 columns"):
        read(tmp_path, with_corner(value=1))
    assert read(tmp_path, with_corner(number_format="0.0")).size == 24


@pytest.mark.parametrize("block", [3, 2**20])
def test_json_nesting_is_counted_outside_strings_only(tmp_path, monkeypatch, block):
    monkeypatch.setattr(encoding, "BLOCK", block)

    def nested(depth):
        note = json.dumps('\\"' + "[" * 50 + "\\")
        return f'[{{"note": {note}, "deep": {"[" * (depth - 2)}{"]" * (depth - 2)}}}]'

    assert read(tmp_path, nested(32)).size == 1
    for depth in (33, 5_000):
        with pytest.raises(TooLarge, match="32 levels"):
            read(tmp_path, nested(depth))


def test_columns_and_lines_are_limited(tmp_path):
    names = ",".join(f'"{i} école: a long, long name"' for i in range(2000))
    assert read(tmp_path, f"{names}\n" + ("1," * 1999 + "1\n") * 120).size == 120
    with pytest.raises(TooLarge, match="2,000 columns"):
        read(tmp_path, ",".join(f"c{i}" for i in range(2001)) + "\n")
    with pytest.raises(Invalid, match=r"Line 2 .* 2,000,000"):
        read(tmp_path, "a,b\n" + "x" * 3_000_000)


def test_duckdb_is_capped_and_fetches_nothing(tmp_path):
    names = ("autoinstall_known_extensions", "autoload_known_extensions", "memory_limit")
    with connect(tmp_path, 2**28) as db:
        assert [db.sql(f"SELECT current_setting('{name}')").fetchall()[0][0] for name in names] == [
            False,
            False,
            "256.0 MiB",
        ]


def test_a_path_is_no_pattern(tmp_path):
    folder = tmp_path / "c0=it's [1]*"
    folder.mkdir()
    assert reduce(folder, parquet()).table.clusters == 6
