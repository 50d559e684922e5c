import random

import numpy as np
import pyarrow as pa
import pytest

from mixwell.data import builder, frames, parts, plan
from mixwell.data import reduce as reducing
from mixwell.data.loaded import shared_clusters
from mixwell.errors import Conflict
from mixwell.method.runner import Inline
from tests.mixwell.data.files.samples import cells_by_hand, codes, parquet, reduce, stored_cells, text

HEADER = ["cluster", "arm", "y", "count"]


def simulated(clusters=60, offset=0.0):
    rng = random.Random(clusters)
    sizes = [400, *(rng.randrange(1, 20) for _ in range(clusters - 1))]
    return [
        [f"s{j}", rng.choice(["control", "a", "b"]), offset + rng.gauss(0, 1), rng.choice([None, 0, 1, 5])]
        for j, size in enumerate(sizes)
        for _ in range(size)
    ]


@pytest.fixture
def small_pieces(monkeypatch):
    """Several slices, buckets, batches and parts, with one cluster larger than any of them."""
    monkeypatch.setattr(reducing._Reduction, "rows_at_once", 450)
    monkeypatch.setattr(builder, "SORTED_UP_TO", 50)
    monkeypatch.setattr(plan, "SORTED_UP_TO", 50)
    monkeypatch.setattr(parts, "_CELLS_PER_PART", 12)


class Twice(Inline):
    def map(self, chunk, items, *, until):
        return super().map(lambda item: (chunk(item), chunk(item))[0], items, until=until)


def test_cells_match_sums_by_hand_however_the_work_is_split(tmp_path, small_pieces):
    rows, progress = simulated(), []
    table = reduce(tmp_path, text(HEADER, rows), Twice(progress.append)).table
    assert stored_cells(table) == cells_by_hand(HEADER, rows)
    assert (table.clusters, table.units, progress[-1]) == (60, len(rows), 1)
    assert len(table.parts) > 5
    assert sum(part.load([]).cluster.max() + 1 for part in table.parts) == 60  # no cluster is in two parts
    assert {path.suffix for path in table.parts[0].path.parent.iterdir()} == {".parquet"}


def test_row_order_and_format_change_only_the_rounding(tmp_path, small_pieces):
    rows = simulated()
    shuffled = random.Random(1).sample(rows, len(rows))
    typed = pa.table(list(zip(*shuffled, strict=True)), names=HEADER)
    first, second = (
        stored_cells(reduce(tmp_path, form).table) for form in (text(HEADER, rows), parquet(typed))
    )
    assert first.keys() == second.keys()
    for key, cell in first.items():
        assert second[key] == {name: pytest.approx(sums, rel=1e-12, abs=1e-12) for name, sums in cell.items()}


def test_an_offset_of_1e12_costs_only_what_the_inputs_lost(tmp_path):
    rows = simulated(offset=1e12)
    shifted = [[cluster, arm, y - 1e12, count] for cluster, arm, y, count in rows]
    far, near = (
        reduce(tmp_path, text(HEADER, each)).table.parts[0].load(["y"]).metrics["y"]
        for each in (rows, shifted)
    )
    np.testing.assert_allclose(far.m2, near.m2, rtol=1e-12)
    np.testing.assert_allclose(
        far.total / far.n + (far.centre - 1e12), near.total / near.n + near.centre, atol=1e-12
    )


def test_a_constant_outcome_has_exactly_no_spread(tmp_path):
    measure = (
        reduce(tmp_path, "cluster,arm,y\n" + "a,0,0.1\nb,1,0.1\n" * 7).table.parts[0].load(["y"]).metrics["y"]
    )
    assert (measure.centre, measure.total.any(), measure.m2.any()) == (0.1, False, False)


def test_only_columns_constant_in_every_cluster_are_segments(tmp_path, small_pieces):
    devices = {"s0": "tv", "s1": "phone", "s2": ""}
    rows = [[*row, devices.get(row[0], "web"), "same"] for row in simulated()]
    rows[0][4], rows[1][4], rows[-1][5] = "", "TV", "other"
    table = reduce(tmp_path, text([*HEADER, "device", "nearly"], [*rows, [*rows[-1][:5], "same"]])).table
    assert table.segments == {"device": ("phone", "tv", "web")}
    loaded = [part.load([], "device") for part in table.parts]
    sizes = np.concatenate([np.bincount(cells.cluster, cells.assigned) for cells in loaded])
    segment = np.concatenate([cells.segment for cells in loaded])
    assert (np.bincount(segment + 1).tolist(), sizes[segment == 1].tolist()) == ([1, 1, 1, 57], [400])


def test_ids_are_no_metrics_and_repeated_units_are_remarked_on(tmp_path):
    content = "cluster,unit_id,userId,arm,y\na,1,7,0,1\na,2,7,1,2\nb,1,8,0,3\na,1,7,0,1\n"
    reduced = reduce(tmp_path, content)
    assert (reduced.table.metrics, reduced.table.units) == (("y",), 4)
    assert codes(reduced) == {"control", "repeated_units"}
    assert "line 5" in reduced.notices[-1].message
    assert reduce(tmp_path, content, metric=["user id"]).table.metrics == ("user id",)


def test_shared_clusters_are_counted_by_exact_id(tmp_path):
    def table(*ids):
        return reduce(tmp_path, text(HEADER[:3], [[id_, arm, 1] for id_ in ids for arm in "01"])).table

    assert shared_clusters(table("1", "2", "a", "03"), table("2", "3", "a", "A"), Inline(), tmp_path) == 2


def test_cells_of_a_newer_format_are_refused(tmp_path):
    manifest = reduce(tmp_path, text()).manifest
    with pytest.raises(Conflict, match="newer"):
        manifest.model_copy(update={"format": parts.FORMAT + 1}).table(tmp_path)


def test_a_wide_file_is_read_in_batches_like_a_narrow_one(tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "_COLUMNS_PER_BATCH", 2)
    header = [*HEADER, "coded", "size", "device"]
    rows = [
        [*row, -99 if i == 5 else i % 3, len(row[0]), row[0][-1] + "g"] for i, row in enumerate(simulated())
    ]
    reduced = reduce(tmp_path, text(header, rows))
    assert stored_cells(reduced.table) == cells_by_hand(header[:-1], [row[:-1] for row in rows])
    assert {name: len(values) for name, values in reduced.table.segments.items()} == {"size": 2, "device": 10}
    assert [notice.metric for notice in reduced.notices if notice.code == "missing_code"] == ["coded"]
