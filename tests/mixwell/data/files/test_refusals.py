"""What has two readings, or none, is refused with its place and the option that settles it."""

import json

import pyarrow as pa
import pytest

from mixwell.data.files import delimited
from mixwell.errors import Invalid
from tests.mixwell.data.files.samples import HEADER, ROWS, codes, parquet, reduce, stored_cells, workbook

TOP = "cluster,arm,y\na,control,1\n"


def sheet(*row):
    return workbook(data=[["cluster", "arm", "y"], ["a", "control", 1], row])


# name: (content, words of the message, options that settle it, the sum of y then)
CASES = {
    "comma": (
        TOP + 'b,t,"1,234"\n',
        "line 3|'y'|decimals or thousands|decimal=comma",
        {"decimal": "point"},
        1235,
    ),
    "comma as decimal": (TOP + 'b,t,"1,234"\n', "decimal=point", {"decimal": "comma"}, 2.234),
    "point among semicolons": (
        "cluster;arm;y\na;control;1\nb;t;1.234\n",
        "line 3|decimals or thousands",
        {"decimal": "comma"},
        1235,
    ),
    "both marks": (TOP + 'b,t,1.5\nb,t,"2,5"\nb,t,1.234\n', "line 5|decimal", {"decimal": "point"}, 6.234),
    "a word among numbers": (TOP + "b,t,2\nb,t,about 3\n", "line 4|‹about 3›", {"missing": ["about 3"]}, 3),
    "a no among numbers": (TOP + "b,t,5\nb,t,n\n", "line 4|0 or 1", {"missing": ["n"]}, 6),
    "infinity": (TOP + "b,t,-Inf\n", "line 3|finite", {"missing": ["-inf"]}, 1),
    "past a double": (TOP + "b,t,1e999\n", "line 3|limit", {"skip_lines": [3]}, 1),
    "underscores": (TOP + "b,t,1_0\n", "line 3|‹1_0›", {"skip_lines": [3]}, 1),
    "two currencies": (TOP + "b,t,$2\nb,t,€3\n", "'y'|mixes", {"skip_lines": [4]}, 3),
    "blank cluster": (
        TOP + "b,t,2\n" * 4 + ",t,3\n",
        "line 7|'cluster'|skip_lines=7",
        {"skip_lines": [7]},
        9,
    ),
    "line after a quoted break": (TOP + '"b\nc",t,2\n\n ,t,3\n', "line 6|blank", {"skip_lines": [6]}, 3),
    "blank arm": (TOP + "b,,2\n", "line 3|'arm'|blank", {"skip_lines": [3]}, 1),
    "long id": (TOP + "é" * 129 + ",t,2\n", "line 3|256 bytes", {"skip_lines": [3]}, 1),
    "nul in an id": (TOP + "abc\0def,t,2\n", "line 3|NUL", {"skip_lines": [3]}, 1),
    "id rounded by excel": (TOP + "9.0072E+15,t,2\n", "line 3|lost digits", {"exact_ids": True}, 3),
    "id rounded in a workbook": (sheet(2.0**53, "t", 2), "row 3|lost digits", {"exact_ids": True}, 3),
    "id rounded in parquet": (
        parquet(pa.table({"cluster": [1.0, 2.0**60], "arm": ["control", "t"], "y": [1, 2]})),
        "row 2|lost digits",
        {"exact_ids": True},
        3,
    ),
    "arm in two cases": (
        TOP + "a,control,1\nb,Control,2\n",
        "line 4|labels=merge",
        {"labels": "merge"},
        4,
    ),
    "short row": (TOP + "b,t\n", "line 3|'y'|pad_rows", {"pad_rows": True}, 1),
    "long row": (TOP + "b,t,2\nb,t,2,5\n", "line 4|‹5›", {"skip_lines": [4]}, 3),
    "open quote": (TOP + '"b,t,2\nc,t,3\n', "line 3|quote", {"skip_lines": [3]}, 4),
    "quotes as text": (TOP + '"b,t,2\nc,t,3\n', "quotes=false", {"quotes": False}, 6),
    "joined with other columns": (TOP + "cluster,arm,z\nb,t,2\n", "line 3|'z'", {"skip_lines": [3, 4]}, 1),
    "two clusters": (
        "school,village,arm,y\na,b,control,1\n",
        "'school', 'village'",
        {"cluster": "School"},
        1,
    ),
    "no cluster": ("town,arm,y\na,control,1\n", "option cluster|'town'", {"cluster": "town"}, 1),
    "no control": ("cluster,arm,y\na,A,1\nb,B,2\n", "control|'A', 'B'", {"control": "B"}, 3),
    "two sheets": (
        workbook(one=[HEADER, *ROWS], two=[["cluster", "arm", "y"], ["a", "control", 7]]),
        "'one', 'two'|sheet",
        {"sheet": "two"},
        7,
    ),
    "broken json line": (
        '{"cluster": "a", "arm": "control", "y": 1}\n{"cluster": "b", "arm": }\n',
        "line 2, column 25",
        {"skip_lines": [2]},
        1,
    ),
    "null id in json": (
        json.dumps([{"cluster": "a", "arm": "control", "y": 1}, {"cluster": None, "arm": "t", "y": 2}]),
        "record 2|blank",
        {"skip_lines": [2]},
        1,
    ),
}


def total(reduced, metric="y"):
    return sum(cell[metric][1] for cell in stored_cells(reduced.table).values())


def refusal(folder, content, words, **options):
    with pytest.raises(Invalid) as raised:
        reduce(folder, content, **options)
    assert [word for word in words.split("|") if word not in raised.value.message] == [], raised.value.message


@pytest.mark.parametrize("case", CASES)
def test_a_doubt_is_refused_and_its_option_settles_it(tmp_path, monkeypatch, case):
    content, words, options, expected = CASES[case]
    refusal(tmp_path, content, words)
    monkeypatch.setattr(delimited, "SHORTEST_RUN", 1)
    refusal(tmp_path, content, words)
    assert total(reduce(tmp_path, content, **options)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        ("\ufeff \n\n", "blank lines"),
        ("cluster,arm,y\n", "no rows"),
        ("[]", "no records"),
        ('{"error": "quota"}', "option cluster|'error'"),
        ('[{"cluster": "a"}, 3]', "record 2|not an object"),
        ('[{"cluster": "\\ud800"}]', "record 1|surrogate"),
        ('[{"y": 1, "y": 2}]', "'y' twice"),
        (b"%PDF-1.7 ...", "PDF"),
        (bytes(range(256)) * 4, "neither text"),
        (b"\x1f\x8b\x08\x00", "cut short"),
        (b"\x1f\x8b" + b"x" * 40, "damaged"),
        (workbook()[:-30], "damaged"),
        (parquet()[:4] + b"\xff" * 200 + parquet()[204:], "damaged"),
        ("cluster,arm,arm,y\na,control,t,1\n", "2, 3|'arm'"),
        ("cluster,arm,y,y\na,control,1,2\n", "Several columns|'y'"),
        ("cluster,arm,day\na,control,Monday\n", "No column holds|'day'"),
        (TOP + "".join(f"a,t{i},1\n" for i in range(128)), "limit of 128 arms"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "file",
)
def test_what_is_no_table_is_refused(tmp_path, content, words):
    refusal(tmp_path, content, words)


def test_a_doubt_in_an_unused_column_only_sets_it_aside(tmp_path):
    content = 'cluster,arm,y,price,note\na,control,1,"1,234",fine\nb,t,2,7,3 of them\n'
    reduced = reduce(tmp_path, content)
    assert (reduced.table.metrics, codes(reduced)) == (("y",), {"column_left_out"})
    assert "line 2" in reduced.unusable["price"]
    assert not reduce(tmp_path, content, metric=["y"]).notices
    refusal(tmp_path, content, "line 2|'price'|decimal", metric=["y", "price"])


def test_a_word_far_down_a_large_file_is_found(tmp_path):
    refusal(tmp_path, TOP + "session,treated,2.5\n" * 20_000 + "b,treated,oops\n", "line 20003|‹oops›")


def test_rows_that_only_look_like_totals_are_kept(tmp_path):
    reduced = reduce(
        tmp_path, "arm,cluster,y\naverage,1,\ncontrol,1,2\nTotal,,2\narm,cluster,y\naverage,2,3\n"
    )
    assert (reduced.rows, codes(reduced)) == (3, {"totals", "repeated_header"})


def test_rows_between_two_stray_quotes_are_remarked_on(tmp_path):
    reduced = reduce(tmp_path, 'cluster,arm,y,tv\na,control,1,"big\nb,t,2,\nc,t,3,55"\nd,t,4,\n')
    assert reduced.rows == 2
    assert "Lines 2 to 4" in reduced.notices[0].message


def test_a_stated_decimal_comma_leaves_stored_numbers_alone(tmp_path):
    for content in (
        sheet("b", "t", 1.234),
        '[{"cluster": 1, "arm": 0, "y": 1.234}, {"cluster": 1, "arm": 0, "y": 1}]',
    ):
        assert total(reduce(tmp_path, content, decimal="comma")) == pytest.approx(2.234)


@pytest.mark.parametrize(
    ("content", "option", "guessed", "told"),
    [
        ("cluster,arm,y\na,control,100%\nb,t,50%\n", {"percent": "number"}, 1.5, 150),
        (TOP + "b,t,-999.0\n", {"missing": ["-999"]}, -998, 1),
        ("cluster,arm,y,z\na,0,1,1\ntotal,1,2,\n", {"keep_lines": [3]}, 1, 3),
        (TOP + "cluster,arm,y\nb,control,2\n", {"header_line": 3}, 3, 2),
    ],
)
def test_an_option_overrides_a_guess(tmp_path, content, option, guessed, told):
    assert total(reduce(tmp_path, content)) == guessed
    assert total(reduce(tmp_path, content, **option)) == told


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]),
        ("shift_jis", ["東京のセッション", "大阪のテレビ", "名古屋", "さっぽろ"]),
        ("gbk", ["北京市第一中学", "上海市实验学校", "广州市第二中学", "深圳市"]),
    ],
)
def test_a_legacy_code_page_is_guessed_or_named(tmp_path, encoding, names):
    content = ("cluster,arm,y\n" + "".join(f"{name},control,1\n" for name in names)).encode(encoding)
    for options in ({}, {"encoding": encoding}):
        reduced = reduce(tmp_path, content, **options)
        assert {cluster for cluster, _ in stored_cells(reduced.table)} == set(names)
        assert codes(reduced) == (set() if options else {"encoding"})
    refusal(tmp_path, content, "line 2|not utf-8", encoding="utf8")
