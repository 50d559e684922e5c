"""The GROUP BY in the manual, run as it is printed there."""

import re
from contextlib import closing
from pathlib import Path

import duckdb
import pytest

from app.base.db.engine import Database
from mixwell.errors import Invalid
from tests.mixwell.data.files.samples import ROWS, cells_by_hand, codes, reduce, stored_cells, text

PAGE = Path(__file__).parents[3] / "docs" / "files.md"
(QUERY,) = re.findall(r"```sql\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
CREATE = "CREATE TABLE units (cluster_id text, arm text, device text, stalls double precision)"
UNITS = [(row[0], row[1], "tv" if row[0] < "5" else "phone", row[3]) for row in ROWS]
CELLS = "cluster,arm,assigned,y_n,y_sum,y_m2\na,control,3,2,3,0.5\n"


def check(reduced):
    by_hand = cells_by_hand(["cluster", "arm", "stalls"], [(c, arm, y) for c, arm, _, y in UNITS])
    assert stored_cells(reduced.table) == by_hand
    assert (reduced.rows, reduced.table.units, reduced.table.segments) == (
        18,
        24,
        {"device": ("phone", "tv")},
    )
    assert codes(reduced) == {"layout"}


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_the_documented_query_on_duckdb(tmp_path, form):
    with duckdb.connect() as warehouse:
        warehouse.execute(CREATE).executemany("INSERT INTO units VALUES (?, ?, ?, ?)", UNITS)
        warehouse.execute(f"COPY ({QUERY}) TO '{tmp_path / 'out'}' (FORMAT {form})")
    check(reduce(tmp_path, (tmp_path / "out").read_bytes()))


def test_the_documented_query_on_postgresql(tmp_path, postgres):
    with closing(Database(postgres.create_database())) as warehouse, warehouse.write() as conn:
        cursor = conn.connection.cursor()
        cursor.execute(CREATE).executemany("INSERT INTO units VALUES (%s, %s, %s, %s)", UNITS)
        with cursor.copy(f"COPY ({QUERY}) TO STDOUT (FORMAT csv, HEADER)") as copy:
            content = b"".join(map(bytes, copy))
    check(reduce(tmp_path, content))


def test_pieces_of_a_cell_are_merged(tmp_path):
    units = [("a", "control", y) for y in (1, 2, None, 10)]
    assert stored_cells(reduce(tmp_path, CELLS + "a,control,1,1,10,\n").table) == cells_by_hand("cay", units)


def test_the_layout_can_be_stated(tmp_path):
    assert reduce(tmp_path, CELLS, layout="units").table.metrics == ("assigned", "y_n", "y_sum", "y_m2")
    with pytest.raises(Invalid, match="needs the column assigned"):
        reduce(tmp_path, text(), layout="cells")


@pytest.mark.parametrize(
    ("sums", "column"),
    [
        ("0,0,,", "assigned"),
        ("1.5,1,1,0", "assigned"),
        ("2,3,1,1", "y_n"),
        ("2,,1,1", "y_n"),
        ("2,2,,1", "y_sum"),
        ("2,0,4,", "y_sum"),
        ("2,2,1,-1", "y_m2"),
        ("2,1,3,9", "y_m2"),  # a raw sum of squares
    ],
)
def test_impossible_sums_are_refused(tmp_path, sums, column):
    with pytest.raises(Invalid, match=f"line 3, column '{column}' must be"):
        reduce(tmp_path, f"{CELLS}b,t,{sums}\n")
