import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from pydantic import ValidationError

from app.analysis.datasets import service
from app.analysis.datasets.sources import Source, describe, open_source, outline
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.schemas import ExperimentRequest
from app.experiments.snapshots import History
from app.serving.events import service as events
from app.serving.events import store
from app.serving.events.schemas import Exposure
from mixwell.api.design import DesignRequest
from mixwell.data.loaded import shared_clusters
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid
from mixwell.method.runner import Inline
from tests.mixwell.data.files.samples import cells_by_hand, codes, saved, stored_cells

HEADER = ["cluster", "arm", "far", "stalls"]
START = datetime(2026, 1, 1, tzinfo=UTC)
LOG = Source(experiment="e")


@pytest.fixture
def runtime(db, tmp_path):
    runtime = Runtime(Settings(data_dir=tmp_path), db, Inline())
    design = designs.create(runtime, DesignRequest(arms=["usual", "b", "a"], rho_t=0.3))
    with db.write() as conn:
        for key in ("e", "other"):
            experiments.create(conn, ExperimentRequest(key=key, design_id=design.id))
            experiments.start(conn, key)
    return runtime


def fill(db):
    """Cluster j is first exposed at hour j, and its units an hour apart. Returns the units and rows drawn."""
    with db.read() as conn:
        snapshot = History(conn, "e")[1]
    rng, posted, outcomes, units, rows = random.Random(0), [], [], [], []
    for j in range(10):
        cluster, ids = f"c{j}", [str(i) for i in range(1 + j)]
        row, arms = snapshot.assign(cluster, ids)
        rows.append(row)
        for i, (unit, arm) in enumerate(zip(ids, arms, strict=True)):
            fields = {"arm": "broken"} if (j, i) in ((2, 0), (8, 1)) else {}
            fields |= {"segments": {"device": ["tv", "web"][j % 2]}} if j else {}
            time = START + timedelta(hours=j + i)
            posted.append(Exposure(cluster_id=cluster, unit_id=unit, revision=1, exposed_at=time, **fields))
            values = {"far": 1e12 + rng.randrange(64) / 8, "stalls": rng.choice([None, 0, 3]) if j else None}
            outcomes += [(cluster, unit, name, value) for name, value in values.items() if value is not None]
            units.append((cluster, snapshot.arms[arm], values["far"] - 1e12, values["stalls"]))
    for key in ("e", "other"):
        events.record_exposures(db, key, posted)
    with db.write() as conn:
        ours, theirs = (experiments.get(conn, key).series_id for key in ("e", "other"))
        store.write_outcomes(conn, ours, [*outcomes, ("never exposed", "0", "stalls", 1e9)])
        store.write_outcomes(conn, theirs, [("c1", "0", "stalls", 99.0), ("c1", "0", "theirs", 1.0)])
    return units, rows


def test_a_log_gives_the_cells_that_its_units_do(runtime, tmp_path):
    units, rows = fill(runtime.db)
    opened = open_source(runtime, LOG, Inline(), tmp_path, segment="device")
    table, (part,) = opened.table, opened.table.parts
    assert (table.arms, table.metrics, table.units) == (("usual", "b", "a"), ("far", "stalls"), 55)
    far = part.metrics["far"]
    part.metrics["far"] = replace(
        far, layout=far.layout.model_copy(update={"centre": far.layout.centre - 1e12})
    )
    assert stored_cells(table) == cells_by_hand(HEADER, units)
    cells = part.load([], "device")
    assert (cells.row.tolist(), cells.segment.tolist()) == (rows, [-1, *np.arange(1, 10) % 2])
    assert (table.segments, opened.mismatches) == ({"device": ("tv", "web")}, 2)
    assert [(n.code, n.metric) for n in opened.notices] == [
        ("outcomes_without_exposure", "stalls"),
        ("unfinished_clusters", None),
    ]
    assert opened.library.rho_t == pytest.approx(0.3, abs=1e-3)


def test_times_and_first_choose_whole_clusters(runtime, tmp_path):
    units, _ = fill(runtime.db)
    choices = [
        ({"since": "2026-01-01T04:00+02:00", "until": "2026-01-01T05:00"}, [2, 3, 4], 1),
        ({"since": "2026-01-01T03:00Z", "first": 2}, [3, 4], 0),
    ]
    for choice, kept, mismatches in choices:
        source = Source(experiment="e", **choice)
        opened = open_source(runtime, source, Inline(), tmp_path, ["stalls"])
        expected = cells_by_hand(
            [*HEADER[:2], "stalls"], [(*u[:2], u[3]) for u in units if int(u[0][1:]) in kept]
        )
        assert (stored_cells(opened.table), opened.mismatches) == (expected, mismatches)
        assert ("assumed_utc" in codes(opened)) == ("until" in choice)
        with runtime.db.read() as conn:
            size = describe(conn, source)
        assert (size.clusters, size.cells, size.units) == (len(kept), len(expected), opened.table.units)


def test_a_log_with_no_exposures_or_no_outcomes(runtime, tmp_path):
    with pytest.raises(Invalid, match="No cluster of 'e' was exposed yet"):
        open_source(runtime, LOG, Inline(), tmp_path)
    events.record_exposures(runtime.db, "e", [Exposure(cluster_id="a", unit_id="1")])
    table = open_source(runtime, LOG, Inline(), tmp_path).table
    assert (table.clusters, table.metrics, len(table.arms)) == (1, (), 3)
    with pytest.raises(Invalid, match="no metric 'stalls'"):
        open_source(runtime, LOG, Inline(), tmp_path, ["stalls"])


def test_a_dataset_answers_to_other_spellings_and_explains_a_column_set_aside(runtime, tmp_path):
    fill(runtime.db)
    content = 'cluster,arm,Stall Count,Device,price,rate\nc1,control,NA,tv,"1,234",5%\nz,t,2,web,3,6%\n'
    source = Source(dataset_id=service.create(runtime, saved(tmp_path, content), DatasetOptions()).id)
    opened = open_source(runtime, source, Inline(), tmp_path, ["stall_count"], "device")
    cells = opened.table.parts[0].load(["stall_count"], "device")
    assert (cells.metrics["stall_count"].n.tolist(), cells.segment.tolist()) == ([0, 1], [0, 1])
    assert [(notice.code, notice.metric) for notice in opened.notices] == [("missing", "stall_count")]
    with runtime.db.read() as conn, pytest.raises(Invalid, match=r"line 2.*decimal=comma"):
        outline(conn, source).require_metrics(["price"])
    logged = open_source(runtime, LOG, Inline(), tmp_path).table
    assert shared_clusters(opened.table, logged, Inline(), tmp_path) == 1


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"dataset_id": "d", "experiment": "e"},
        {"dataset_id": "d", "first": 3},
        {"experiment": "e", "since": "2026-01-01T00:00Z", "until": "2026-01-01T01:00+02:00"},
    ],
)
def test_a_source_is_one_thing(fields):
    with pytest.raises(ValidationError):
        Source(**fields)
