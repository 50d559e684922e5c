"""The server, both clients and both SQL dialects give every unit the same arm and probability."""

import random

import pytest

from mixwell.method.design.recipe import Recipe
from mixwell_client import Client
from tests.app.serving.sql.databases import open_warehouse
from tests.clients.node import run_script
from tests.clients.stub import VECTORS
from tests.support.api import make_design, make_experiment, ok, unique

CLUSTERS, UNITS = 20_000, 5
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


@pytest.fixture(scope="module")
def served(shared_servers, request):
    """An experiment with enrolment in two slices, and the server's answer for 100,000 pairs of ids."""
    server, rng = shared_servers("sqlite", request), random.Random(1)
    units = random_ids(rng, 10_000)
    clusters = [(cluster, rng.sample(units, UNITS)) for cluster in random_ids(rng, CLUSTERS)]
    with server.client() as api:
        design = make_design(api, arms=list("abcde"), weights=[5, 1, 2, 1, 1], rho_t=[0, 0.4, 0.999, 1])["id"]
        layer = unique()
        key = make_experiment(api, design, layer=layer, traffic=0.4)
        make_experiment(api, design, layer=layer, traffic=0.1)
        ok(api.patch(f"/v1/experiments/{key}", json={"traffic": 0.8}))
        assert len(ok(api.get(f"/v1/experiments/{key}/snapshot"))["slices"]) == 2
        expected = {}
        for start in range(0, CLUSTERS, 2000):
            batch = [{"cluster_id": name, "unit_ids": ids} for name, ids in clusters[start : start + 2000]]
            reply = ok(api.post(f"/v1/experiments/{key}/assign-many", json={"clusters": batch, "log": False}))
            for cluster in reply["clusters"]:
                for unit in cluster["assignments"]:
                    ids = cluster["cluster_id"], unit["unit_id"]
                    expected[ids] = cluster["enrolled"], unit["arm"], unit["probability"]
    assert len(expected) == 100_000
    return server, key, clusters, expected


def test_the_servers_recipe_passes_the_shared_vectors():
    snapshot = VECTORS["snapshot"]
    recipe = Recipe(**{name: snapshot[name] for name in Recipe.__dataclass_fields__})
    for case in VECTORS["cases"]:
        assert recipe.enrols(case["cluster_id"]) == case["enrolled"]
        if case["enrolled"]:
            row, (arm,) = recipe.assign(case["cluster_id"], [case["unit_id"]])
            assert (row, snapshot["arms"][arm]) == (case["row"], case["arm"])


def test_the_python_client_agrees(served):
    server, key, clusters, expected = served
    with Client(server.url, server.admin_key, key, wait=60) as client:
        given = [got for cluster, units in clusters for got in client.assign(cluster, units, log=False)]
    assert [(got.enrolled, got.arm, got.probability) for got in given] == list(expected.values())


def test_the_javascript_client_agrees(served):
    server, key, clusters, expected = served
    script = """
        const client = new Client(data.options);
        await client.ready(60000);
        const given = data.clusters.flatMap((ids) => client.assign(...ids, { log: false }));
        console.log(JSON.stringify(given.map((got) => [got.enrolled, got.arm, got.probability])));
    """
    options = {"url": server.url, "apiKey": server.admin_key, "experiment": key}
    given = run_script(script, {"options": options, "clusters": clusters})
    assert list(map(tuple, given)) == list(expected.values())


@pytest.mark.parametrize("dialect", ["duckdb", "postgresql"])
def test_sql_agrees(served, dialect, request):
    server, key, _, expected = served
    with server.client() as api, open_warehouse(dialect, request) as warehouse:
        warehouse.load(expected)
        found = warehouse.assignments(api.get(f"/v1/experiments/{key}/sql", params={"dialect": dialect}).text)
    assert {ids: (enrolled, *rest) for ids, (enrolled, _, *rest) in found.items()} == expected
