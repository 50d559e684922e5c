"""Fixtures that run a test once on SQLite and once on PostgreSQL."""

import gc
import os
import shutil
from contextlib import ExitStack, closing
from functools import cache

import pytest
from hypothesis import settings

from app.base.db.engine import Database
from app.base.db.migrate import migrate
from app.base.jobs.supervisor import _ONE_THREAD
from app.cli.launch import launch
from benchmarks.postgres import find_programs, private_postgres

pytest.register_assert_rewrite("tests.support")

from tests.support.forked import ForkedCommand  # noqa: E402
from tests.support.needs import missing  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

for name in [
    name for name in os.environ if name.startswith("MIXWELL_") and not name.startswith("MIXWELL_TEST_")
]:
    del os.environ[name]  # a developer's own settings must not reach the tests
for name in [name for name in os.environ if name.lower() in ("http_proxy", "https_proxy", "no_proxy")]:
    del os.environ[name]  # the tests call only loopback
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process that a test starts compiles every module
os.environ.update(_ONE_THREAD)  # for the processes that pytest starts, which fill the cores as it is


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk every imported module


@pytest.fixture(scope="session", autouse=True)
def _fork_servers():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("app.cli.launch.start_command", ForkedCommand)
        yield


@pytest.fixture(scope="session")
def postgres_programs():
    return find_programs() or missing("PostgreSQL's programs (initdb) are not installed")


@pytest.fixture(scope="session")
def postgres(postgres_programs):
    with private_postgres(postgres_programs) as cluster:
        yield cluster


@pytest.fixture(params=["sqlite", "postgresql"])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def migrated(tmp_path_factory):
    """Gives each backend's migrated database to copy: a file's path, or a database's name."""

    @cache
    def get(postgres=None):
        file = tmp_path_factory.mktemp("migrated") / "template.db"
        with closing(Database(postgres.create_database() if postgres else f"sqlite:///{file}")) as database:
            migrate(database)
        return database.engine.url.database

    return get


@pytest.fixture
def database_url(backend, migrated, request, tmp_path):
    """An empty database, unless the test also asks for `db`."""
    wants_tables = "db" in request.fixturenames
    if backend == "postgresql":
        postgres = request.getfixturevalue("postgres")
        return postgres.create_database(migrated(postgres) if wants_tables else "template1")
    if wants_tables:
        shutil.copy(migrated(), tmp_path / "test.db")
    return f"sqlite:///{tmp_path / 'test.db'}"


@pytest.fixture
def db(database_url):
    """A migrated database of this test's own."""
    with closing(Database(database_url)) as database:
        yield database


@pytest.fixture(scope="module")
def shared_servers(tmp_path_factory):
    """Gives each backend's real `mixwell serve`, with two workers, started when it is first asked for."""
    servers = {}

    def get(backend, request):
        if backend not in servers:
            env = {"MIXWELL_WEBHOOK_NETWORKS": "127.0.0.0/8", "MIXWELL_RESULTS_REFRESH_SECONDS": "0"}
            env["MIXWELL_ROUND_NOTICE_SECONDS"] = "0"
            if backend == "postgresql":
                env["MIXWELL_DATABASE_URL"] = request.getfixturevalue("postgres").create_database()
            started = launch(tmp_path_factory.mktemp(backend), env=env, args=["--workers", "2"])
            servers[backend] = stack.enter_context(started)
        return servers[backend]

    with ExitStack() as stack:
        yield get


@pytest.fixture
def server(backend, shared_servers, request):
    return shared_servers(backend, request)


@pytest.fixture
def api(server):
    """An admin's client of a server that the file's other tests share."""
    with server.client() as client:
        yield client


@pytest.fixture
def sqlite_server(shared_servers, request):
    """For slow tests that the database has no part in."""
    return shared_servers("sqlite", request)


@pytest.fixture
def sqlite_api(sqlite_server):
    with sqlite_server.client() as client:
        yield client
