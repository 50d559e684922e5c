import gzip
import json
import re

from tests.mixwell.data.files.samples import HEADER, ROWS, parquet, text
from tests.support.api import make_key, ok, refused, unique

NO_USUAL_NAMES = text(["town", "kind", *HEADER[2:]]).replace("control", "usual")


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


def test_a_description_quotes_nothing_from_the_rows(sqlite_api):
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
    assert not re.search(r"secr|7[.,]?7[.,]?2", json.dumps(made | {"id": "", "created_at": ""}))


def test_readers_see_descriptions_but_never_rows(sqlite_api):
    made = ok(sqlite_api.post("/v1/datasets", params={"name": unique()}, content=text()), 201)
    headers = {"Authorization": f"Bearer {make_key(sqlite_api, 'read')['key']}"}
    assert ok(sqlite_api.get(f"/v1/datasets/{made['id']}", headers=headers)) == made
    refused(sqlite_api.post("/v1/datasets/preview", content=text(), headers=headers), 403)
    refused(sqlite_api.delete(f"/v1/datasets/{made['id']}", headers=headers), 403)
