import pytest

from tests.support.api import ok, refused

ASKED = {"arms": 2, "effect": 0.1, "sigma2": 0.9, "tau2": 0.1, "plan": {"size": 50}, "power": 0.8}


def test_each_of_the_three_is_found_from_the_others(sqlite_api):
    found = ok(sqlite_api.post("/v1/power", json=ASKED))
    # By the normal formula, 4 · (1.96 + 0.8416)² · 5.9 / 50 / 0.1² = 370.5.
    assert (found["clusters"], found["design_effect"]) == (373, pytest.approx(5.9))
    for unknown in ("power", "effect"):
        body = {**ASKED, "plan": {"size": 50, "clusters": 373}, unknown: None}
        assert ok(sqlite_api.post("/v1/power", json=body))[unknown] == pytest.approx(
            ASKED[unknown], rel=0.005
        )


def test_unequal_sizes_and_more_arms_cost_clusters(sqlite_api):
    def solve(**fields):
        return ok(sqlite_api.post("/v1/power", json={**ASKED, **fields}))

    # Sizes 10 and 90 have a size-weighted mean of 82.
    assert solve(plan={"sizes": [10, 90]})["design_effect"] == pytest.approx(1 + 81 * 0.1)
    assert solve(arms=6)["clusters"] == pytest.approx(3 * solve(level=0.01)["clusters"], abs=3)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"plan": {"size": 50, "clusters": 100}}, "leave out"),
        ({"effect": None}, "leave out"),
        ({"effect": 0}, "larger"),
        ({"plan": {}}, "clusters' sizes"),
        ({"plan": {"size": 50, "clusters": 3}, "power": None}, "two an arm"),
        ({"tau2": None}, "sigma2 with tau2"),
        ({"sigma2": 0, "tau2": 0}, "above 0"),
        ({"power": 1}, "power"),
        ({"percent": True}, "baseline"),
        ({"metric": "y"}, "analysis_id"),
    ],
)
def test_a_question_with_no_answer_is_refused(sqlite_api, fields, words):
    refused(sqlite_api.post("/v1/power", json={**ASKED, **fields}), 422, words)


def test_intervals_that_allow_polling_take_the_stated_extra_clusters(sqlite_api):
    plain, polled = (
        ok(sqlite_api.post("/v1/power", json=ASKED | {"effect": 0.01, "always_valid": flag}))
        for flag in (False, True)
    )
    # At the planned size the interval is 1.55 times as wide as a single look's.
    assert polled["clusters"] / plain["clusters"] == pytest.approx(
        ((1.55 * 1.96 + 0.8416) / 2.8016) ** 2, rel=0.01
    )


def test_an_effect_may_be_a_percentage_of_a_baseline(sqlite_api):
    found = ok(sqlite_api.post("/v1/power", json=ASKED | {"effect": 5, "percent": True, "baseline": -2}))
    assert (found["clusters"], found["effect"], found["percent"]) == (373, 5, True)
