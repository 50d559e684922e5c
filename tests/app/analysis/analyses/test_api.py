import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from app.analysis.analyses import service
from app.analysis.analyses.schemas import AnalysisRequest
from app.base.db.engine import Database
from app.base.settings import Settings
from mixwell.errors import TooLarge
from mixwell.method.estimation.slopes import Slopes
from tests.mixwell.method.estimation.units import assert_alike, run, simulate
from tests.support.api import make_design, make_experiment, make_key, ok, refused, run_job, wait_for


def as_csv(units, prefix="c"):
    rows = zip(units.cluster.tolist(), units.arm.tolist(), units.y.tolist(), strict=True)
    lines = (f"{prefix}{j},{units.arms[m]},{y!r},{('tv', 'phone')[j % 2]}" for j, m, y in rows)
    return "\n".join(["cluster_id,arm,y,device", *lines])


def upload(api, units, prefix="c", **params):
    return ok(api.post("/v1/datasets", content=as_csv(units, prefix), params=params), 201)["id"]


def test_options_reach_the_analysis(api):
    units, pilot = simulate(1, clusters=80), simulate(2, clusters=80)
    body = {
        "dataset_id": upload(api, units),
        "pilot": {"dataset_id": upload(api, pilot, "p")},
        "variance": "hc1",
        "level": 0.1,
        "segment": "device",
        "slopes": {"groups": {"first": ["a"]}, "sharing": "shared"},
        "shares": {"b": 1, "a": 2, "control": 3},
    }
    options = {"variance": "hc1", "level": 0.1, "segment": "device", "shares": (3, 2, 1)}
    slopes = Slopes(np.array([[0.0], [1], [0]]), "shared")
    wanted = asdict(
        run(units.table({"device": ["tv", "phone"] * 40}), pilot.table(), slopes=slopes, **options)
    )
    found = run_job(api, "/v1/analyses", body)
    for part in ("metrics", "checks", "cluster_sizes"):
        assert_alike(found[part], json.loads(json.dumps(wanted[part])), rel=1e-6)


def test_contrasts_are_against_the_arm_named_as_control(sqlite_api):
    units = replace(simulate(3), arms=("None", "NA", "zero"))
    result = run_job(sqlite_api, "/v1/analyses", {"dataset_id": upload(sqlite_api, units, control="zero")})
    found = {
        row["arm"]: row["estimate"] for row in result["metrics"]["y"]["effects"] if row["estimator"] == "dm"
    }
    means = [units.y[units.arm == m].mean() for m in range(3)]
    assert found == pytest.approx({"None": means[0] - means[2], "NA": means[1] - means[2]})


def test_an_intended_arm_that_is_not_in_the_file_fails_the_check(sqlite_api):
    dataset = upload(sqlite_api, simulate(4, clusters=100, arms=2))
    design = make_design(sqlite_api, arms=["a", "lost", "control"], rho_t=0.3, weights=[2, 3, 5])["id"]
    for stated in ({"design_id": design}, {"shares": {"lost": 3, "a": 2, "control": 5}}):
        result = run_job(sqlite_api, "/v1/analyses", {"dataset_id": dataset, **stated})
        check = result["checks"]["sample_ratio"]
        assert result["arms"] == ["control", "a", "lost"]
        assert (check["passed"], check["units"][2]) == (False, 0)
        assert check["shares"] == pytest.approx([0.5, 0.2, 0.3])


def test_a_pilot_on_the_same_ids_is_refused_unless_they_are_other_clusters(sqlite_api):
    data, pilot = upload(sqlite_api, simulate(5)), upload(sqlite_api, simulate(6, clusters=50))
    body = {"dataset_id": data, "pilot": {"dataset_id": pilot}}
    refused(sqlite_api.post("/v1/analyses", json=body), 422, "shares 30", "different_clusters")
    body["pilot"]["different_clusters"] = True
    assert (
        run_job(sqlite_api, "/v1/analyses", body)["metrics"]["y"]["effects"][-1]["estimator"]
        == "dm_corrected"
    )
    body["pilot"]["dataset_id"] = data
    refused(sqlite_api.post("/v1/analyses", json=body), 422, "the data themselves")


def test_a_logged_pilot_on_the_same_ids_fails_the_job(sqlite_api):
    units = simulate(5)
    key = make_experiment(sqlite_api, make_design(sqlite_api, arms=list(units.arms), rho_t=0.5)["id"])
    unit = {"cluster_id": "c7", "unit_id": "u"}
    ok(sqlite_api.post(f"/v1/experiments/{key}/exposures", json={"exposures": [unit]}))
    ok(sqlite_api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": [{**unit, "metrics": {"y": 1}}]}))
    body = {"dataset_id": upload(sqlite_api, units), "pilot": {"experiment": key}}
    job = wait_for(sqlite_api, ok(sqlite_api.post("/v1/analyses", json=body), 202))
    assert job["state"] == "failed"
    assert "shares 1 of its cluster ids" in job["error"]


def test_bad_requests_are_refused_before_they_are_queued(sqlite_api):
    dataset, other = upload(sqlite_api, simulate(7)), upload(sqlite_api, simulate(7, arms=4), "p")
    cases = [
        ({"metrics": ["stalls"]}, 422, "'y'"),
        ({"metrics": []}, 422, "metrics"),
        ({"variance": "hc3"}, 422, "variance"),
        ({"level": 0.95}, 422, "level"),
        ({"segment": "country"}, 422, "'device'"),
        ({"shares": [1, 1]}, 422, "by name"),
        ({"shares": [1, 0, 1]}, 422, "shares"),
        ({"shares": {"control": 1, "a": 1, "B": 1}}, 422, "'b'"),
        ({"shares": [1, 1, 1], "design_id": "des_0"}, 422, "one of design_id and shares"),
        ({"design_id": make_design(sqlite_api)["id"]}, 422, "'a'"),
        ({"design_id": "des_0"}, 404, "des_0"),
        ({"dataset_id": "none"}, 404, "none"),
        ({"experiment": "x"}, 422, "one of dataset_id and experiment"),
        ({"slopes": {"groups": {"high": ["z"]}}}, 422, "slopes.groups.high"),
        ({"slopes": {"shareing": "shared"}}, 422, "slopes.shareing"),
        ({"pilot": {"dataset_id": other}}, 422, "'c'"),
    ]
    for fields, status, words in cases:
        refused(sqlite_api.post("/v1/analyses", json={"dataset_id": dataset, **fields}), status, words)
    reader = {"Authorization": f"Bearer {make_key(sqlite_api, 'read')['key']}"}
    refused(sqlite_api.post("/v1/analyses", json={"dataset_id": dataset}, headers=reader), 403)


def test_too_much_work_is_refused_with_a_cheaper_request(sqlite_api, sqlite_server):
    request = AnalysisRequest(dataset_id=upload(sqlite_api, simulate(8)))
    settings = Settings(data_dir=sqlite_server.data_dir, max_job_seconds=1e-6)
    db = Database(settings.database)
    with db.read() as conn, pytest.raises(TooLarge, match="Name fewer metrics"):
        service.check(conn, settings, request)
    db.close()


def test_offsets_and_constants_survive_the_trip_through_a_file(sqlite_api):
    units = simulate(9, clusters=100)
    units.y = np.round(units.y * 1024) / 1024
    plain, offset, flat = (
        run_job(sqlite_api, "/v1/analyses", {"dataset_id": upload(sqlite_api, replace(units, y=y))})[
            "metrics"
        ]["y"]
        for y in (units.y, units.y + 1e12, np.full(len(units.y), 0.1))
    )
    for a, b, c in zip(plain["effects"], offset["effects"], flat["effects"], strict=True):
        assert (b["estimate"], b["se"]) == pytest.approx((a["estimate"], a["se"]), rel=1e-9)
        assert (c["estimate"], c["se"], bool(c["unavailable"])) == (0, None, True)


def messages(result):
    return {notice["code"]: notice["message"] for notice in result["notices"]}


def test_mixed_clusters_fail_the_check_against_a_cluster_uniform_design(sqlite_api):
    design = make_design(sqlite_api, arms=["a", "control", "b"], rho_t=1)["id"]
    body = {"dataset_id": upload(sqlite_api, simulate(1, clusters=40)), "design_id": design}
    result = run_job(sqlite_api, "/v1/analyses", body)
    assert result["checks"]["sample_ratio"]["passed"] is False
    assert "the design's control is" in messages(result)["other_control"]


def test_what_a_request_left_implicit_is_spelled_out(sqlite_api):
    header, *lines = as_csv(simulate(1, clusters=40)).split("\n")
    wider = "\n".join([f"{header},z", *(f"{line},{n % 3}" for n, line in enumerate(lines))])
    data, pilot = (
        ok(sqlite_api.post("/v1/datasets", content=wider), 201),
        upload(sqlite_api, simulate(2), "p"),
    )
    body = {"dataset_id": data["id"], "pilot": {"dataset_id": pilot}, "shares": [3, 2, 1]}
    said = messages(run_job(sqlite_api, "/v1/analyses", body))
    assert "z" in said["metrics_left_out"].partition(".")[0]
    assert "'control' 3, 'a' 2, 'b' 1" in said["arm_order"]
