"""`mixwell.Query` on real databases: the sums must be those of the same rows in memory, and R's."""

import json
import socket
import threading
import traceback

import numpy as np
import pandas as pd
import pytest

import mixwell
from benchmarks.postgres import free_port
from mixwell.data.files.options import FileLimits
from mixwell.data.options import DatasetOptions
from mixwell.data.warehouse import connection
from mixwell.data.warehouse.query import Query, WarehouseFailed
from mixwell.data.warehouse.summing import reduce_query
from mixwell.errors import Invalid, MixwellError, TooLarge
from tests.app.analysis.analyses.test_real import FILES, assert_matches, expected
from tests.support import warehouses
from tests.support.api import eventually
from tests.support.real import real

ODD = 'it\'s "50%s" \\:x; --'
DEFINITIONS = [
    "y",
    "done",
    {"name": "ratio", "of": "y", "over": "hours", "covariates": ["past"]},
    {"name": "capped", "of": "hours", "missing": "zero", "cap": {"quantile": 0.9}},
    {"name": "adjusted", "of": "y", "covariates": ["past", "device", "block"], "as_text": ["block"]},
    {"name": "units", "per": "cluster"},
    {"name": "slow", "of": "hours", "quantile": 0.8},
]
SLOW = {
    "duckdb": "SELECT sum(hash(range)) AS y FROM range(1000000000000)",
    "postgresql": "SELECT pg_sleep(100) AS y",
    "mariadb": "SELECT sleep(100) AS y",
    "clickhouse": "SELECT sleep(1) AS y FROM numbers(100) SETTINGS max_block_size = 1",
    "sqlite": "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) AS y FROM n",
}


@pytest.fixture(scope="module", params=warehouses.DIALECTS)
def warehouse(request, tmp_path_factory):
    with warehouses.start(request.param, tmp_path_factory.mktemp(request.param), request) as started:
        yield started


def simulated(size=1_500):
    """Ids and names differ only in case, accents or a last space. The first 1,100 rows have no `hours`."""
    rng = np.random.default_rng(5)
    cluster = rng.integers(120, size=size)
    arm = np.where(rng.random(size) < 0.2 + 0.6 * (cluster % 2), ODD, "control")
    y = rng.integers(20, size=size) + cluster % 5 + 2.0 * (arm == ODD)
    return pd.DataFrame(
        {
            "cluster_id": [f"{('e', 'E', 'é')[c % 3]}{c // 6}{' ' * (c // 3 % 2)}" for c in cluster],
            "arm": arm,
            "y": np.where(rng.random(size) < 0.1, np.nan, y),
            "hours": np.where(np.arange(size) < 1_100, np.nan, rng.gamma(2, size=size)),
            "done": rng.random(size) < 0.4,
            "past": np.where(rng.random(size) < 0.1, np.nan, y + rng.normal(size=size)),
            "device": np.array(["tv", "TV", ODD, None])[cluster // 7 % 4],
            "block": cluster // 11 % 3,
        }
    )


@pytest.fixture(scope="module")
def units(warehouse):
    return warehouse.load(simulated())


def figures(result, *columns):
    table = result.to_pandas().set_index(["metric", "arm", "estimator"]).sort_index()
    return table[list(columns or ("estimate", "se"))].astype(float)


def assert_same(found, wanted, rtol=1e-9):
    pd.testing.assert_frame_equal(found, wanted, rtol=rtol, atol=0)


@pytest.fixture(scope="module")
def in_memory():
    return figures(mixwell.analyze(simulated(), metrics=DEFINITIONS, labels="exact"))


def test_every_kind_of_metric_is_summed_as_it_is_in_memory(warehouse, units, in_memory):
    result = mixwell.analyze(Query(warehouse.url, f"SELECT * FROM {units}; -- all"), metrics=DEFINITIONS)
    assert result.to_dict()["clusters"] == 120
    assert_same(figures(result), in_memory)


def test_outcomes_with_1e9_added_keep_their_errors(warehouse, units, in_memory):
    sql = f"SELECT cluster_id, arm, y + 1e9 AS y FROM {units}"
    assert_same(figures(mixwell.analyze(Query(warehouse.url, sql))), in_memory.loc[["y"]])


def test_the_real_experiments_agree_with_r(warehouse):
    defined = json.loads(real("expected_metrics.json").read_text())
    files = {*FILES, *(case["file"] for case in defined)}
    queries = {
        f: Query(warehouse.url, f"SELECT * FROM {warehouse.load(pd.read_csv(real(f)))}") for f in files
    }

    def analyze(case, **options):
        roles = {name: case[name] for name in ("cluster", "control")}
        return mixwell.analyze(queries[case["file"]], metrics=[case["metric"]], **roles, **options)

    for case in map(expected, FILES):
        assert_matches(case, lambda variance, case=case: analyze(case, variance=variance).to_dict())
    for case in defined:
        found = figures(analyze(case), "estimate", "se", "df").loc["m", case["arm"], "dm"].to_dict()
        assert found == pytest.approx({name: case[name] for name in found}, rel=1e-8, abs=0)


def test_names_are_quoted_and_columns_get_their_parts(warehouse, units, tmp_path):
    name = {"mariadb": f"`{ODD}`", "clickhouse": "`" + ODD.replace("\\", "\\\\") + "`"}
    odd = ODD.replace(";", "") if warehouse.dialect == "sqlite" else ODD
    quoted = name.get(warehouse.dialect, '"' + odd.replace('"', '""') + '"')
    columns = f"cluster_id AS session_id, arm, device, y AS {quoted}, block AS user_id, 1767225600 AS ts"
    sql = f"SELECT {columns} FROM {units}"
    reduced = reduce_query(Query(warehouse.url, sql), DatasetOptions(), tmp_path)
    assert (reduced.table.arms, reduced.table.metrics) == (("control", ODD), (odd,))
    assert reduced.table.segments["device"] == ("TV", ODD, "tv")
    assert {"device", "user_id", "ts"} == set(reduced.unusable)


def test_a_query_cannot_write(warehouse, units):
    attempts = [
        f"DELETE FROM {units}",
        f"SELECT 1) a; COMMIT; DELETE FROM {units}; COMMIT; SELECT * FROM (SELECT 1",
    ]
    if warehouse.dialect in ("postgresql", "mariadb", "duckdb"):
        warehouse.run("CREATE SEQUENCE ticket")
        ticket = "nextval(ticket)" if warehouse.dialect == "mariadb" else "nextval('ticket')"
        attempts.append(f"SELECT cluster_id, arm, {ticket} AS y FROM {units}")
    for sql in attempts:
        with pytest.raises((WarehouseFailed, Invalid), match=r"could not run|one SELECT"):
            mixwell.analyze(Query(warehouse.url, sql))
    assert warehouse.run(f"SELECT count(*) FROM {units}")[0][0] == 1_500


def test_a_bad_query_gets_a_clear_error(warehouse, units):
    for sql, words in {
        "SELECT y FROM nowhere": "could not run the query: ‹.*nowhere",
        f"SELECT cluster_id, arm, 1 AS assigned, y AS y_m2 FROM {units}": "gives sums",
        f"SELECT * FROM {units} WHERE 1 = 0": "no rows",
        f"SELECT device AS cluster_id, arm, y FROM {units}": "ids in column 'cluster_id' are NULL",
        f"SELECT past AS cluster_id, arm, y FROM {units} WHERE past > 0": "lost digits",
        f"SELECT cluster_id, device AS arm, y FROM {units}": "nothing in column 'arm'",
        f"SELECT cluster_id, device AS arm, y FROM {units} WHERE device IS NOT NULL": "only in case",
        f"SELECT cluster_id, arm, device AS y FROM {units}": "'y' holds no numbers",
        f"SELECT cluster_id, arm, y * 1e120 AS y FROM {units}": "past the limit",
    }.items():
        with pytest.raises(MixwellError, match=words):
            mixwell.analyze(Query(warehouse.url, sql), metrics=["y"])
    with pytest.raises(Invalid, match="Leave out missing"):
        mixwell.analyze(Query(warehouse.url, f"SELECT * FROM {units}"), missing=["-999"])
    with pytest.raises(TooLarge, match="limit of 100 rows"):
        mixwell.analyze(Query(warehouse.url, f"SELECT * FROM {units}", max_rows=100))


def test_a_slow_query_is_stopped_at_its_deadline_or_when_cancelled(warehouse, units, tmp_path):
    with pytest.raises(WarehouseFailed, match=r"limit of 0\.3 seconds"):
        reduce_query(Query(warehouse.url, SLOW[warehouse.dialect], 0.3), DatasetOptions(), tmp_path)
    with pytest.raises(WarehouseFailed, match="cancelled"):
        reduce_query(
            Query(warehouse.url, SLOW[warehouse.dialect]), DatasetOptions(), tmp_path, cancelled=lambda: True
        )
    eventually(lambda: "warehouse" not in {thread.name for thread in threading.enumerate()})


@pytest.fixture(scope="module")
def duck(tmp_path_factory):
    started = warehouses.Warehouse("duckdb", f"duckdb:///{tmp_path_factory.mktemp('duck') / 'a.db'}")
    return started, started.load(simulated())


def test_cells_too_many_for_memory_give_the_same_figures(duck, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_ROWS_PER_BATCH", 10)
    monkeypatch.setattr("mixwell.data.warehouse.summing._SHARE_OF_MEMORY", 2**18)
    query = Query(duck[0].url, f"SELECT * FROM {duck[1]}")
    assert len(reduce_query(query, DatasetOptions(), tmp_path, FileLimits()).table.parts) > 2
    options = {"metrics": DEFINITIONS[:3], "cluster": ["cluster_id", "block"], "labels": "exact"}
    assert_same(figures(mixwell.analyze(query, **options)), figures(mixwell.analyze(simulated(), **options)))


def test_a_word_far_down_a_sqlite_column_is_not_zero(tmp_path):
    sqlite = warehouses.Warehouse("sqlite", f"sqlite:///{tmp_path / 'a.db'}")
    sqlite.run(f"UPDATE {(units := sqlite.load(simulated()))} SET y = 'NA' WHERE rowid = 1400")
    with pytest.raises(Invalid, match="no finite number"):
        mixwell.analyze(Query(sqlite.url, f"SELECT * FROM {units}"))


def test_duckdb_reads_no_other_file_unless_its_url_allows_it(duck, tmp_path):
    simulated().to_parquet(tmp_path / "units.parquet")
    columns = "cluster_id, arm, coalesce(y, 'nan') AS y, to_seconds(y) AS watch"
    sql = f"SELECT {columns} FROM '{tmp_path}/units.parquet'"
    with pytest.raises(WarehouseFailed, match="disabled by configuration"):
        mixwell.analyze(Query(duck[0].url, sql))
    found = figures(mixwell.analyze(Query(f"{duck[0].url}?enable_external_access=true", sql)))
    assert_same(found.loc["watch"], found.loc["y"])


@pytest.mark.parametrize("scheme", ["postgresql", "mysql", "clickhousedb", "nonesuch"])
def test_a_warehouse_that_is_down_is_reported_without_its_address(scheme, caplog):
    port, password = free_port(), "hunter" + "2"
    query = Query(f"{scheme}://ann:{password}@127.0.0.1:{port}/db", "SELECT 1")
    with pytest.raises(WarehouseFailed, match=r"connection was refused|driver for nonesuch") as raised:
        mixwell.analyze(query)
    said = "".join(traceback.format_exception(raised.value)) + repr(query)
    assert [secret for secret in (password, "127.0.0.1", str(port)) if secret in said] == []
    assert password not in caplog.text


def test_a_warehouse_that_never_answers_meets_the_deadline():
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(WarehouseFailed, match="limit of"):
        mixwell.analyze(Query(f"mysql://ann@127.0.0.1:{silent.getsockname()[1]}/db", "SELECT 1", seconds=0.2))
