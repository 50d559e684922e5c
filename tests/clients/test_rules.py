"""Audiences, overrides, shipping rules and rounds, in the server and both clients."""

import asyncio
import json
import random
from datetime import date
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pytest

from app.base.db.columns import from_micros
from app.base.settings import Settings
from app.experiments import conditions
from app.experiments.rounds import Round
from app.experiments.snapshots import Snapshot
from app.serving.assignment.schemas import AssignRequest
from app.serving.assignment.service import Assigner
from mixwell_client import Client, _conditions
from tests.clients.node import run_script
from tests.clients.stub import EVERYONE, VECTORS
from tests.support.api import assign, make_experiment, ok, refused
from tests.support.real import real

RULES = json.loads((Path(__file__).parents[1] / "data" / "audience_vectors.json").read_text())


def by_the_server(scenes, stub):
    async def answer(fields, call):
        rounds = enumerate(fields.get("rounds", ()), 1)
        rounds = [Round(number, from_micros(1000 * r["starts_at"]), r["cuts"]) for number, r in rounds]
        snapshot = Snapshot(**fields | {"rounds": rounds}, series_id=1, experiment_id=1, _cuts=None)
        request = AssignRequest(
            cluster_id=call["cluster_id"], unit_ids=[call["unit_id"]], log=False, **options_of(call)
        )
        reply = json.loads(await assigner.assign(snapshot, request))
        return [reply["assignments"][0]["arm"], reply["reason"]]

    async def answers():
        return [await answer(snapshot, call) for snapshot, calls in scenes for call in calls]

    assigner = Assigner(None, None, Settings())
    return asyncio.run(answers())


def by_python(scenes, stub):
    given = []
    with Client(stub.url, "key", "example") as client:
        for revision, (snapshot, calls) in enumerate(scenes, 2):
            stub.snapshot = snapshot | {"revision": revision}
            assert client.refresh()
            for call in calls:
                got = client.assign_one(call["cluster_id"], call["unit_id"], log=False, **options_of(call))
                given.append([got.arm, got.reason])
    return given


def by_javascript(scenes, stub):
    script = """
        const given = data.scenes.flatMap(([snapshot, calls]) => {
          const client = new Client({ url: data.url, apiKey: "key", experiment: "example", snapshot });
          return calls.map(({ cluster_id, unit_id, segments, attributes, started_at }) => {
            const options = { segments, attributes, startedAt: started_at, log: false };
            const { arm, reason } = client.assignOne(cluster_id, unit_id, options);
            return [arm, reason];
          });
        });
        process.stdout.write(JSON.stringify(given), () => process.exit());
    """
    return run_script(script, {"url": stub.url, "scenes": scenes})


def options_of(call):
    return {name: call[name] for name in ("segments", "attributes", "started_at") if name in call}


def matches(evaluate, stub, cases):
    """For (condition, a list of attributes) pairs, whether each cluster is in that audience."""
    scenes = [
        (
            EVERYONE | {"recipe": 2, "audience": condition},
            [{"cluster_id": "c", "unit_id": "u", "attributes": a} for a in attributes],
        )
        for condition, attributes in cases
    ]
    return [{"assigned": True, "outside_audience": False}[reason] for _, reason in evaluate(scenes, stub)]


everywhere = pytest.mark.parametrize("evaluate", [by_the_server, by_python, by_javascript])


def test_the_python_client_has_the_servers_evaluator():
    assert Path(_conditions.__file__).read_bytes() == Path(conditions.__file__).read_bytes()


@everywhere
def test_the_shared_conditions(evaluate, stub):
    cases = [(case["condition"], case["matching"] + case["others"]) for case in RULES["conditions"]]
    wanted = [
        side == "matching"
        for case in RULES["conditions"]
        for side in ("matching", "others")
        for _ in case[side]
    ]
    assert matches(evaluate, stub, cases) == wanted


@everywhere
def test_the_shared_scenes(evaluate, stub):
    scenes = [(VECTORS["snapshot"] | scene["changes"], scene["calls"]) for scene in RULES["scenes"]]
    assert evaluate(scenes, stub) == [[call["arm"], call["reason"]] for _, calls in scenes for call in calls]


def test_growthbooks_cases_give_its_answers_or_are_refused_when_saved(sqlite_api, stub):
    cases = json.loads(real("conditions.json").read_text())
    key = make_experiment(sqlite_api, audience={"a": 1})
    saved, malformed = [], []
    for case in cases:
        response = sqlite_api.patch(f"/v1/experiments/{key}", json={"audience": case["condition"]})
        if response.is_success:
            saved.append(case)
            assert (
                assign(sqlite_api, key, "c", ["u"], attributes=case["attributes"], log=False)["enrolled"]
                is case["matches"]
            ), case
        else:
            refused(response, 422, "takes a list")
            malformed.append(case["condition"])
    assert (len(cases), malformed) == (165, [{"num": {"$in": 1}}, {"num": {"$nin": 1}}])
    for evaluate in (by_python, by_javascript):
        pairs = [(case["condition"], [case["attributes"]]) for case in saved]
        assert matches(evaluate, stub, pairs) == [case["matches"] for case in saved]


def test_javascript_agrees_on_random_conditions_and_attributes_of_any_type(stub):
    rng = random.Random(1)
    versions = ["1.2.3", "v1.2.3-a.1", "1.10", "1.2.3+b", "é.😀", "7", "-"]
    numbers = [0, 7, -1, 2.5, 1e-9, 2**53 - 1]
    scalars = [*versions, *numbers, None, True, False, "", "true", "-1", "2.50", "\uffff", "9" * 101]

    def value(depth=2):
        if not depth or rng.random() < 0.7:
            return rng.choice(scalars)
        return rng.choice([[value(depth - 1) for _ in range(rng.randrange(3))], {"b": value(depth - 1)}])

    def condition(depth):
        if depth and rng.random() < 0.4:
            return {
                rng.choice(["$and", "$or", "$nor"]): [condition(depth - 1) for _ in range(rng.randrange(3))]
            }
        order = rng.choice(["lt", "lte", "gt", "gte"])
        tests = [
            value(),
            {"$ne": value()},
            {rng.choice(["$in", "$nin"]): rng.sample(scalars, 5)},
            {f"${order}": rng.choice(versions + numbers)},
            {f"$v{rng.choice([order, 'eq', 'ne'])}": rng.choice(versions)},
        ]
        return {rng.choice(["a", "a", "a.b"]): rng.choice(tests)}

    attributes = [{"a": a} for a in [*scalars, 1e300, [7] * 1000, [7] * 1001, *(value() for _ in range(30))]]
    cases = [(condition(2), attributes) for _ in range(150)]
    wanted = matches(by_the_server, stub, cases)
    assert 0.3 < np.mean(wanted) < 0.7
    assert matches(by_javascript, stub, cases) == wanted


def test_pythons_own_types_match_as_their_json_would():
    wanted = {"id": str(UUID(int=1)), "n": 3, "price": {"$gt": 2}, "rate": 0.5, "tags": {"$in": ["tv"]}}
    given = {
        "id": UUID(int=1),
        "n": np.int64(3),
        "price": Decimal("2.5"),
        "rate": Decimal("0.5"),
        "tags": {"tv"},
    }
    wanted["joined"], given["joined"] = {"$gte": "2026-01-01", "$lt": "2026-02"}, date(2026, 1, 5)
    assert conditions.compile_condition(wanted)(given)


def nested(depth):
    return {"$not": nested(depth - 1)} if depth > 1 else {"a": 1}


@pytest.mark.parametrize(
    ("condition", "word"),
    [
        ({"a": {"$regex": "tv"}}, "$regex"),
        ({"a": {"$gt": 1, "b": 2}}, "'b' is not an operator"),
        ({"$eq": 1}, "cannot join"),
        ({"$or": {"a": 1}}, "list of conditions"),
        ({"$not": [{"a": 1}]}, "must be an object"),
        ({"a": {"$exists": "yes"}}, "true or false"),
        ({"a": {"$lt": None}}, "number or text"),
        ({"a": {"$vgte": 4.2}}, "version as text"),
        ({"a": {"$in": [2**53]}}, "as text"),
        ({"a": {"$in": list(range(10_000))}}, "32,768 bytes"),
        (nested(11), "10 deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_condition_that_cannot_be_evaluated_is_refused_when_saved(sqlite_api, condition, word):
    path = f"/v1/experiments/{make_experiment(sqlite_api, audience=nested(10))}"
    refused(sqlite_api.patch(path, json={"audience": condition}), 422, "audience", word)
    rules = [{"when": condition, "arm": "low"}]
    refused(sqlite_api.post(f"{path}/stop", json={"serve_where": rules}), 422, "serve_where[0].when", word)
    assert ok(sqlite_api.get(path))["revision"] == 1
