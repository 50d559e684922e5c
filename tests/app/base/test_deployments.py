"""The set-ups that people run: proxies, poolers, failovers, and databases that are not the usual ones."""

import os
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psycopg
import pytest
from sqlalchemy.exc import DBAPIError

from app.base.db.engine import Database
from app.base.db.migrate import migrate
from app.base.jobs.pool import Pool
from app.base.jobs.supervisor import scheduler_node, supervise
from app.base.jobs.tls import ensure_certificate
from app.base.keys import service as keys
from app.base.periodic import Periodic
from app.base.settings import Settings
from app.base.startup import open_storage
from app.cli.backups import restore_backup, write_backup
from benchmarks.postgres import free_port
from mixwell.errors import Invalid, Unavailable
from tests.support.api import assign, eventually, exported, make_experiment, ok, refused
from tests.support.command import running
from tests.support.servers import pgbouncer, without_pool


def run_sql(url, statement):
    with psycopg.connect(url, autocommit=True) as conn:
        cursor = conn.execute(statement)
        return cursor.fetchall() if cursor.description else None


def add_key(settings, name):
    with open_storage(settings) as db, db.write() as conn:
        keys.create(conn, keys.KeyRequest(role="read", name=name))


def key_names(settings):
    with open_storage(settings) as db, db.read() as conn:
        return conn.exec_driver_sql("SELECT name FROM api_keys").scalars().all()


@pytest.fixture
def client_programs(postgres, monkeypatch):
    monkeypatch.setenv("PATH", f"{postgres.programs}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture(scope="module")
def pooled(postgres, tmp_path_factory):
    """A server under a path prefix, that reaches PostgreSQL through PgBouncer; and both addresses."""
    folder, direct = tmp_path_factory.mktemp("pooled"), postgres.create_database()
    with (
        pgbouncer(postgres, folder) as through,
        without_pool(folder, through(direct), root_path="tools/mixwell/", log_timeout_seconds=60) as server,
    ):
        yield server, direct, through(direct)


def test_every_write_gets_through_pgbouncer_in_transaction_mode(pooled):
    def session(number):
        outcomes = [{"cluster_id": number, "unit_id": "v", "metrics": {"y": number}}]
        ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
        return assign(api, key, number, ["v"])["logged"]

    with pooled[0].client() as api, ThreadPoolExecutor(6) as threads:
        key = make_experiment(api)
        assert all(threads.map(session, range(100)))
        assert len(exported(api, key)) == len(exported(api, key, "outcomes")) == 100


def test_a_backup_does_not_go_through_a_pooler_that_shares_sessions(pooled, client_programs, tmp_path):
    with pytest.raises(Invalid, match="PostgreSQL's own address"):
        write_backup(Settings(data_dir=tmp_path, database_url=pooled[2]), tmp_path / "backup.tar")


@pytest.mark.parametrize("sent", ["", "/tools/mixwell"], ids=["stripped by the proxy", "passed on"])
def test_a_path_prefix_is_kept(pooled, sent):
    with pooled[0].client() as api:
        api.base_url = api.base_url.join(sent)
        assert assign(api, make_experiment(api), "s", ["v"])["logged"]
        assert api.get("/v1/designs/").headers["location"] == f"{pooled[0].url}/tools/mixwell/v1/designs"
        assert ok(api.get("/openapi.json"))["servers"] == [{"url": "/tools/mixwell"}]
        refused(api.get("/v1/nothing"), 404, "/tools/mixwell/docs")


def test_a_permanent_sql_error_is_a_problem_document_and_no_outage(pooled):
    server, direct, _ = pooled
    run_sql(direct, "ALTER TABLE designs RENAME TO gone")
    try:
        with server.client() as api:
            first, second = api.get("/v1/designs"), api.get("/v1/designs")
    finally:
        run_sql(direct, "ALTER TABLE gone RENAME TO designs")
    refused(first, 500, first.headers["x-request-id"])
    assert first.extensions["network_stream"] is second.extensions["network_stream"], "it was not reset"


def test_mistakes_in_sql_are_told_from_outages(db):
    too_long = "SELECT array_fill(0, ARRAY[2000000000])"  # psycopg's class for it is that of an outage
    with pytest.raises(DBAPIError), db.read() as conn:
        conn.exec_driver_sql("SELECT * FROM nothing" if db.is_sqlite else too_long)


def test_a_read_only_database_is_an_outage_that_ends_by_itself(postgres, tmp_path):
    def set_read_only(value):
        run_sql(postgres.url(), f"ALTER DATABASE {name} SET default_transaction_read_only = {value}")

    url = postgres.create_database()
    name = url.rpartition("/")[2]
    with without_pool(tmp_path, url) as server, server.client() as api:
        key = make_experiment(api)
        before = assign(api, key, "s", ["v"])
        set_read_only("on")
        ending = f"SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE datname = '{name}'"
        run_sql(postgres.url(), ending)
        refused(api.post("/v1/keys", json={"role": "read"}), 503, "read-only")
        assert assign(api, key, "s", ["v"]) == before | {"logged": False}
        ok(api.get("/v1/experiments"))
        set_read_only("off")  # for new connections alone, as when a name moves to the new primary
        eventually(lambda: api.post("/v1/keys", json={"role": "read"}).status_code == 201)
        eventually(lambda: assign(api, key, "later", ["v"])["logged"])


def test_a_latin1_database_is_refused_and_its_data_can_be_moved(postgres, client_programs, tmp_path):
    run_sql(postgres.url(), "CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    latin = Settings(data_dir=tmp_path, database_url=postgres.url("latin"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("app.base.db.migrate.require_utf8", lambda conn: None)  # as 0.1.0 did
        add_key(latin, "café")
    with pytest.raises(Invalid, match=r"LATIN1.*UTF8"):
        key_names(latin)
    write_backup(latin, tmp_path / "backup.tar")
    moved = Settings(data_dir=tmp_path, database_url=postgres.create_database())
    restore_backup(moved, tmp_path / "backup.tar")
    assert key_names(moved) == ["café"]


def test_an_old_sqlite_is_refused_with_the_cause(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(Invalid, match=r"needs 3\.35"):
        key_names(Settings(data_dir=tmp_path))


def test_of_several_hosts_the_one_that_answers_is_used(postgres, client_programs, tmp_path):
    with socket.socket() as down:
        down.bind(("127.0.0.1", 0))
        url = postgres.create_database().replace("@", f":s3cret@127.0.0.1:{down.getsockname()[1]},")
        settings = Settings(data_dir=tmp_path, database_url=url)
        add_key(settings, "here")
        assert key_names(settings) == ["here"]
        write_backup(settings, tmp_path / "backup.tar")
        with pytest.raises(Invalid, match=r"127\.0\.0\.1.*cannot be opened") as caught:
            key_names(Settings(data_dir=tmp_path, database_url=url + "_missing"))
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize("prepared", [True, False])
def test_a_backup_of_another_schema_restores_alone(postgres, client_programs, tmp_path, prepared):
    def in_schema(url):
        return Settings(data_dir=tmp_path, database_url=f"{url}?options=-c%20search_path%3Dtrials")

    old, new = postgres.create_database(), postgres.create_database()
    run_sql(old, "CREATE SCHEMA trials; CREATE TABLE public.of_another_program ()")
    add_key(in_schema(old), "kept")
    write_backup(in_schema(old), tmp_path / "backup.tar")
    if prepared:
        run_sql(new, "CREATE SCHEMA trials")
    with pytest.raises(Invalid, match="search_path%3Dtrials"):
        restore_backup(Settings(data_dir=tmp_path, database_url=new), tmp_path / "backup.tar")
    restore_backup(in_schema(new), tmp_path / "backup.tar")
    assert key_names(in_schema(new)) == ["kept"]
    assert run_sql(new, "SELECT to_regclass('public.of_another_program')") == [(None,)]


@pytest.mark.parametrize("name", ["what?a=b", "100%41 #1"])
def test_the_database_stays_in_a_data_folder_of_any_name(tmp_path, name):
    add_key(Settings(data_dir=tmp_path / name), "inside")
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert (tmp_path / name / "mixwell.db").is_file()


def test_a_database_that_the_first_release_put_outside_its_folder_is_still_used(tmp_path):
    with closing(Database(f"sqlite:///{tmp_path / 'what'}")) as db:
        migrate(db)
        with db.write() as conn:
            keys.create(conn, keys.KeyRequest(role="read", name="outside"))
    assert key_names(Settings(data_dir=tmp_path / "what?a=b")) == ["outside"]


def test_a_worker_that_the_scheduler_cannot_reach_is_not_counted(tmp_path, monkeypatch, capfd):
    def logged():
        output.append(capfd.readouterr().err)
        return f"cannot reach the worker at tls://127.0.0.2:{port}" in "".join(output)

    address, port, output = f"tls://127.0.0.1:{free_port()}", free_port(), []
    monkeypatch.setenv("MIXWELL_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("MIXWELL_SCHEDULER", address)
    monkeypatch.setattr("app.base.jobs.pool._START_SECONDS", 0.5)
    ensure_certificate(Settings().certificate)
    worker = ("worker", "--workers", 1, "--port", port, "--host", "127.0.0.1", "--advertise")
    with (
        socket.socket() as closed,
        supervise([scheduler_node(address)]),
        closing(Pool(Settings())) as pool,
        Periodic("pool", 0.1, pool.maintain),
    ):
        closed.bind(("127.0.0.2", port))  # it never listens, like a port behind a firewall
        with running(*worker, "127.0.0.2"):
            eventually(logged)
            assert pool.workers == 0
            with pytest.raises(Unavailable, match="reach their ports"):
                pool.call(os.getpid)
        with running(*worker, "127.0.0.1"):
            eventually(lambda: pool.workers == 1)
            assert pool.call(os.getpid) != os.getpid()
