import asyncio
import json
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from fastapi import FastAPI
from openfeature import api as openfeature
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import ErrorCode

from app.base.roles import Principal
from app.base.settings import Settings
from app.base.web.body import BodyBudget
from app.serving.ofrep.routes import router
from tests.clients.node import run
from tests.support.api import assign, exported, make_design, make_experiment, make_key, ok
from tests.support.needs import missing

FLAGS = "/ofrep/v1/evaluate/flags"
CONTEXT = {"targetingKey": "session-1", "unit_id": "video-1"}
CONFIGS = {"low": {"ladder": [1, None]}, "high": {"kbps": 8000}}


def evaluate(api, flag, **context):
    return api.post(f"{FLAGS}/{flag}", json={"context": {**CONTEXT, **context}})


def failure(response, status, code):
    body = ok(response, status)
    assert response.headers["content-type"] == "application/json"
    assert (body.pop("errorCode"), bool(body.pop("errorDetails"))) == (code, True)
    return body


@pytest.fixture
def sdk(sqlite_server, sqlite_api):
    headers = {"Authorization": f"Bearer {make_key(sqlite_api, 'assign')['key']}"}
    provider = OFREPProvider(sqlite_server.url, headers_factory=lambda: headers, timeout=60)
    provider.session.trust_env = False
    openfeature.set_provider_and_wait(provider)
    yield openfeature.get_client()
    openfeature.clear_providers()
    provider.session.close()


def test_the_openfeature_sdk_gets_the_arms_and_configurations_of_assign(sdk, sqlite_api):
    key = make_experiment(sqlite_api, traffic=0.7, configs=CONFIGS)
    for number in range(60):
        cluster, unit = f"東京:{number}", f"é😀{number}"
        reply = assign(sqlite_api, key, cluster, [unit], log=False)
        (expected,), context = (
            reply["assignments"],
            EvaluationContext(cluster, {"unit_id": unit, "plan": "pro"}),
        )
        got = sdk.get_string_details(key, "unset", context)
        assert (got.value, got.variant, got.error_code) == (expected["arm"], expected["arm"], None)
        assert got.reason == ("SPLIT" if reply["enrolled"] else "STATIC")
        assert got.flag_metadata.get("probability") == expected["probability"]
        assert sdk.get_object_value(f"{key}:config", {"unset": 1}, context) == expected.get("config", {})


def test_the_sdk_understands_refusals(sdk, sqlite_api):
    key = make_experiment(sqlite_api)
    for flag, context, code in (
        ("no-such-flag", EvaluationContext("c", {"unit_id": "u"}), ErrorCode.FLAG_NOT_FOUND),
        (key, EvaluationContext("c"), ErrorCode.INVALID_CONTEXT),
        (key, None, ErrorCode.TARGETING_KEY_MISSING),
    ):
        got = sdk.get_string_details(flag, "fallback", context)
        assert (got.value, got.error_code) == ("fallback", code)


def test_every_state_gives_a_variant_a_value_and_scalar_metadata(sqlite_api):
    key = make_experiment(sqlite_api, start=False)
    for step, body, reason, arm in (
        (None, None, "STATIC", "control"),
        ("start", None, "SPLIT", None),
        ("pause", None, "STATIC", "control"),
        ("stop", {"serve": "high"}, "STATIC", "high"),
    ):
        if step:
            ok(sqlite_api.post(f"/v1/experiments/{key}/{step}", json=body))
        arm = arm or assign(sqlite_api, key, "session-1", ["video-1"])["assignments"][0]["arm"]
        reply = ok(evaluate(sqlite_api, key))
        metadata = reply.pop("metadata")
        assert reply == {"key": key, "value": arm, "variant": arm, "reason": reason}
        assert all(isinstance(value, bool | int | float | str) for value in metadata.values())
        assert metadata["enrolled"] is metadata["logged"] is (reason == "SPLIT")


def test_the_context_is_matched_and_its_own_fields_cost_no_arm(sqlite_api):
    key = make_experiment(sqlite_api, audience={"app.os": "tv", "targetingKey": {"$ne": "bot"}})
    own = {
        "app": {"os": "tv"},
        "segments": ["beta"],
        "log": "debug",
        "started_at": 5,
        "attributes": 1,
        "cluster_id": None,
    }
    assert ok(evaluate(sqlite_api, key, **own))["metadata"]["logged"]
    for context in ({}, own | {"targetingKey": "bot"}):
        assert ok(evaluate(sqlite_api, key, **context))["metadata"]["reason"] == "outside_audience"


def test_openfeatures_javascript_providers(sqlite_server, sqlite_api):
    folder = Path(__file__).with_name("js")
    if not (folder / "node_modules").is_dir():
        missing(f"run `npm install --no-package-lock` in {folder}")
    keys = [make_experiment(sqlite_api, configs=CONFIGS, audience={"os": "tv"}) for _ in range(3)]
    ok(sqlite_api.put(f"/v1/experiments/{keys[1]}/overrides", json={"clusters": {"session-1": "low"}}))
    ok(sqlite_api.post(f"/v1/experiments/{keys[2]}/pause"))
    (unit,) = assign(sqlite_api, keys[0], "session-1", ["video-1"], attributes={"os": "tv"})["assignments"]
    given = {"url": sqlite_server.url, "key": make_key(sqlite_api, "assign")["key"], "flags": keys}
    given["context"] = CONTEXT | {"os": "tv", "segments": ["beta"]}
    wanted = [
        [unit["arm"], "SPLIT", "assigned", unit.get("config", {})],
        ["low", "TARGETING_MATCH", "override", CONFIGS["low"]],
        ["control", "STATIC", "paused", {}],
    ]
    assert json.loads(run("node", "evaluate.js", cwd=folder, input=json.dumps(given))) == {
        "server": wanted,
        "web": wanted,
    }


def test_the_bulk_call_takes_hints_for_caches_and_leaves_out_archived_keys(sqlite_api):
    key = make_experiment(sqlite_api)

    def flags():
        hints = {"flagConfigEtag": '"abc"', "flagConfigLastModified": 1767225600}
        return {
            flag["key"]
            for flag in ok(sqlite_api.post(FLAGS, params=hints, json={"context": CONTEXT}))["flags"]
        }

    assert {key, f"{key}:config"} <= flags()
    for step in ("stop", "archive"):
        ok(sqlite_api.post(f"/v1/experiments/{key}/{step}"))
    assert ok(evaluate(sqlite_api, key))["value"] == "control"
    assert key not in flags()


def test_a_single_flag_logs_its_exposure_unless_told_not_to(api):
    key = make_experiment(api)
    reply = ok(evaluate(api, key, segments={"device": "tv"}))
    ok(evaluate(api, key, unit_id="prefetched", log=False))
    assert [(row["unit_id"], row["arm"]) for row in exported(api, key)] == [("video-1", reply["value"])]


@pytest.mark.parametrize(
    ("content", "code"),
    [
        ("", "PARSE_ERROR"),
        ("{", "PARSE_ERROR"),
        ("[]", "INVALID_CONTEXT"),
        ('{"context": 7}', "INVALID_CONTEXT"),
        ("{}", "TARGETING_KEY_MISSING"),
        ('{"context": {"unit_id": "u"}}', "TARGETING_KEY_MISSING"),
        ('{"context": {"targetingKey": "c"}}', "INVALID_CONTEXT"),
        ('{"context": {"targetingKey": false, "unit_id": "u"}}', "INVALID_CONTEXT"),
        ('{"context": {"targetingKey": "c", "unit_id": 42.5}}', "INVALID_CONTEXT"),
        ('{"context": {"targetingKey": "\\ud800", "unit_id": "u"}}', "INVALID_CONTEXT"),
    ],
)
def test_a_bad_context_is_a_400_in_the_protocols_form(sqlite_api, content, code):
    key = make_experiment(sqlite_api)
    assert failure(sqlite_api.post(f"{FLAGS}/{key}", content=content), 400, code) == {"key": key}
    assert failure(sqlite_api.post(FLAGS, content=content), 400, code) == {}


@pytest.mark.parametrize("flag", ["unknown", "unknown:config", "a/b", "東京"])
def test_an_unknown_flag_is_a_404_in_the_protocols_form(sqlite_api, flag):
    assert failure(evaluate(sqlite_api, flag), 404, "FLAG_NOT_FOUND") == {"key": flag}


def test_an_integer_targeting_key_means_its_digits(sqlite_api):
    key = make_experiment(sqlite_api)
    for number in (0, 2**53 + 1):
        as_text = ok(evaluate(sqlite_api, key, targetingKey=str(number)))
        assert ok(evaluate(sqlite_api, key, targetingKey=number)) == as_text
    assert sorted(row["cluster_id"] for row in exported(sqlite_api, key)) == ["0", "9007199254740993"]


def test_x_api_key_stands_in_for_a_bearer_token(sqlite_server, sqlite_api):
    key = make_experiment(sqlite_api)
    with httpx.Client(base_url=sqlite_server.url, trust_env=False, timeout=60) as api:
        failure(evaluate(api, key), 401, "GENERAL")
        api.headers["X-API-Key"] = make_key(sqlite_api, "read")["key"]
        failure(evaluate(api, key), 403, "GENERAL")
        api.headers["X-API-Key"] = make_key(sqlite_api, "assign")["key"]
        assert ok(evaluate(api, key))["reason"] == "SPLIT"


def test_the_bulk_call_logs_nothing_and_its_etag_is_for_one_context(sqlite_api):
    key = make_experiment(sqlite_api, make_design(sqlite_api, arms=["a", "b"], rho_t=0)["id"])

    def bulk(etag, **context):
        return sqlite_api.post(
            FLAGS, json={"context": {**CONTEXT, **context}}, headers={"If-None-Match": etag}
        )

    first = bulk('"none"')
    etag = first.headers["etag"]
    assert ok(evaluate(sqlite_api, key, log=False)) in ok(first)["flags"]
    assert bulk(etag).status_code == 304
    assert {bulk(etag, targetingKey=cluster).status_code for cluster in range(10)} == {200}
    assert exported(sqlite_api, key) == []
    ok(sqlite_api.post(f"/v1/experiments/{key}/pause"))
    assert bulk(etag).status_code == 200


def test_429_says_when_to_retry_in_whole_seconds():
    async def authenticate(key):
        return Principal("id", "name", "assign")

    app = FastAPI()
    app.include_router(router)
    app.state.authenticate, app.state.assigner = authenticate, None
    app.state.runtime, app.state.body_budget = SimpleNamespace(settings=Settings()), BodyBudget(free=0)

    async def call():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1") as api:
            api.headers["X-API-Key"] = "key"
            return await evaluate(api, "flag", padding="x" * 100_000)

    response = asyncio.run(call())
    failure(response, 429, "GENERAL")
    assert response.headers["retry-after"].isdecimal()
