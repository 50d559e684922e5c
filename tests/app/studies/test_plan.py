import pytest

from tests.support.api import ROWS, ok, refused, wait_for

ASKED = {"arms": 2, "effect": 1.0, "sigma2": 0.9, "tau2": 0.1, "plan": {"size": 10}}


def test_a_plan_gives_days_and_says_when_the_plain_test_is_better(sqlite_api):
    plan = ok(
        sqlite_api.post("/v1/studies/plan", json=ASKED | {"clusters_per_day": 4, "settle_seconds": 86_400})
    )
    size = ok(sqlite_api.post("/v1/power", json=ASKED))["clusters"]
    assert (plan["plain"]["expected_clusters"], plan["plain"]["expected_days"]) == (size, size / 4 + 1)
    assert plan["recommended"] == "plain"
    assert size < plan["adaptive"]["expected_clusters"] < plan["adaptive"]["most_clusters"]


def test_a_plan_takes_its_noise_from_an_analysis(sqlite_api):
    dataset = ok(sqlite_api.post("/v1/datasets", content=ROWS), 201)
    job = wait_for(sqlite_api, ok(sqlite_api.post("/v1/analyses", json={"dataset_id": dataset["id"]}), 202))
    asked = {"arms": 2, "effect": 50, "percent": True, "analysis_id": job["id"]}
    plan = ok(sqlite_api.post("/v1/studies/plan", json=asked))
    assert plan["plain"]["most_clusters"] == ok(sqlite_api.post("/v1/power", json=asked))["clusters"]
    assert (plan["plain"]["most_days"], plan["notices"][0]["code"]) == (None, "few_past_clusters")


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"plan": {}}, "sizes"),
        ({"plan": {"size": 5, "clusters": 100}}, "finds the clusters"),
        ({"percent": True}, "baseline"),
        ({"effect": 1e-20}, "State a larger one"),
        ({"metric": "y"}, "analysis_id"),
    ],
)
def test_a_plan_with_no_answer_is_refused(sqlite_api, fields, words):
    refused(sqlite_api.post("/v1/studies/plan", json=ASKED | fields), 422, words)
