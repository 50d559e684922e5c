"""The forms for metrics, an experiment's set-up, an adaptive study, plans, keys and webhooks."""

import html
import json
import re

import duckdb
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.cli.launch import launch
from app.dashboard import experiment_fields
from app.dashboard.forms import Form
from tests.app.dashboard.test_forms import check
from tests.app.dashboard.visitor import Visitor, alerts, refused_beside
from tests.support.api import assign, eventually, make_design, make_experiment, make_key, ok, unique

STUDY = {
    "mode": "adaptive",
    "key": "never-made",
    "arms": "a\nb",
    "metric": "y",
    "direction": "lower",
    "effect": "5",
}
PLAN = {"arms": "3", "effect": "5", "percent": "yes", "variance": "1", "rho_u": "10", "plan.size_mean": "9"}


def shown(page, action):
    """What a browser would send for a form that nobody has touched."""
    form = re.search(rf'name="action" value="{action}">(.*?)</form>', page, re.S)[1]
    fields = dict(re.findall(r'<input [^>]*?name="([^"]+)"[^>]*? value="([^"]*)"', form))
    fields |= dict(re.findall(r'<textarea [^>]*?name="([^"]+)"[^>]*>\n(.*?)</textarea>', form, re.S))
    for name, options in re.findall(r'<select [^>]*?name="([^"]+)"[^>]*>(.*?)</select>', form, re.S):
        fields[name] = (
            re.search(r'value="([^"]*)" selected', options) or re.search(r'value="([^"]*)"', options)
        )[1]
    return {name: html.unescape(value) for name, value in fields.items()}


@pytest.mark.parametrize(
    "definition",
    [
        {"of": {"event": "stall"}, "over": {"event": "play", "aggregate": "sum", "window_seconds": 90}},
        {"of": "revenue", "missing": "zero", "cap": {"quantile": 0.999}, "covariates": ["past", "device"]},
        {"of": "start_ms", "quantile": 0.95, "cap": 5000, "direction": "lower", "description": "<b>Slow</b>"},
        {"per": "cluster"},
    ],
)
def test_a_saved_metric_survives_its_own_form(analyst, sqlite_api, definition):
    name = unique("m")
    before = ok(sqlite_api.put(f"/v1/metrics/{name}", json=definition))
    address = f"/saved-metrics/one?name={name}"
    analyst.done(address, "save", shown(analyst.page(address), "save"))
    assert ok(sqlite_api.get(f"/v1/metrics/{name}")) | {"updated_at": 0} == before | {"updated_at": 0}
    check(analyst, "/new/metric", "save", {"name": name, "of": "y"}, "name", "already")
    analyst.done(address, "delete", {"confirm": "yes"})
    analyst.page(address, 404)


@pytest.mark.parametrize(
    ("address", "action", "fields", "field", "words"),
    [
        ("/new/metric", "save", {"name": "m"}, "of", "Name the column"),
        ("/new/metric", "save", {"name": "m", "kind": "ratio", "of": "y"}, "over", "divide by"),
        ("/new/metric", "save", {"name": "m", "of": "y", "over": "x"}, "over", "another kind"),
        ("/new/metric", "save", {"name": "m", "of": "y", "kind": "quantile"}, "quantile", "percentile"),
        ("/new/metric", "save", {"name": "m", "kind": "cluster", "covariates": "x"}, "covariates", "a mean"),
        (
            "/new/metric",
            "save",
            {"name": "m", "of": "y", "of.window_seconds": "5"},
            "of.window_seconds",
            "events",
        ),
        ("/new/study", "create", STUDY | {"effect": ""}, "effect", "least gain"),
        ("/new/study", "create", STUDY | {"direction": ""}, "direction", "Set “Better is” to “Lower”"),
        ("/new/study", "create", STUDY | {"traffic": "0"}, "traffic", "above 0"),
        ("/new/study", "create", STUDY | {"audience[3].values": "tv"}, "audience[3].attribute", "attribute"),
        ("/new/study", "create", STUDY | {"audience": '{"a": {"$regex": "x"}}'}, "audience", "$regex"),
        ("/plan", "plan", PLAN, "baseline", "Set “Control's mean”"),
        ("/plan", "plan", PLAN | {"variance": "-1"}, "variance", "standard deviation"),
        ("/new/suggestion", "create", {"count": "3"}, "parameters[0].name", "Name a parameter"),
        ("/webhooks", "create", {"url": "ftp://127.0.0.1/"}, "url", "http"),
    ],
)
def test_a_refused_form_keeps_what_was_typed_and_names_its_own_fields(
    analyst, address, action, fields, field, words
):
    check(analyst, address, action, fields, field, words)


def test_an_experiments_setup_survives_its_own_forms(analyst, sqlite_api):
    ratio = {"name": "rate", "of": "stalls", "over": "hours", "direction": "lower"}
    key = make_experiment(
        sqlite_api,
        metrics=[ratio, "bitrate"],
        guardrails=[
            {"metric": "bitrate", "at_least": -0.1, "action": "pause"},
            {"metric": ratio, "at_most": 5, "percent": True},
        ],
        audience={"$or": [{"device": "tv"}, {"beta": True}]},
        settle_seconds=100,
        planned_clusters=5000,
        terms={"cluster": "person/people"},
        description="Two\nlines",
    )
    address = f"/experiments/{key}"
    ok(sqlite_api.put(f"/v1{address}/overrides", json={"clusters": {"a = b": "high"}}))
    before, page = ok(sqlite_api.get(f"/v1{address}")), analyst.page(f"{address}?view=setup")
    assert "People planned" in page
    for action in ("details", "audience", "overrides"):
        analyst.done(address, action, shown(page, action))
    assert ok(sqlite_api.get(f"/v1{address}")) | {"revision": 0} == before | {"revision": 0}
    check(analyst, address, "overrides", {"clusters": "qa = nothing"}, "clusters", "ID = ARM")


def test_an_experiment_ships_by_condition_and_is_archived(analyst, sqlite_api):
    key, draft = (
        make_experiment(sqlite_api),
        make_experiment(sqlite_api, make_design(sqlite_api)["id"], start=False),
    )
    address = f"/experiments/{key}"
    where = {"when[0].attribute": "app", "when[0].operator": "$vgte", "when[0].values": "4.2.0"}
    check(analyst, address, "stop", where, "serve_where.arm", "both")
    analyst.done(address, "stop", where | {"serve": "high", "serve_where.arm": "low", "confirm": "yes"})
    arms = [
        assign(sqlite_api, key, "c", ["u"], attributes={"app": v})["assignments"][0]["arm"]
        for v in ("4.10.0", "4.1.0")
    ]
    assert arms == ["low", "high"]
    assert "Where app is a version from 4.2.0, low" in analyst.page(address)
    analyst.done(address, "archive")
    assert key not in analyst.page("/experiments")
    assert key in analyst.page("/experiments?archived=yes")
    analyst.done(f"/experiments/{draft}", "delete", {"confirm": "yes"})
    analyst.page(f"/experiments/{draft}", 404)


def test_an_adaptive_study_pauses_and_resumes(analyst, sqlite_api):
    address = analyst.done("/new/study", "create", STUDY | {"key": unique(), "settle_seconds": "30"})
    rule = ok(sqlite_api.get(f"/v1{address}"))["rule"]
    analyst.done(
        address,
        "rule",
        {
            k: v
            for k, v in shown(analyst.page(address), "rule").items()
            if v != "yes" or k != "accept_size_change"
        },
    )
    assert ok(sqlite_api.get(f"/v1{address}"))["rule"] == rule | {"settle_seconds": 1800}
    analyst.done(address, "start")
    analyst.done(address, "pause")
    assert "It was paused by admin" in analyst.page(address)
    analyst.done(address, "resume")
    assert "Next: wait" in analyst.page(address)


def test_a_key_is_shown_once_works_and_is_revoked(analyst, sqlite_server, sqlite_api):
    name = unique()
    secret = re.search(
        r"<code>(mw_.*?)</code>", analyst.submit("/keys", "create", {"name": name, "role": "read"}).text
    )[1]
    assert secret not in analyst.page("/keys")
    keys = {row["name"]: row["id"] for row in analyst.table("/keys", "keys")}
    with Visitor(sqlite_server, secret) as reader:
        refused_beside(analyst.submit("/keys", "revoke", {"id": keys[name]}), "confirm")
        analyst.done("/keys", "revoke", {"id": keys[name], "confirm": "yes"})
        assert reader.get("/").status_code == 303
    own = make_key(sqlite_api, "admin")
    with Visitor(sqlite_server, own["key"]) as admin:
        assert "signed in with this key" in alerts(admin.submit("/keys", "revoke", {"id": own["id"]}).text)[0]


_TESTS = st.dictionaries(
    st.sampled_from([*experiment_fields.OPERATORS, "$eq"]),
    st.text("ab, 1", max_size=4)
    | st.integers(-5, 5)
    | st.lists(st.text("ab, 1", max_size=3) | st.booleans(), max_size=2),
    max_size=2,
)


@given(st.dictionaries(st.text("ab. ", max_size=3), _TESTS | st.text("ab"), min_size=1, max_size=3))
def test_any_audience_reads_back_from_its_form_unchanged(audience):
    assert experiment_fields.condition(Form.filled(experiment_fields.saved_condition(audience))) == audience


def test_an_arm_ships_only_to_the_audience_that_tested_it(analyst, sqlite_api):
    key = make_experiment(sqlite_api, audience={"device": "tv"})

    def served(**fields):
        analyst.done(f"/experiments/{key}", "stop", {"serve": "high", "confirm": "yes", **fields})
        replies = (assign(sqlite_api, key, "c", ["u"], attributes={"device": d}) for d in ("tv", "phone"))
        return [reply["assignments"][0]["arm"] for reply in replies]

    assert served() == ["high", "control"]
    assert served(beyond_audience="yes") == ["high", "high"]


def test_a_query_becomes_a_dataset_and_feeds_an_experiment(tmp_path):
    with duckdb.connect(tmp_path / "lake.duckdb") as lake:
        columns = "i // 4 AS s, ['control', 'low', 'high'][1 + i // 4 % 3] AS arm, i % 7 AS y"
        lake.sql(f"CREATE TABLE t AS SELECT {columns} FROM range(240) r(i)")
    env = {"MIXWELL_WAREHOUSES": json.dumps({"lake": f"duckdb:///{tmp_path / 'lake.duckdb'}"})}
    with (
        launch(tmp_path, env=env, args=["--workers", "1"]) as server,
        Visitor(server, server.admin_key) as analyst,
    ):
        query = {"warehouse": "lake", "query": "SELECT * FROM t", "cluster": "s", "name": "March"}
        check(analyst, "/new/query", "query", query | {"query": ""}, "query", "Write")
        job = analyst.done("/new/query", "query", query)
        dataset = eventually(lambda: analyst.get(job).headers.get("location"))
        assert "240 units in 60 clusters" in analyst.page(dataset)
        with server.client() as api:
            address = f"/experiments/{make_experiment(api)}"
        analyst.done(address, "source", {f"source.{k}": query[k] for k in ("warehouse", "query", "cluster")})
        analyst.wait_for(address, "60 clusters analysed")
