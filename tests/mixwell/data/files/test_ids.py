"""Ids and names stay text: through the reader, through the writers, and through both."""

import csv
import io
from datetime import UTC, datetime, timedelta, timezone

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mixwell.data.files import delimited
from mixwell.data.files.export import csv_chunks, parquet_chunks
from mixwell.data.files.options import UnitOptions
from mixwell.data.files.rosters import read_roster
from mixwell.errors import Invalid, TooLarge
from tests.mixwell.data.files.samples import codes, parquet, reduce, saved, stored_cells, text

AWKWARD = [
    "0",
    "42",
    "042",
    "42.0",
    "9007199254740993",
    "東京",
    "🎬",
    "é",
    "e\u0301",
    "a:b",
    " a",
    "a",
    "a ",
    "NA",
]
FORMULAS = ["=1+1", "+1", "-a", "@x", "\tx", " =1", "'=1", "''=1", '="007"', "a;=1", "-2+3"]


def roster(folder, content, **options):
    return read_roster(saved(folder, content), UnitOptions(**options), folder)


@settings(max_examples=20)
@given(
    st.lists(
        st.text("a1'\"=-+, ;\n\r\t#é", min_size=1, max_size=5).filter(str.strip), min_size=1, unique=True
    ),
    st.booleans(),
)
@example(AWKWARD + FORMULAS + ["-5", "'a", "total", "cluster_id", "---", "#1"], False)
@example(AWKWARD + FORMULAS, True)
def test_exported_ids_come_back_as_they_were(tmp_path_factory, ids, fast):
    content = b"".join(csv_chunks(["cluster_id", "unit_id"], [(id_, id_) for id_ in ids]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "SHORTEST_RUN", 1 if fast else 2**30)
        assert roster(tmp_path_factory.mktemp("ids"), content).clusters == {id_: [id_] for id_ in ids}


def test_no_exported_text_starts_a_formula():
    content = b"".join(csv_chunks(["=name"], [[value] for value in FORMULAS])).decode()
    for delimiter in ",;\t":
        fields = [field for row in csv.reader(io.StringIO(content), delimiter=delimiter) for field in row]
        assert len(fields) == len(FORMULAS) + 1
        assert [field for field in fields if field.lstrip(" ")[0] in "=+-@\t"] == []


def test_exported_numbers_and_times_stay_usable():
    time = datetime(2026, 1, 1, 0, 30, tzinfo=timezone(timedelta(hours=2)))
    row = [-1.5, "-7", 2**53 + 1, None, float("nan"), True, time]
    assert (
        list(csv_chunks(["a"], [row]))[1] == b"-1.5,-7,9007199254740993,,,true,2025-12-31T22:30:00+00:00\r\n"
    )


def test_parquet_is_streamed_a_batch_at_a_time():
    rows = pa.table({"id": AWKWARD, "at": [datetime(2026, 1, 1, tzinfo=UTC)] * len(AWKWARD)})
    batches = iter(rows.to_batches(5))
    chunks = parquet_chunks(rows.schema, batches)
    first = next(chunks)
    assert batches.__length_hint__() == 2
    assert pq.read_table(io.BytesIO(first + b"".join(chunks))).equals(rows)


def test_ids_that_may_mislead_are_kept_and_remarked_on(tmp_path):
    content = text(["cluster", "arm", "y"], [[id_, "control", 1] for id_ in AWKWARD])
    reduced = reduce(tmp_path, content)
    assert {cluster for cluster, _ in stored_cells(reduced.table)} == set(AWKWARD)
    assert codes(reduced) == {"padded_ids", "ids_like_missing", "ids_like_numbers"}
    assert reduce(tmp_path, content, trim=True).table.clusters == len(AWKWARD) - 2


def test_typed_ids_are_their_digits(tmp_path):
    units = pa.table({"cluster": pa.array([2**64 - 1, 0], pa.uint64()), "unit": [12.0, 1e15]})
    assert roster(tmp_path, parquet(units)).clusters == {
        "18446744073709551615": ["12"],
        "0": ["1000000000000000"],
    }


@pytest.mark.parametrize(
    ("arms", "control", "expected"),
    [
        (["None", "NA"], "None", ("None", "NA")),
        (["1", "0"], None, ("0", "1")),
        (["1.0", "0.0"], "0", ("0.0", "1.0")),
        (["-1", "0", "0.5"], None, ("0", "-1", "0.5")),
        (["TRUE", "FALSE"], None, ("FALSE", "TRUE")),
        (["=1+1", "<script>", "z'--"], "z'--", ("z'--", "<script>", "=1+1")),
    ],
)
def test_any_name_is_an_ordinary_arm(tmp_path, arms, control, expected):
    header = ["cluster", "arm", 'a"; drop table x']
    reduced = reduce(tmp_path, text(header, [["a", arm, i] for i, arm in enumerate(arms)]), control=control)
    assert reduced.table.arms == expected
    assert {arm: cell[header[2]][1] for (_, arm), cell in stored_cells(reduced.table).items()} == {
        arm: i for i, arm in enumerate(arms)
    }


def test_a_roster_keeps_its_order_and_refuses_a_repeat(tmp_path):
    content = "School;Pupil ID\nb;2\na;01\nb;1\n"
    read = roster(tmp_path, content)
    assert (list(read.clusters.items()), codes(read)) == (
        [("b", ["2", "1"]), ("a", ["01"])],
        {"delimiter", "cluster", "unit"},
    )
    with pytest.raises(Invalid, match=r"line 5.* repeats line 2"):
        roster(tmp_path, content + "b;2\n")
    with pytest.raises(TooLarge, match="limit of 2"):
        read_roster(saved(tmp_path, content), UnitOptions(), tmp_path, max_rows=2)
