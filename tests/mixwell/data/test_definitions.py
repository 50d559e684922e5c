"""Every kind of metric, by every way to cells, against pandas on the unit rows."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from mixwell.data import reduce as reducing
from mixwell.data.builder import build_cells
from mixwell.data.definitions import LocalRows, pieces_of_sums, sum_columns, survey_metrics
from mixwell.data.files.options import DEFAULT_LIMITS
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import Manifest, make_parts
from mixwell.data.reduce import load_stored, reduce_data
from mixwell.errors import Invalid
from mixwell.method.metric import Metric, QuantileCap
from mixwell.method.runner import Inline
from tests.mixwell.data.files.samples import saved

ARMS = ["control", "new"]
METRICS = [
    Metric("plain", of="y"),
    Metric("y", of="y", missing="zero"),
    Metric("videos", per="cluster"),
    Metric("total", of="y", per="cluster", cap=2.5),
    Metric("capped", of="y", missing="zero", cap={"quantile": 0.9}),
    Metric("ratio", of="y", over="hours"),
    Metric("zero ratio", of="y", over="hours", missing="zero", covariates=["past"]),
    Metric("per hour", over="hours"),
    Metric("adjusted", of="y", covariates=["device", "past", "block"], as_text=["block"]),
    Metric("median", of="y", quantile=0.5, cap=6),
    Metric("slow", of="hours", quantile=0.9, missing="zero"),
]


def simulated(size=500):
    rng = np.random.default_rng(5)
    cluster = np.where(rng.random(size) < 0.4, 0, rng.integers(1, 40, size))
    frame = pd.DataFrame({"cluster": [f"s{j}" for j in cluster], "arm": rng.choice(ARMS, size)})
    columns = {
        "y": rng.poisson(1, size) * rng.exponential(2, size),
        "hours": rng.exponential(1, size),
        "past": 1e6 + rng.normal(size=size),
        "device": rng.choice(["tv", "web", "o'brien"], size),
        "block": rng.integers(1, 4, size).astype(float),
    }
    return frame.assign(**{name: pd.Series(v).mask(rng.random(size) < 0.15) for name, v in columns.items()})


FRAME = simulated()


def by_hand(metric):
    """Each counted unit's outcome, denominator and covariates, and the cap."""
    units = pd.DataFrame({"y": FRAME[metric.of] if metric.of else 1.0}, index=FRAME.index)
    if metric.over:
        units["over"] = FRAME[metric.over]
    units, cap = units.fillna(0) if metric.missing == "zero" else units.dropna(), metric.cap
    if isinstance(cap, QuantileCap):
        cap = np.quantile(units.y[units.y != 0], cap.quantile, method="inverted_cdf")
    units["y"], levels = units.y.clip(upper=cap), {}
    for name in metric.covariates:
        values = FRAME[name][units.index]
        if name in ("device", "block"):
            for level, share in values.value_counts(normalize=True).items():
                levels[f"{name}={level}"] = (values == level).astype(float).mask(values.isna(), share)
        else:
            units[name] = values.fillna(values.mean())
    return units, pd.DataFrame(levels, index=units.index), cap


def assert_matches(table):
    assert table.metrics == tuple(metric.name for metric in METRICS)
    assigned = FRAME.groupby(["cluster", "arm"]).indices
    for metric in METRICS:
        (units, levels, cap), seen, offsets = by_hand(metric), [], []
        assert (table.definition(metric.name), table.caps.get(metric.name)) == (metric, pytest.approx(cap))
        for part in table.parts:
            cells, ids = part.load([metric.name]), part.read(["cluster_id"])["cluster_id"].to_pylist()
            for i, key in enumerate(zip(ids, np.take(ARMS, cells.arm), strict=True)):
                own = units.index.intersection(assigned[key])
                found = cells.metrics[metric.name].take(np.array([i]))
                offsets += assert_cell(found, units.loc[own], levels.loc[own], metric)
                seen.append(key)
        assert sorted(seen) == sorted(assigned)
        assert not offsets or np.ptp(offsets) < 1e-8  # a covariate's sums are less one constant


def assert_cell(found, units, levels, metric):
    def close(got, wanted):
        np.testing.assert_allclose(got, wanted, rtol=1e-8, atol=1e-8)

    values = units.to_numpy()
    gaps = values - values.sum(axis=0) / max(len(units), 1)
    assert found.n[0] == len(units)
    close(found.total + found.n * found.centre, values[:, 0].sum())
    close(found.m2[None] if found.within is None else found.within[..., 0], gaps.T @ gaps)
    if metric.over:
        close(found.over.total + found.n * found.over.centre, values[:, 1].sum())
    if metric.quantile:
        close(np.sort(found.values), np.sort(values[:, 0]))
    assert set(found.covariates) == {*units, *levels} - {"y", "over"}
    close([found.covariates[name][0] for name in levels], levels.to_numpy().sum(axis=0))
    if "past" in units and len(units):
        return [(values[:, -1].sum() - found.covariates["past"][0]) / len(units)]
    return []


def reduce(folder, data, metrics=(), **options):
    return reduce_data(data, DatasetOptions(**options), folder / "cells", metrics=metrics, keep_columns=True)


def test_from_a_frame(tmp_path):
    assert_matches(reduce(tmp_path, FRAME, METRICS).table)


def test_from_a_file_too_large_to_sum_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(reducing._Reduction, "rows_at_once", 300)
    assert_matches(reduce(tmp_path, saved(tmp_path, FRAME.to_csv(index=False)), METRICS).table)


def test_from_the_columns_that_an_upload_kept(tmp_path):
    upload = reduce(tmp_path, saved(tmp_path, FRAME.to_csv(index=False, sep=";", decimal=",")), metric=["y"])
    stored = Manifest.model_validate_json(upload.manifest.model_dump_json())
    table, _ = load_stored(
        stored, (), tmp_path / "cells", METRICS, tmp_path / "job", Inline(), DEFAULT_LIMITS
    )
    assert_matches(table)


def test_from_one_group_by(tmp_path):
    with duckdb.connect() as db:
        db.register("units", pa.Table.from_pandas(FRAME))
        rows = LocalRows(db, "units", {name: name for name in FRAME}, {"device": "device"})
        sums, keys = sum_columns(rows, layouts := survey_metrics(rows, METRICS))
        selected = ", ".join(f"{sql} AS {name}" for name, sql in sums.items())
        found = db.sql(
            f"SELECT cluster AS cluster_id, (arm = 'new')::INT AS arm, count(*) AS assigned, {selected} "
            f"FROM units GROUP BY {', '.join(['1', '2', *keys])}"
        ).to_arrow_table()
    parts = list(make_parts(build_cells(pieces_of_sums(found, layouts)), "cells", tmp_path))
    assert_matches(Manifest.of(ARMS, layouts, {}, parts).table(tmp_path))


@pytest.mark.parametrize(("quantile", "cap"), [(0.07, 7), (0.071, 8), (0.29, 29), (0.999, 100)])
def test_a_cap_by_quantile_leaves_out_zeros_and_is_exact(tmp_path, quantile, cap):
    frame = pd.DataFrame({"cluster": range(150), "arm": ARMS * 75, "y": [0] * 50 + list(range(1, 101))})
    reduced = reduce(tmp_path, frame, [Metric("y", of="y", cap={"quantile": quantile})])
    assert reduced.table.caps == {"y": cap}
    said = [notice.message for notice in reduced.notices if notice.code == "capped"]
    assert [f" {100 - cap} of the units" in message for message in said] == [True] * (cap < 100)


def test_sums_serve_what_needs_no_rows(tmp_path):
    path = saved(tmp_path, "cluster,arm,assigned,y_n,y_sum,y_m2\na,control,4,2,6,2\nb,new,1,0,,\n")
    zero = reduce(tmp_path, path, METRICS[1:3]).table.parts[0].load(["y"]).metrics["y"]
    assert (zero.n.tolist(), (zero.total + zero.n * zero.centre).tolist()) == ([4, 1], [6, 0])
    assert zero.m2.tolist() == [np.var([2, 4, 0, 0]) * 4, 0]
    with pytest.raises(Invalid, match="'total' needs a row for each unit"):
        reduce(tmp_path, path, METRICS[:4])


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"of": {"event": "stall"}}, "only a log has"),
        ({"of": "device"}, "'device'.* is not a finite number"),
        ({"of": "y", "over": "minutes"}, "No column is named 'minutes'"),
        ({"of": "y", "covariates": ["arm"]}, "holds ids or arms"),
        ({"of": "y", "covariates": ["note"]}, "more than the limit of 256"),
        ({"of": "y", "covariates": ["past"], "as_text": ["past"]}, "too many values"),
        ({"of": "y", "covariates": ["dirty"]}, "'dirty'.* is not a finite number"),
    ],
)
def test_what_a_table_cannot_give_is_refused(tmp_path, fields, reason):
    frame = FRAME.assign(note=[f"n{i}" for i in FRAME.index], dirty=["oops", *"1" * (len(FRAME) - 1)])
    with pytest.raises(Invalid, match=reason):
        reduce(tmp_path, frame, [Metric("m", **fields)])
