"""Files as R, pandas, Stata, Spark and database shells write them. All the data are simulated."""

import csv
import io
import json
import zipfile
from datetime import timedelta
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import orc

from mixwell.data.files import delimited, records, typed
from mixwell.data.files.numbers import find_numbers
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits, ReadOptions, UnitOptions
from mixwell.data.files.reader import querying, read_table
from mixwell.data.files.rosters import read_roster
from mixwell.errors import Invalid, TooLarge
from tests.mixwell.data.files.samples import codes, parquet, reduce, saved, stored_cells, workbook

CASES = Path(__file__).parents[3] / "data" / "files"


def read(folder, source, wanted=(), **options):
    """The columns as numbers where they are, else as text; and the notices by their codes."""
    if isinstance(source, str | bytes):
        source = CASES / source if isinstance(source, str) and "\n" not in source else saved(folder, source)
    table = read_table(source, ReadOptions(**options), folder, DEFAULT_LIMITS)
    with querying(table, folder, DEFAULT_LIMITS) as db:
        numbers = find_numbers(db, table, wanted, ())
        sql = {c.name: c.text for c in table.columns} | {n.name: n.sql for n in numbers.usable}
        rows = db.sql(f"SELECT {', '.join(sql.values())} FROM {table.sql()} ORDER BY line").fetchall()
    notices = {notice.code: notice.message for notice in (*table.notices, *numbers.notices)}
    return dict(zip(sql, map(list, zip(*rows, strict=True)), strict=True)), notices


def column(*values):
    out = io.StringIO()
    csv.writer(out).writerows([["cluster", "y", "z"], *(["a", value, 1] for value in values)])
    return out.getvalue()


def zipped(files):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def test_another_column_never_settles_a_decimal_mark(tmp_path):
    content = (CASES / "multi_select_and_thousands.csv").read_bytes()
    with pytest.raises(Invalid, match=r"'income', ‹1,\d+› has a comma that could mark"):
        reduce(tmp_path, content, metric=["income"])
    table, _ = read(tmp_path, content, decimal="point")
    means = pd.DataFrame(table).groupby("arm")["income"].mean()
    assert means.drop("control").item() - means["control"] == pytest.approx(558.3, abs=0.05)


@pytest.mark.parametrize(
    ("source", "option", "expected"),
    [
        ("dot_thousands.tsv", {"decimal": "comma"}, [1200, 950, 3100, 4]),
        (column("1.200", "950"), {"decimal": "point"}, [1.2, 950]),
        ("cluster;y;z\na;1.234;0,5\n", {"decimal": "comma"}, [1234]),
        ('cluster,y,z\na,1.234,"0,5"\n', {"decimal": "point"}, [1.234]),
        ('cluster,y,z\na,"1,234",0.5\n', {"decimal": "point"}, [1234]),
        ("mixed_pct.csv", {"percent": "number"}, [12, 15, 3, 4]),
        (column("12%", "0.15"), {"percent": "fraction"}, [0.12, 0.15]),
        (column("0:01:00", "5"), {"missing": ["5"]}, [60, None]),
    ],
)
def test_a_column_with_two_readings_waits_for_its_option(tmp_path, source, option, expected):
    with pytest.raises(Invalid, match=next(iter(option))):
        read(tmp_path, source, ["y"])
    assert read(tmp_path, source, **option)[0]["y"] == expected


@pytest.mark.parametrize(
    ("source", "name", "expected", "notices"),
    [
        ("currency_code.csv", "revenue", [12.5, 3, 3, 4], "currency decimal"),
        ("acct_neg.csv", "y", [1200, -35.5, 3, 4], "currency decimal"),
        (column("12.5 EUR", "EUR 3", "0"), "y", [12.5, 3, 0], "currency"),
        (column("(2)", "3-", "$(4.5)"), "y", [-2, -3, -4.5], "currency"),
        (column("12%", "0", ""), "y", [0.12, 0, None], "percent"),
        (column("1.234", "5"), "y", [1.234, 5], ""),
        (column("eur1", "eur2"), "y", ["eur1", "eur2"], ""),
        ("duration_hms.csv", "watch", [83, 90, 83, 90], "duration"),
        ("duration_ms.parquet", "watch", [83, 90, 83, 90], "duration"),
        (column("0 days 00:00:01.5", "1 day, 1:00:00", "-00:01:00"), "y", [1.5, 90_000, -60], "duration"),
        (workbook(data=[["cluster", "y"], ["a", timedelta(hours=30)]]), "y", [108_000], "duration"),
        (column("1:23", "2:05"), "y", ["1:23", "2:05"], "column_left_out"),
        ("bss_dec.parquet", "z", [1, 2, 3, 4], ""),
        ("merged_cluster.xlsx", "cluster_id", list("aabb"), "merged_cells"),
        ("r_rownames.txt", "y", [1, 2, 3, 4], "delimiter row_names row_numbers"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_column_is_read_as_its_writer_meant(tmp_path, source, name, expected, notices):
    table, said = read(tmp_path, source)
    assert set(said) == set(notices.split())
    assert table[name] == expected


def test_a_database_shells_padding_is_trimmed(tmp_path):
    assert read_roster(CASES / "mysql_outcomes.txt", UnitOptions(), tmp_path).clusters == {"s1": ["v1", "v2"]}


def test_binary_ids_are_decoded_unless_they_are_bytes(tmp_path):
    stored = pq.read_table(CASES / "binary_ids_outcomes.parquet")["cluster_id"].to_pylist()
    assert read(tmp_path, "binary_ids_outcomes.parquet")[0]["cluster_id"] == [id_.decode() for id_ in stored]
    ids = pa.table({"cluster": [b"o'neil", b"\xc8\x01", b"\x00\x01"]})
    assert read(tmp_path, parquet(ids))[0]["cluster"] == ["o'neil", r"\xC8\x01", r"\x00\x01"]


def test_a_field_too_many_is_refused_though_it_is_empty(tmp_path):
    for source in ("extra_field.csv", "cluster,y,z\na,1,2,\nb,1,2,\nc,1,500,,\n"):
        with pytest.raises(Invalid, match=r"line 4, the values may be in the wrong columns"):
            read(tmp_path, source)
    assert read(tmp_path, "extra_field.csv", pad_rows=True)[0]["stalls"] == [1, 2, 500, 4]
    with pytest.raises(Invalid, match="past the last column"):
        read(tmp_path, "cluster,arm,y\na,control,1,5\nb,t,2,5\nc,t,3,5\n")


def test_row_numbers_and_times_are_no_metrics(tmp_path):
    assert reduce(tmp_path, (CASES / "r_roundtrip.csv").read_bytes()).table.metrics == ("y",)
    content = (
        "X,cluster,arm,logged,createdAt,start_time,watch_time,offset\n"
        "1,a,control,1767225600000,1000000000,09:30:00,0:01:00,1000000001\n"
        "1,b,t,1767225700000,1100000000,10:30:00,0:02:00,1000000002\n"
    )
    reduced = reduce(tmp_path, content)
    assert reduced.table.metrics == ("X", "watch_time", "offset")
    assert [n.metric for n in reduced.notices if n.code == "times_left_out"] == [
        "logged",
        "createdAt",
        "start_time",
    ]
    assert reduce(tmp_path, content, metric=["logged"]).table.metrics == ("logged",)


def test_json_ids_keep_their_spelling_and_cannot_be_truths(tmp_path):
    def clusters(*ids):
        content = "".join(f'{{"cluster": {id_}, "unit": {i}}}\n' for i, id_ in enumerate(ids))
        return list(read_roster(saved(tmp_path, content), UnitOptions(), tmp_path).clusters)

    assert (
        clusters("1.10", "1e3", '"false"')
        == clusters(*["1.10", "1e3", '"false"'] * 8_000)
        == ["1.10", "1e3", "false"]
    )
    for odd in ("false", "[1, 2]"):
        with pytest.raises(Invalid, match=r"line 2.* neither text nor a number"):
            clusters('"a"', odd)


def test_a_fault_far_into_an_array_keeps_its_place(tmp_path, monkeypatch):
    rows = [{"cluster": '"}, {', "more": [{"a": 1}, {"a": 2}], "y": i} for i in range(40)]
    for content in (json.dumps(rows) + "\n", json.dumps(rows, indent=1)):
        broken = content.replace('"y": 38', '"y" 38')
        with pytest.raises(json.JSONDecodeError) as whole:
            json.loads(broken)
        monkeypatch.setattr(records, "PIECE", 150)
        assert read(tmp_path, content)[0]["y"] == list(range(40))
        with pytest.raises(Invalid, match=f"line {whole.value.lineno}, column {whole.value.colno} "):
            read(tmp_path, broken)


FIELDS = [
    "a",
    "1",
    "-1",
    "",
    " ",
    ' "c1"',
    '"q"',
    '" q"',
    '"a,b"',
    '"a""b"',
    '"x\ny"',
    'a"b',
    '"',
    "Total",
    "# n",
]
FIELDS += ["cluster", "Y", "---", "\xa0", "\ufeffa", "(2 rows)", "\0", "é ", '""', "\x1a"]


@settings(max_examples=150)
@given(
    st.lists(
        st.lists(st.sampled_from(FIELDS), min_size=2, max_size=2)
        | st.lists(st.sampled_from(FIELDS), max_size=3)
    ),
    st.sampled_from([",", ";", "\t", " ", ", "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_lines_in_bulk_mean_what_they_do_one_by_one(tmp_path_factory, rows, mark, end):
    folder = tmp_path_factory.mktemp("bulk")
    path = saved(folder, end.join(mark.join(row) for row in [["cluster", "y"], *rows]))

    def outcome(shortest_run):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(delimited, "SHORTEST_RUN", shortest_run)
            try:
                table = read_table(path, ReadOptions(pad_rows=True), folder, DEFAULT_LIMITS)
            except Invalid as error:
                return error.message
        return table.notices, pq.read_table(table.path).to_pylist()

    assert outcome(1) == outcome(10**9)


def test_a_title_semicolons_and_a_total_leave_the_rows_to_the_bulk_reader(tmp_path, monkeypatch):
    one_by_one, tidy = [], delimited._tidy
    monkeypatch.setattr(
        delimited, "_tidy", lambda line, dialect: one_by_one.append(line) or tidy(line, dialect)
    )
    monkeypatch.setattr("mixwell.data.files.encoding.BLOCK", 10_001)
    rows = "".join(f'"s{i}";control;{i},5\r\n' for i in range(5_000))
    table, notices = read(tmp_path, f"Pilot\r\ncluster;arm;y\r\n{rows}Total;;1\r\n")
    assert table["y"] == [i + 0.5 for i in range(5_000)]
    assert "line 5003" in notices["totals"]
    assert len(set(one_by_one)) < 300


def test_a_workbooks_faults_are_named(tmp_path):
    def sheet(value, number_format="General"):
        book, out = openpyxl.load_workbook(io.BytesIO(workbook())), io.BytesIO()
        book.active["C3"], book.active["C3"].number_format = value, number_format
        book.save(out)
        return out.getvalue()

    assert "cell C3" in read(tmp_path, sheet("=1+1"))[1]["unsaved_formulas"]
    with pytest.raises(Invalid, match="row 3, a duration"):
        read(tmp_path, sheet(1e15, "[h]:mm:ss"))


def test_an_ods_sheet_is_filled_and_limited_as_an_xlsx_is(tmp_path):
    def changed(old, new):
        with zipfile.ZipFile(CASES / "units.ods") as archive:
            return zipped({name: archive.read(name).replace(old, new, 1) for name in archive.namelist()})

    cell = b'office:value-type="string" office:string-value="v00"'
    table, _ = read(tmp_path, changed(cell, b'table:number-rows-spanned="2" ' + cell))
    assert table["unit_id"][:3] == ["v00", "v00", "v02"]
    with pytest.raises(TooLarge, match="A sheet spans"):
        read(
            tmp_path,
            changed(b"<table:table-row>", b'<table:table-row table:number-rows-repeated="90000000">'),
        )


def written(write):
    def content(folder, rows):
        write(rows, str(folder / "written"))
        return (folder / "written").read_bytes()

    return content


def arrow_stream(rows, path):
    with pa.ipc.new_stream(path, rows.schema) as file:
        file.write_table(rows, 10)


FORMATS = {
    **{name: lambda *_, name=name: name for name in ("units.dta", "units.sav", "units.xls", "units.ods")},
    "zstd": lambda _, rows: pa.compress(rows.to_pandas().to_csv(index=False).encode(), "zstd", asbytes=True),
    "arrow stream": written(arrow_stream),
    "orc": written(orc.write_table),
    "sas": written(lambda rows, path: pyreadstat.write_xport(rows.to_pandas(), path)),
    "old stata": written(lambda rows, path: rows.to_pandas().to_stata(path, write_index=False, version=114)),
    **{name: lambda *_, name=name: name for name in ("units.feather", "spark_one.zip", "spark_pq.zip")},
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_gives_the_same_rows_and_its_damage_is_refused(tmp_path, monkeypatch, name):
    monkeypatch.setattr(typed, "_VALUES_AT_ONCE", 6 * 16)
    rows = pa.ipc.open_file(CASES / "units.feather").read_all()
    source = FORMATS[name](tmp_path, rows)
    assert read(tmp_path, source)[0] == {k: pytest.approx(v, abs=1e-10) for k, v in rows.to_pydict().items()}
    content = source if isinstance(source, bytes) else (CASES / source).read_bytes()
    with pytest.raises(Invalid):
        read(tmp_path, content[: len(content) * 2 // 3])


def test_value_labels_are_text_and_missing_codes_are_missing(tmp_path):
    frame = pd.DataFrame({"village": [1.0, 2, 3], "arm": [0.0, 1, 1], "y": [1.5, 99, 2]})
    labels = {"village": {1: "Ely", 2: "Ely", 3: "Rye"}, "arm": {0: "control", 1: "seed"}}
    pyreadstat.write_sav(
        frame, path := tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"y": [99]}
    )
    table, notices = read(tmp_path, path)
    assert table == {
        "village": ["Ely (1)", "Ely (2)", "Rye"],
        "arm": ["control", "seed", "seed"],
        "y": [1.5, None, 2],
    }
    assert "'village', 'arm'" in notices["value_labels"]
    assert read(tmp_path, path, codes=True)[0]["arm"] == [0, 1, 1]


def test_a_folder_a_zip_and_several_paths_are_one_table(tmp_path):
    files = {
        "out/arm=control/part-2.csv": "cluster,y\na,1\n",
        "out/arm=control/part-10.csv": "Y;Cluster\n2,5;a\n",
        "out/arm=new%20ui/part-0.parquet": parquet(pa.table({"cluster": [7], "y": [3.0]})),
        "out/arm=new%20ui/part-1.csv": "cluster,y\n",
        "out/_SUCCESS": "",
        "out/_temporary/part-3.csv": "cluster,y\nb,100\n",
    }
    zipfile.ZipFile(io.BytesIO(zipped(files))).extractall(tmp_path)
    expected = {"cluster": ["a", "a", "7"], "y": [1, 2.5, 3], "arm": ["control", "control", "new ui"]}
    for source in (zipped(files), tmp_path / "out", [tmp_path / name for name in list(files)[:4]]):
        assert read(tmp_path, source)[0] == expected
    reduced = reduce(tmp_path, zipped(files))
    assert {"parts", "hidden_files"} <= codes(reduced)
    assert stored_cells(reduced.table)["a", "control"]["y"] == pytest.approx((2, 3.5, 1.125))


def test_a_fault_in_a_part_names_it_and_its_remedy_works(tmp_path):
    first = "cluster,arm,y\na,control,1\nb,t,2\n"
    for fault in ("c,t,3,4", ",t,3"):
        content = zipped({"a.csv": first, "b.csv": f"cluster,arm,y\n{fault}\nd,t,5\n"})
        with pytest.raises(Invalid, match=r"'b\.csv'.* skip_lines=10000000002"):
            reduce(tmp_path, content)
        assert reduce(tmp_path, content, skip_lines=[10_000_000_002]).rows == 3
    for files, words in (
        ({"b.csv": "cluster,arm,z\nc,t,3\n"}, "'y', 'z'"),
        ({"_delta_log/0.json": "{}"}, "Delta"),
    ):
        with pytest.raises(Invalid, match=words):
            reduce(tmp_path, zipped({"a.csv": first} | files))
    with pytest.raises(Invalid, match="given twice"):
        read(tmp_path, [saved(tmp_path, first)] * 2)
    with pytest.raises(TooLarge):
        read_table(
            [saved(tmp_path, first, name) for name in "ab"], ReadOptions(), tmp_path, FileLimits(upload=50)
        )
