from app.analysis.metrics import service
from mixwell.method.metric import Metric
from tests.support.api import make_key, ok, refused, unique


def test_a_metric_is_saved_replaced_listed_and_deleted(api):
    name = unique("stalls/hour é")
    address = f"/v1/metrics/{name}"
    first = ok(api.put(address, json={"of": {"event": "stall"}, "over": "hours", "direction": "lower"}))
    assert (first["name"], first["of"]["aggregate"], first["over"]) == (name, "count", "hours")
    second = ok(api.put(address, json={"name": name, "of": "stalls", "cap": {"quantile": 0.99}}))
    assert (second["created_at"], second["over"]) == (first["created_at"], None)
    assert ok(api.get(address)) == second
    assert second in ok(api.get("/v1/metrics"))["items"]

    reader = {"Authorization": f"Bearer {make_key(api, 'read')['key']}"}
    refused(api.put(address, json={"of": "y"}, headers=reader), 403)
    refused(api.delete(address, headers=reader), 403)
    assert api.delete(address).status_code == 204
    refused(api.get(address), 404, "no saved metric")


def test_a_bad_definition_is_refused_with_its_place(sqlite_api):
    def put(name="m", **fields):
        return sqlite_api.put(f"/v1/metrics/{name}", json=fields)

    refused(put(of="y", cap={"quantile": 1}), 422, "cap.quantile", "less than 1")
    refused(put(of={"event": "stall", "aggregate": "mean"}), 422, "of.aggregate", "'count'")
    refused(put(of="y", over="x", quantile=0.5), 422, "no quantile")
    refused(put("x" * 257, of="y"), 422, "name", "256 bytes")
    refused(sqlite_api.put("/v1/metrics/m", json={"name": "other", "of": "y"}), 422, "same as in the address")


def test_a_saved_name_wins_over_a_column(db):
    saved, inline = Metric("revenue", of="revenue", missing="zero"), Metric("videos", per="cluster")
    with db.write() as conn:
        assert service.save(conn, saved).definition() == saved
        found = service.resolve(conn, ["stalls", "revenue", inline, saved])
    assert found == [Metric("stalls", of="stalls"), saved, inline]
