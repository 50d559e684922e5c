"""The server, OFREP, both clients and both SQL dialects give every unit the same arm, for the same reason."""

import asyncio
import random
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from app.base.db.engine import Database
from app.base.settings import Settings
from app.experiments import rounds
from app.experiments.snapshots import Snapshots
from app.serving.assignment.service import Assigner
from app.serving.ofrep import service as ofrep
from mixwell.method.design.recipe import Recipe
from mixwell_client import Client
from tests.app.serving.sql.databases import open_warehouse
from tests.clients.node import run_script
from tests.clients.stub import VECTORS
from tests.support.api import make_design, make_experiment, ok, unique

CLUSTERS = 100_000
AUDIENCE = {"device": {"$in": ["tv", "console"]}, "app.version": {"$vgte": "4.2.0"}, "age": {"$gte": 1}}
ROUND_1 = datetime(2026, 1, 1, tzinfo=UTC)
ROUNDS = {
    ROUND_1: [2**30, 2**30, 2**31, 2**32, 2**32],
    ROUND_1 + timedelta(milliseconds=2): [1, 2**31, 2**31, 2**31, 2**32],
}
AWKWARD = [
    *":'\"\\%_ \t\r\n\x01\x7f",
    "\u00e9",
    "e\u0301",
    "\ufeff",
    "\u2028",
    "\uffff",
    "\U0010ffff",
    "İ",
    "ß",
]
RANGES = [(0x30, 0x3A), (0x20, 0x7F), (0x80, 0x800), (0x800, 0xD800), (0xE000, 0x10000), (0x10000, 0x110000)]


def random_ids(rng, count):
    ids = {}
    while len(ids) < count:
        low, high = rng.choice(RANGES)
        length = rng.choice((1, 3, 8, 14, 64))  # 64 characters of four bytes are the longest id
        letters = (
            rng.choice(AWKWARD) if rng.random() < 0.1 else chr(rng.randrange(low, high))
            for _ in range(length)
        )
        ids["".join(letters)] = None
    return list(ids)


def random_clusters(rng):
    """Most begin in round 0, and the rest within milliseconds of a round's start."""
    units = random_ids(rng, 2_000)
    starts = [(ROUND_1 + timedelta(microseconds=500 * step)).isoformat() for step in range(-14, 7)]
    return [
        {
            "cluster_id": cluster,
            "unit_ids": [rng.choice(units)],
            "started_at": rng.choice(starts),
            "segments": {"device": rng.choice(["tv", "console"] * 5 + ["phone"])},
            "attributes": {"app": {"version": f"4.{rng.randrange(20)}.0"}, "age": rng.randrange(40) / 2},
        }
        for cluster in [*random_ids(rng, 10_000), *(f"session-{n}" for n in range(10_000, CLUSTERS))]
    ]


@pytest.fixture(scope="module")
def served(shared_servers, request):
    """An experiment with two slices, an audience, overrides and rounds, and the server's answers."""
    server, clusters = shared_servers("sqlite", request), random_clusters(random.Random(1))
    with server.client() as api, closing(Database(Settings(data_dir=server.data_dir).database)) as db:
        design = make_design(api, arms=list("abcde"), weights=[5, 1, 2, 1, 1], rho_t=[0, 0.4, 0.999, 1])["id"]
        layer = unique()
        key = make_experiment(api, design, layer=layer, traffic=0.4, audience=AUDIENCE)
        make_experiment(api, design, layer=layer, traffic=0.1)
        with db.write() as conn:
            for starts_at, cuts in ROUNDS.items():
                rounds.add(conn, key, cuts, starts_at)
        overrides = {cluster["cluster_id"]: "d" for cluster in clusters[:20_000:100]}
        ok(api.put(f"/v1/experiments/{key}/overrides", json={"clusters": overrides}))
        ok(api.patch(f"/v1/experiments/{key}", json={"traffic": 0.8}))
        assert len(ok(api.get(f"/v1/experiments/{key}/snapshot"))["slices"]) == 2
        expected = []
        for start in range(0, CLUSTERS, 10_000):
            body = {"clusters": clusters[start : start + 10_000], "log": False}
            for cluster in ok(api.post(f"/v1/experiments/{key}/assign-many", json=body))["clusters"]:
                (unit,) = cluster["assignments"]
                expected.append((cluster["reason"], unit["arm"], unit["probability"]))
        snapshots = Snapshots(db)
    reasons = Counter(reason for reason, _, _ in expected)
    assert (reasons.total(), len(reasons), reasons["override"]) == (CLUSTERS, 4, 200)
    assert reasons["assigned"] > CLUSTERS / 2
    return SimpleNamespace(server=server, key=key, clusters=clusters, expected=expected, snapshots=snapshots)


def test_the_servers_recipe_passes_the_shared_vectors():
    snapshot = VECTORS["snapshot"]
    recipe = Recipe(**{name: snapshot[name] for name in Recipe.__dataclass_fields__})
    for case in VECTORS["cases"]:
        assert recipe.enrols(case["cluster_id"]) == case["enrolled"]
        if case["enrolled"]:
            row, (arm,) = recipe.assign(case["cluster_id"], [case["unit_id"]])
            assert (row, snapshot["arms"][arm]) == (case["row"], case["arm"])


def test_the_python_client_agrees(served):
    with Client(served.server.url, served.server.admin_key, served.key, wait=60) as client:
        given = [client.assign(**cluster, log=False)[0] for cluster in served.clusters]
    assert [(got.reason, got.arm, got.probability) for got in given] == served.expected


def test_the_javascript_client_agrees(served):
    script = """
        const client = new Client(data.options);
        await client.ready(60000);
        const given = data.clusters.flatMap(({ cluster_id, unit_ids, started_at, ...options }) =>
          client.assign(cluster_id, unit_ids, { ...options, startedAt: started_at, log: false }));
        console.log(JSON.stringify(given.map((got) => [got.reason, got.arm, got.probability])));
    """
    options = {"url": served.server.url, "apiKey": served.server.admin_key, "experiment": served.key}
    given = run_script(script, {"options": options, "clusters": served.clusters})
    assert list(map(tuple, given)) == served.expected


def test_ofrep_agrees(served):
    """One request a cluster would take minutes, so this calls what the route calls."""
    assigner = Assigner(served.snapshots, None, Settings())

    async def evaluate(cluster):
        ids = {"targetingKey": cluster["cluster_id"], "unit_id": cluster["unit_ids"][0], "log": False}
        facts = {name: cluster[name] for name in ("segments", "started_at")} | cluster["attributes"]
        flag = await ofrep.evaluate(assigner, served.key, ofrep.EvaluationContext(**ids, **facts))
        return flag.metadata["reason"], flag.value, flag.metadata.get("probability")

    async def evaluate_each():
        return [await evaluate(cluster) for cluster in served.clusters]

    assert asyncio.run(evaluate_each()) == served.expected


@pytest.mark.parametrize("dialect", ["duckdb", "postgresql"])
def test_sql_agrees_within_the_audience(served, dialect, request):
    expected = {
        (cluster["cluster_id"], cluster["unit_ids"][0], cluster["started_at"]): (reason == "assigned", *rest)
        for cluster, (reason, *rest) in zip(served.clusters, served.expected, strict=True)
        if reason != "outside_audience"
    }
    with served.server.client() as api, open_warehouse(dialect, request) as warehouse:
        warehouse.load(expected)
        query = api.get(f"/v1/experiments/{served.key}/sql", params={"dialect": dialect}).text
        found = warehouse.assignments(query)
    assert {ids: (row[0], *row[2:4]) for ids, row in found.items()} == {
        ids[:2]: row for ids, row in expected.items()
    }
    assert {row[4] for row in found.values()} == {None, 0, 1, 2}
