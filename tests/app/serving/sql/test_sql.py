from hashlib import sha256
from types import SimpleNamespace

import duckdb
import psycopg
import pytest

from app.serving.sql.recipe import SqlQuery, write_query
from mixwell.method.design.recipe import draw
from tests.app.serving.sql.databases import open_warehouse
from tests.clients.stub import VECTORS
from tests.support.api import assign, make_design, make_experiment, make_key, ok, refused

PLAIN = {"audience": None, "rounds": (), "overrides": {}, "serve_where": ()}


@pytest.fixture(params=["duckdb", "postgresql"])
def warehouse(request):
    with open_warehouse(request.param, request) as opened:
        yield opened


def query_for(warehouse, **changes):
    return write_query(
        SimpleNamespace(**PLAIN | VECTORS["snapshot"] | changes), SqlQuery(dialect=warehouse.dialect)
    )


def fetch(api, key, **params):
    response = api.get(f"/v1/experiments/{key}/sql", params=params)
    assert response.status_code == 200, response.text
    return response.text


def test_passes_the_shared_vectors(warehouse):
    cases = {(case["cluster_id"], case["unit_id"]): case for case in VECTORS["cases"]}
    warehouse.load(cases)
    found = warehouse.assignments(query_for(warehouse))
    assert {ids: row[:3] for ids, row in found.items()} == {
        ids: (case["enrolled"], case["row"] if case["enrolled"] else None, case["arm"])
        for ids, case in cases.items()
    }


def test_draws_exactly_on_a_cut(warehouse):
    snapshot = VECTORS["snapshot"]
    cluster = sha256(f"{snapshot['salt']}:c".encode()).hexdigest()
    position, row, unit = draw(f"{snapshot['layer_salt']}:c"), int(cluster[:8], 16), draw(f"{cluster}:u")
    warehouse.load([("c", "u")])
    cuts = {"row_cuts": [row, row, row + 1, 2**32], "arm_cuts": [[unit, unit, 2**32]] * 4}
    on_the_start = query_for(warehouse, slices=[[position, position + 1]], **cuts)
    assert warehouse.assignments(on_the_start) == {("c", "u"): (True, 2, "high", 1 - unit / 2**32)}
    on_the_end = query_for(warehouse, slices=[[0, position]], **cuts)
    assert warehouse.assignments(on_the_end) == {("c", "u"): (False, None, "control", None)}


def test_a_null_id_keeps_its_row_and_gets_no_arm(warehouse):
    warehouse.load([(None, "u"), ("c", None), ("c", "u")])
    found = warehouse.assignments(query_for(warehouse, slices=[[0, 2**32]]))
    assert [found[ids][2:] for ids in ((None, "u"), ("c", None))] == [(None, None)] * 2


def test_ids_stored_as_floats_or_decimals_give_the_right_arms_or_an_error(warehouse):
    def arms_of(value, kind):
        warehouse.connection.execute("DROP TABLE IF EXISTS units")
        warehouse.connection.execute(
            f"CREATE TABLE units AS SELECT CAST({value} AS {kind}) AS cluster_id, "
            "n::float8 AS unit_id FROM generate_series(-9, 9) AS t(n)"
        )
        return warehouse.assignments(query_for(warehouse, slices=[[0, 2**32]]))

    for number, kind in [
        (42, "real"),
        (10**15 - 1, "float8"),
        (420, "numeric(9, 2)"),
        (10**30 + 1, "numeric(38, 0)"),
        ("NULL", "float8"),
    ]:
        assert arms_of(number, kind) == arms_of(number, "text")
    assert {cluster for cluster, _ in arms_of("'42.0'", "text")} == {"42.0"}
    for number, kind in [
        (2**24 + 1, "real"),
        (2**53 + 1, "float8"),
        (42.5, "float8"),
        (42.5, "numeric(9, 2)"),
        ("'NaN'", "float8"),
    ]:
        with pytest.raises((duckdb.Error, psycopg.Error), match="Store ids as text"):
            arms_of(number, kind)


def test_the_query_says_what_it_leaves_out(warehouse):
    assert "leaves out the audience" in query_for(warehouse, audience={"a": 1})
    assert "leaves out serve_where" in query_for(warehouse, status="stopped", serve_where=[{"when": {}}])


def test_names_stay_text_and_integers_mean_their_digits(warehouse, sqlite_api):
    arms = ["it's", "back\\", "'); drop table x; --", "{cuts} %s $1 :name\n東京"]
    key = make_experiment(sqlite_api, make_design(sqlite_api, arms=arms, rho_t=0)["id"])
    warehouse.connection.execute(
        'CREATE SCHEMA logs; CREATE TABLE logs."Plays ""2026""" AS '
        'SELECT 9007199254740993 AS "a""; drop table x", n AS "select" FROM generate_series(0, 199) AS t(n)'
    )
    names = {"table": 'logs.Plays "2026"', "cluster": 'a"; drop table x', "unit": "select"}
    found = warehouse.assignments(fetch(sqlite_api, key, dialect=warehouse.dialect, **names))
    expected = assign(sqlite_api, key, 2**53 + 1, list(range(200)))["assignments"]
    assert {unit: row[2] for (_, unit), row in found.items()} == {
        row["unit_id"]: row["arm"] for row in expected
    }
    assert {row[2] for row in found.values()} == set(arms)


def test_an_old_revision_can_be_audited_after_shipping(warehouse, sqlite_api):
    key = make_experiment(sqlite_api)
    served = assign(sqlite_api, key, "c", [str(unit) for unit in range(50)])
    ok(sqlite_api.post(f"/v1/experiments/{key}/stop", json={"serve": "low"}))
    warehouse.load([("c", str(unit)) for unit in range(50)])
    now = warehouse.assignments(fetch(sqlite_api, key, dialect=warehouse.dialect))
    assert set(now.values()) == {(False, None, "low", None)}
    query = fetch(sqlite_api, key, dialect=warehouse.dialect, revision=served["revision"])
    warehouse.connection.execute(f"CREATE VIEW recipe AS {query}")
    then = warehouse.assignments("SELECT * FROM recipe")
    for row in served["assignments"]:
        assert then["c", row["unit_id"]][2:] == (row["arm"], row["probability"])


def test_refusals(api, server):
    url = f"/v1/experiments/{make_experiment(api)}/sql"
    refused(api.get("/v1/experiments/none/sql"), 404)
    refused(api.get(url, params={"revision": 99}), 404, "revision 99")
    refused(api.get(url, params={"dialect": "oracle"}), 422, "duckdb")
    refused(api.get(url, params={"table": "a..b"}), 422, "table")
    with server.client(make_key(api, "read")["key"]) as reader:
        refused(reader.get(url), 403)
