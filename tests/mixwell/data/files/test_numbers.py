import duckdb
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixwell.data.files import spelling

STYLES = [("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("\xa0", "."), ("'", ".")]


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(-(10**9), 10**9), st.integers(0, 4)), min_size=1, max_size=30),
    st.sampled_from(STYLES),
    st.sampled_from(["{}", " {} ", "${}", "{} €"]),
)
def test_any_number_in_any_style_is_read_exactly_once_the_mark_is_known(numbers, style, wrapping):
    plain = [f"{digits / 10**places:,.{places}f}" for digits, places in numbers]
    written = [wrapping.format(text.translate({ord(","): style[0], ord("."): style[1]})) for text in plain]
    value = spelling.value("x", (), commas=style[1] == ",")
    read = duckdb.execute(
        f"SELECT {spelling.form('x', ())}, {value} FROM unnest(?) t(x)", [written]
    ).fetchall()
    assert [number for _, number in read] == [float(text.replace(",", "")) for text in plain]
    assert {form for form, _ in read} <= spelling.NUMERIC


@pytest.mark.parametrize(
    "text", ["1,23,4", "1.2.3", "31.01.2026", "2026-01-31", "1 2", "0x10", "1-2", "$", "12:30"]
)
def test_what_only_resembles_a_number_is_text(text):
    assert duckdb.execute(f"SELECT {spelling.form('x', ())} FROM (SELECT ? AS x)", [text]).fetchall() == [
        ("text",)
    ]
