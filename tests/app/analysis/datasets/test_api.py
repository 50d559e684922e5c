import gzip
import json
import re
from contextlib import closing
from datetime import date

import pyarrow.parquet as pq
import pytest
from sqlalchemy import update

import mixwell
from app.analysis.datasets import service
from app.base.db.engine import Database
from app.base.db.migrate import migrate
from app.base.runtime import Runtime
from app.base.settings import Settings
from mixwell.data.options import DatasetOptions
from mixwell.data.reduce import reduce_data
from mixwell.errors import Invalid
from mixwell.method.runner import Inline
from tests.mixwell.data.files.samples import HEADER, ROWS, parquet, text
from tests.mixwell.data.test_checks import CASES
from tests.mixwell.data.test_definitions import FRAME, METRICS
from tests.support.api import make_key, ok, refused, run_job, unique, wait_for

NO_USUAL_NAMES = text(["town", "kind", *HEADER[2:]]).replace("control", "usual")


@pytest.fixture
def runtime(tmp_path):
    (tmp_path / "scratch").mkdir()
    with closing(Database(f"sqlite:///{tmp_path / 'test.db'}")) as db:
        migrate(db)
        yield Runtime(Settings(data_dir=tmp_path), db, Inline())


def test_a_dataset_is_stored_listed_and_deleted(api, server):
    made = ok(api.post("/v1/datasets", content=gzip.compress(text().encode())), 201)
    assert (made["rows"], made["clusters"], made["cells"], made["notices"]) == (24, 6, 18, [])
    assert (made["arms"], made["metrics"]) == (["control", "high", "low"], ["stalls", "spend", "done"])
    address, folder = f"/v1/datasets/{made['id']}", server.data_dir / "datasets" / made["id"]
    assert ok(api.get(address)) == made
    assert ok(api.get("/v1/datasets", params={"limit": 1}))["items"] == [made]
    assert sorted(path.name for path in folder.iterdir()) == ["cells-0-0.parquet", "columns.parquet"]

    assert api.delete(address).status_code == 204
    assert not folder.exists()
    refused(api.get(address), 404, made["id"])
    refused(api.delete(address), 404, made["id"])


def test_a_form_carries_the_file_its_name_and_options(sqlite_api):
    form = {"cluster": "town", "arm": "wrong", "metric": "spend", "sheet": ""}
    files = {"file": ("pilot.xlsx", NO_USUAL_NAMES)}
    made = ok(sqlite_api.post("/v1/datasets?arm=kind&control=usual", data=form, files=files), 201)
    assert (made["name"], made["format"], made["metrics"]) == ("pilot.xlsx", "csv", ["spend"])
    assert made["options"] == {"cluster": "town", "arm": "kind", "control": "usual", "layout": "units"}


def test_a_refused_file_leaves_nothing(sqlite_api, sqlite_server):
    def stored():
        return sorted(sqlite_server.data_dir.glob("datasets/*")), ok(sqlite_api.get("/v1/datasets"))

    before, blank = stored(), text(rows=[*ROWS[:5], ["", *ROWS[5][1:]], *ROWS[6:]])
    refused(sqlite_api.post("/v1/datasets", content=blank), 422, "line 7", "'cluster_id'", "blank")
    refused(sqlite_api.post("/v1/datasets", content=b""), 422, "empty")
    refused(sqlite_api.post("/v1/datasets", content=parquet()[:-20]), 422, "cut short")
    refused(sqlite_api.post("/v1/datasets", content="[" * 40 + "]" * 40), 413, "32 levels")
    refused(sqlite_api.post("/v1/datasets?clutser=town", content=text()), 422, "clutser")
    refused(sqlite_api.post("/v1/datasets?encoding=zlib", content=text()), 422, "encoding")
    refused(sqlite_api.post("/v1/datasets", data={"colour": "red"}, files={"file": text()}), 422, "colour")
    assert stored() == before
    assert not list(sqlite_server.data_dir.glob("scratch/*/upload"))


def test_a_preview_shows_what_is_known_beside_what_is_not(sqlite_api):
    def preview(**options):
        return ok(sqlite_api.post("/v1/datasets/preview", params=options, content="Pilot\n" + NO_USUAL_NAMES))

    first = preview()
    assert (first["columns"][:2], first["sample"][0][:2]) == (["town", "kind"], ["Zürich", "low"])
    assert (first["problem"]["field"], first["options"]) == ("cluster", {"header_line": "2"})
    second = preview(cluster="town", arm="kind")
    assert (second["problem"]["field"], second["arms"]) == ("control", ["high", "low", "usual"])
    last = preview(cluster="town", arm="kind", control="usual")
    assert (last["problem"], last["arms"][0], last["metrics"]) == (None, "usual", HEADER[2:])


def test_a_description_quotes_nothing_from_the_rows_to_a_reader(sqlite_api):
    header = ["cluster", "unit", "arm", "y", "email", "dirty", "doubtful", "huge", "income"]
    ids = ["secrét", " secret", "'=secret", "77.25", "secret4", "secret5"]
    rows = [
        [id_, "secret", "control", f"77,2{i}", f"secret{i}", i, "1.5", 1, 7725 + i]
        for i, id_ in enumerate(ids)
    ]
    rows += [[*rows[0][:5], "secret", "77,250", "77.25e200", 7725], [*rows[0][:6], "0,5", 1, 7725]]
    made = ok(sqlite_api.post("/v1/datasets", content=text(header, rows).encode("cp1252")), 201)
    assert set(made["unusable"]) == {"email", "dirty", "doubtful", "huge"}
    assert {notice["code"] for notice in made["notices"]} == {
        *("encoding", "padded_ids", "escaped_ids", "ids_like_numbers"),
        *("decimal", "column_left_out", "repeated_units"),
    }
    headers = {"Authorization": f"Bearer {make_key(sqlite_api, 'read')['key']}"}
    shown = ok(sqlite_api.get(f"/v1/datasets/{made['id']}", headers=headers))
    assert not re.search(r"secr|7[.,]?7[.,]?2", json.dumps(shown | {"id": "", "created_at": ""}))


def test_readers_see_descriptions_but_never_rows(sqlite_api):
    made = ok(sqlite_api.post("/v1/datasets", params={"name": unique()}, content=text()), 201)
    headers = {"Authorization": f"Bearer {make_key(sqlite_api, 'read')['key']}"}
    assert ok(sqlite_api.get(f"/v1/datasets/{made['id']}", headers=headers)) == made
    refused(sqlite_api.post("/v1/datasets/preview", content=text(), headers=headers), 403)
    refused(sqlite_api.delete(f"/v1/datasets/{made['id']}", headers=headers), 403)


def test_a_reader_sees_no_segment_that_names_a_person(sqlite_api):
    made = ok(sqlite_api.post("/v1/datasets", content=(CASES / "segment_ids.csv").read_bytes()), 201)
    assert {"user_id", "email", "spend"} <= made["segments"].keys()
    headers = {"Authorization": f"Bearer {make_key(sqlite_api, 'read')['key']}"}
    job = ok(sqlite_api.post("/v1/analyses", json={"dataset_id": made["id"], "segment": "email"}), 202)
    assert "@example.com" in json.dumps(wait_for(sqlite_api, job))
    for address in ("/v1/datasets?limit=1", f"/v1/datasets/{made['id']}", f"/v1/jobs/{job['id']}"):
        shown = json.dumps(ok(sqlite_api.get(address, headers=headers)))
        assert [v for values in made["segments"].values() for v in values if len(v) > 2 and v in shown] == []


def test_metrics_are_defined_after_the_upload(sqlite_api, sqlite_server, tmp_path):
    rows = FRAME.assign(area=FRAME.cluster.str.len(), unit_id=[f"unit-{i}" for i in FRAME.index])
    rows.assign(note=rows.unit_id + "!").to_csv(path := tmp_path / "rows.csv", index=False)
    made = ok(sqlite_api.post("/v1/datasets?metric=y&unit=unit_id", content=path.read_bytes()), 201)
    assert made["metrics"] == ["y"]
    assert made["columns"] == dict.fromkeys(["y", "hours", "past", "block", "area"], "number") | {
        "device": "text"
    }
    kept = pq.read_table(sqlite_server.data_dir / "datasets" / made["id"] / "columns.parquet")
    assert "unit-" not in str(kept.to_pydict())

    ok(sqlite_api.put(f"/v1/metrics/{(name := unique())}", json={"of": "Y", "over": "hours"}))
    inline = [metric.to_dict() for metric in METRICS]
    asked = {"dataset_id": made["id"], "segment": "area", "metrics": [*inline, "hours", name]}
    wanted = [*inline, "hours", {"name": name, "of": "Y", "over": "hours"}]
    wanted = mixwell.analyze(path, metrics=wanted, segment="area", unit="unit_id").to_dict()
    assert run_job(sqlite_api, "/v1/analyses", asked) == wanted

    def analyse(**fields):
        return sqlite_api.post(
            "/v1/analyses", json={"dataset_id": made["id"], "metrics": [{"name": "m", **fields}]}
        )

    refused(analyse(of="device"), 422, "'device'", "no column of numbers", "'hours'")
    refused(analyse(of="y", covariates=["note"]), 422, "'note'", "up to 256 texts")
    refused(analyse(of={"event": "stall"}), 422, "only a log")


def test_a_dataset_without_columns_says_when_it_needs_a_new_upload(runtime, tmp_path):
    """As release 0.1.0 stored them."""
    reduced = reduce_data(FRAME, DatasetOptions(), tmp_path / "cells")
    dataset = service.store(runtime, reduced, tmp_path / "cells")
    with runtime.db.write() as conn:
        old = reduced.manifest.model_dump(mode="json", exclude={"defined", "kept"})
        conn.execute(update(service.datasets).values(manifest=old))
    opened = service.open_dataset(runtime, dataset.id, Inline(), tmp_path, METRICS[:3])
    assert opened.table.parts[0].load(["y"]).metrics["y"].n.sum() == len(FRAME)
    with pytest.raises(Invalid, match=r"'total' needs each unit's values.* Upload its unit rows again"):
        service.open_dataset(runtime, dataset.id, Inline(), tmp_path, METRICS[:4])


def test_no_column_goes_unmentioned(runtime, tmp_path):
    rows = FRAME.assign(seen=1_767_225_600 + FRAME.index, day=date(2026, 1, 5), tags=[["a"]] * len(FRAME))
    rows.assign(empty=None, user_id=7).to_parquet(tmp_path / "units")
    cells = "cluster,arm,assigned,y_n,y_sum,y_m2,z_n,z_sum\na,control,1,1,1,0,1,1\n"
    (tmp_path / "cells").write_text(cells)
    units, summed = (
        service.create(runtime, tmp_path / name, DatasetOptions()) for name in ("units", "cells")
    )
    assert units.metrics == ["y", "hours", "past", "block"]
    assert units.unusable.keys() == {"device", "seen", "day", "tags", "empty", "user_id"}
    assert ("times_left_out", "seen") in [(notice.code, notice.metric) for notice in units.notices]
    assert summed.unusable.keys() == {"z_n", "z_sum"}
