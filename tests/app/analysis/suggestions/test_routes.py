import numpy as np
import pytest

from app.analysis.suggestions.evidence import PastResults
from app.analysis.suggestions.schemas import SuggestionRequest
from mixwell.data.memory import table_of_units
from mixwell.method.decision.rule import Goal, Guardrail
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.runner import Inline
from tests.support.api import make_design, make_experiment, ok, refused, run_job, wait_for

PARAMETERS = [
    {"name": "buffer", "low": 1, "high": 100, "log": True},
    {"name": "ahead", "low": 0, "high": 9, "integer": True},
]
GOAL = {
    "metric": "stalls",
    "direction": "lower",
    "guardrails": [{"metric": "data", "at_most": 30, "percent": True}],
}
CONTROL = {"buffer": 2, "ahead": 0}


def truth(config):
    """Stalls are least at a buffer of 10 and with all prefetching, which the guardrail stops at 4."""
    return {
        "stalls": 3 + (np.log10(config["buffer"]) - 1) ** 2 - 0.2 * config["ahead"],
        "data": 100 + 7 * config["ahead"],
    }


def test_one_rounds_arms_run_as_an_experiment_whose_analysis_gives_the_next(sqlite_api):
    api, rng = sqlite_api, np.random.default_rng(0)
    first = run_job(api, "/v1/suggestions", {"parameters": PARAMETERS, "count": 16, "control": CONTROL})
    assert (first["method"], first["best"], len(first["arms"])) == ("sobol", None, 17)
    key = make_experiment(api, make_design(api, arms=first["arms"], rho_t=0)["id"], configs=first["configs"])
    clusters = [{"cluster_id": str(index), "unit_ids": list("abcdefghij")} for index in range(150)]
    rows = []
    for cluster in clusters:
        for unit in ok(api.post(f"/v1/experiments/{key}/assign", json=cluster))["assignments"]:
            metrics = {name: rng.normal(mean, 0.1) for name, mean in truth(unit["config"]).items()}
            rows.append({"cluster_id": cluster["cluster_id"], "unit_id": unit["unit_id"], "metrics": metrics})
    ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": rows}))
    analysis = wait_for(api, ok(api.post("/v1/analyses", json={"experiment": key}), 202))

    body = {"parameters": PARAMETERS, "count": 3, "goal": GOAL, "analyses": [{"job_id": analysis["id"]}]}
    second = run_job(api, "/v1/suggestions", body)
    assert second["arms"] == ["control", "arm-17", "arm-18", "arm-19"]
    assert second["configs"]["control"] == CONTROL
    best, stalls = second["best"]["config"], second["best"]["predicted"]["stalls"]
    assert best["ahead"] == 4
    assert 6 < best["buffer"] < 16
    assert abs(stalls["mean"] - (truth(best)["stalls"] - truth(CONTROL)["stalls"])) < 5 * stalls["sd"]
    assert second["best"]["predicted"]["data"]["mean"] == pytest.approx(28, abs=1)
    assert second["best_tried"]["config"] == first["configs"][second["best_tried"]["arm"]]
    assert [notice["code"] for notice in second["notices"]] == ["screening_only"]
    assert run_job(api, "/v1/suggestions", body) == second

    for changed, words in [
        ({"goal": {**GOAL, "metric": "other"}}, "'other'"),
        ({"analyses": [{"job_id": analysis["id"], "configs": {}}]}, "needs a number"),
        ({"goal": {**GOAL, "metric": {"name": "stalls", "of": "stalls", "cap": 2}}}, "that definition"),
        ({"goal": {"metric": "stalls"}}, "which way"),
        ({"control": {**CONTROL, "ahead": 1}}, "another control"),
    ]:
        refused(api.post("/v1/suggestions", json={**body, **changed}), 422, words)


def test_effects_that_share_a_control_have_correlated_errors():
    rng, arms = np.random.default_rng(0), ["control", "a", "b"]
    arm = rng.integers(3, size=6000)
    values = {"y": rng.normal(size=6000), "cost": rng.normal(50, 5, 6000)}
    analysis = analyse(
        table_of_units(arms, np.arange(6000), arm, values), EstimationOptions(), runner=Inline()
    )
    space = SuggestionRequest(parameters=PARAMETERS).space
    evidence = PastResults(space, Goal("y", "lower", (Guardrail("cost", at_most=1, percent=True),)))
    evidence.add_analysis(analysis, {"a": CONTROL, "b": {"buffer": 9, "ahead": 1}}, "dm", "here")
    shared = (np.eye(2) + 1) / 2000
    assert evidence.observed("y").covariance == pytest.approx(shared, rel=0.1)
    assert evidence.observed("cost").covariance == pytest.approx(10**2 * shared, rel=0.1)  # 5 is 10% of 50


def observation(ahead, buffer=5, metric="y"):
    return {"config": {"buffer": buffer, "ahead": ahead}, "effects": {metric: {"estimate": ahead, "se": 0.1}}}


def test_stated_results_serve_as_data_and_a_saved_metric_gives_the_direction(sqlite_api):
    api, goal = sqlite_api, {"metric": "suggested"}
    assert api.put("/v1/metrics/suggested", json={"of": "y", "direction": "higher"}).is_success
    known = [observation(ahead, metric="suggested") for ahead in (0, 2, 4, 6)]
    found = run_job(
        api, "/v1/suggestions", {"parameters": PARAMETERS, "goal": goal, "observations": known, "count": 1}
    )
    assert found["best_tried"]["config"]["ahead"] == 6
    assert found["suggestions"][0]["config"]["ahead"] > 6


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"parameters": [{"name": "a", "low": 0, "high": 1, "log": True}]}, 422, "above 0"),
        ({"parameters": [{"name": "a", "low": 1, "high": 1}]}, 422, "below high"),
        ({"parameters": PARAMETERS * 2}, 422, "twice"),
        ({"goal": None, "observations": [observation(1)]}, 422, "goal is required"),
        ({"observations": [observation(1)]}, 422, "fewer than two"),
        ({"observations": [observation(1, buffer=0)]}, 422, "far outside"),
        ({"observations": [observation(1, buffer="5")]}, 422, "needs a number"),
        ({"analyses": [{"job_id": "nothing"}]}, 404, "no job"),
    ],
)
def test_bad_requests_are_refused_before_a_job_is_made(sqlite_api, fields, status, words):
    body = {"parameters": PARAMETERS, "goal": {"metric": "y", "direction": "lower"}, **fields}
    refused(sqlite_api.post("/v1/suggestions", json=body), status, words)
