from unittest.mock import patch

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from mixwell.data import builder
from mixwell.data.builder import NONE, VARIES, build_cells
from tests.mixwell.data.files.samples import cells_by_hand

UNITS = st.lists(
    st.tuples(st.integers(0, 12), st.integers(0, 2), st.none() | st.integers(-9, 9)), min_size=1, max_size=40
)
IDS = st.sampled_from(
    [
        int,
        str,
        lambda j: (j - 6) * 2**60,
        lambda j: "é" * j + "x",
        lambda j: f"{j:03}",
        lambda j: f"{j:099}",
        lambda j: f"{j:021}",
        lambda j: "a" + "\0" * j,
    ]
)


def table(rows, chunked=True):
    ids, arms, values = zip(*rows, strict=True)
    whole = pa.table({"cluster_id": ids, "arm": arms, "x_0": pa.array(values, pa.float64())})
    return (
        pa.concat_tables([whole[:3], whole[3:]])
        if chunked
        else pa.concat_tables([whole] * 2).combine_chunks()[len(rows) :]
    )


def as_dict(cells):
    rows = cells.to_pylist()
    numbers = [row["cluster"] for row in rows]
    ids = list(dict.fromkeys(row["cluster_id"] for row in rows))
    assert numbers == sorted(numbers) == [ids.index(row["cluster_id"]) for row in rows]
    found = {
        (row["cluster_id"], row["arm"]): {
            "assigned": row["assigned"],
            "y": (row["n_0"], row["total_0"], row["m2_0"]),
        }
        for row in rows
    }
    assert len(found) == len(rows)
    return found


@given(UNITS, IDS, st.booleans(), st.booleans())
def test_cells_match_sums_by_hand_even_where_hashes_collide(units, as_id, hashed, chunked):
    rows, codes = [(as_id(cluster), arm, y) for cluster, arm, y in units], builder._codes
    with patch.multiple(
        builder,
        SORTED_UP_TO=0 if hashed else 99,
        _BLOCK=7,
        _codes=lambda ids, bits: codes(ids, 2 if hashed else bits),
    ):
        assert as_dict(build_cells(table(rows, chunked))) == cells_by_hand("cay", rows)


@given(UNITS, UNITS)
def test_pieces_merge_into_the_cells_of_all_their_units(first, second):
    pieces = pa.concat_tables([build_cells(table(first)), build_cells(table(second))])
    assert as_dict(build_cells(pieces)) == cells_by_hand("cay", first + second)


def test_a_segment_is_the_one_value_of_its_cluster():
    rows = {"cluster_id": list("aabbccd"), "arm": [0, 1, 0, 1, 0, 0, 0]}
    cells = build_cells(pa.table(rows | {"segment_0": np.int16([NONE, 3, 1, 2, 1, 2, NONE])}))
    assert cells["segment_0"].to_pylist() == [3, 3, VARIES, VARIES, VARIES, NONE]
