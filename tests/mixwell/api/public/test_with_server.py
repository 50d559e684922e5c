"""The library beside the command and a real server."""

import json
import socket

import pytest
from typer.testing import CliRunner

import mixwell
from app.cli import cli
from tests.support.api import assign, make_key, ok, run_job, unique, wait_for

ARMS = ["control", "low", "high"]


def command(*arguments):
    return json.loads(
        CliRunner().invoke(cli, [*map(str, arguments), "--json"], catch_exceptions=False).stdout
    )


@pytest.fixture
def upload(tmp_path, sqlite_api):
    mixwell.sample_data(400).to_pandas().to_csv(path := tmp_path / "videos.csv", index=False)
    return path, ok(sqlite_api.post("/v1/datasets", content=path.read_bytes()), 201)["id"]


def test_library_command_and_route_give_the_same_analysis(upload, sqlite_api):
    path, dataset = upload
    fields = {"segment": "device", "level": 0.1, "shares": dict.fromkeys(ARMS, 1)}
    flags = ["--segment", "device", "--level", 0.1, *(f"--share={arm}=1" for arm in ARMS)]
    routed = run_job(sqlite_api, "/v1/analyses", {"dataset_id": dataset, **fields})
    assert mixwell.analyze(path, **fields).to_dict() == command("analyze", path, *flags) == routed


def test_library_command_and_route_give_the_same_figures_for_definitions(upload, sqlite_api):
    path, dataset = upload
    saved = mixwell.Metric(unique(), of="stalls", over="minutes", covariates=["device"], direction="lower")
    fields = saved.to_dict()
    assert sqlite_api.put(f"/v1/metrics/{fields.pop('name')}", json=fields).is_success
    inline, watched = {"name": "capped", "of": "minutes", "cap": {"quantile": 0.9}}, {"planned_clusters": 900}
    body = {"dataset_id": dataset, "metrics": [saved.name, inline, "stalls"], "always_valid": watched}
    job = wait_for(sqlite_api, ok(sqlite_api.post("/v1/analyses", json=body), 202))
    flags = ["--metric", json.dumps(saved.to_dict()), "--metric", json.dumps(inline), "--metric", "stalls"]
    local = mixwell.analyze(path, metrics=[saved, inline, "stalls"], always_valid=watched)
    assert local.to_dict() == command("analyze", path, *flags, "--always-valid", 900) == job["result"]

    sizing = {"metric": saved.name, "effect": 5, "percent": True}
    routed = ok(sqlite_api.post("/v1/power", json={"analysis_id": job["id"], **sizing}))
    assert mixwell.power(local, **sizing).to_dict() == routed


def test_library_command_and_route_give_the_same_tuning(upload, sqlite_api):
    path, dataset = upload
    metric, plan = {"name": "adjusted", "of": "stalls", "covariates": ["past_stalls"]}, {"clusters": 5000}
    routed = run_job(
        sqlite_api, "/v1/tunings", {"pilot": {"dataset_id": dataset, "metric": metric}, "plan": plan}
    )
    tuning = mixwell.tune(path, metric=metric, plan=plan)
    assert routed["safe"]["design_id"] == tuning.design.to_dict()["id"]
    routed["best"]["design_id"] = routed["safe"]["design_id"] = None
    assert (
        tuning.to_dict()
        == command("tune", path, "--metric", json.dumps(metric), "--clusters", 5000)
        == routed
    )


def test_library_and_route_give_the_same_design_and_power(sqlite_api):
    fields = {"arms": ARMS, "rho_t": [0.2, 0.8], "weights": [2, 1, 1]}
    routed = ok(sqlite_api.post("/v1/designs", json=fields), 201)
    assert mixwell.design(**fields).to_dict() | {"created_at": routed["created_at"]} == routed
    fields = {"effect": 0.1, "sigma2": 0.9, "tau2": 0.1, "plan": {"size": 50}}
    assert mixwell.power(**fields).to_dict() == ok(sqlite_api.post("/v1/power", json=fields))


def test_a_design_is_deployed_and_its_results_are_waited_for(sqlite_server, sqlite_api):
    key, admin = unique(), mixwell.connect(sqlite_server.url + "/", sqlite_server.admin_key)
    reader = mixwell.connect(sqlite_server.url, make_key(sqlite_api, "read")["key"])
    design = mixwell.design(ARMS, rho_t=0.5)
    experiment = admin.deploy(key, design, start=True, configs={"high": {"kbps": 8000}})
    assert (experiment["status"], experiment["design_id"]) == ("running", design.to_dict()["id"])
    with pytest.raises(mixwell.Conflict, match="Nothing has been logged"):
        reader.results(key)
    for clusters in (range(20), range(20, 30)):
        for cluster in clusters:
            assign(sqlite_api, key, cluster, [1, 2, 3])
        outcomes = [
            {"cluster_id": c, "unit_id": u, "metrics": {"y": c * u % 7}} for c in clusters for u in (1, 2, 3)
        ]
        ok(sqlite_api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
        result = reader.results(key)
        assert isinstance(result, mixwell.AnalysisReport)
        assert result.to_dict()["clusters"] == clusters.stop
    assert result.to_dict() == ok(sqlite_api.get(f"/v1/experiments/{key}/results"))["analysis"]
    assert len(result.to_pandas()) == 4
    history = reader.history(key)
    latest = history.to_pandas().query("clusters == 30")["estimate"].tolist()
    assert latest == result.to_pandas().query("estimator == 'dm'")["estimate"].tolist()
    assert history.plot().data[0].y[-1] == latest[0]
    assert "Effect" in repr(history)
    with pytest.raises(mixwell.NotFound, match=f"no experiment 'other'. The newest are '{key}'"):
        reader.results("other")
    with pytest.raises(mixwell.Forbidden, match="analyst"):
        reader.deploy(unique(), design)
    with pytest.raises(mixwell.Invalid, match="trafic is not a known field"):
        admin.deploy(unique(), design, trafic=0.5)
    assert sqlite_server.admin_key not in repr(admin)


def test_a_wrong_address_or_key_is_named(sqlite_server):
    with pytest.raises(mixwell.Invalid, match="url must be"):
        mixwell.connect("127.0.0.1:8000", "key")
    with pytest.raises(mixwell.Unauthenticated):
        mixwell.connect(sqlite_server.url, "wrong").results("any")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(mixwell.Unavailable, match="gave no answer"):
            mixwell.connect(f"http://127.0.0.1:{closed.getsockname()[1]}", "key").results("any")
