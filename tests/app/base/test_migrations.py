from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.base.db.columns import metadata
from app.base.db.engine import Database
from app.base.db.migrate import migrate
from app.main import create_api
from mixwell.errors import Conflict
from tests.support.command import mixwell


def test_the_migrations_make_the_tables_that_the_code_declares(db):
    create_api()  # imports every feature's tables
    with db.read() as conn:
        assert compare_metadata(MigrationContext.configure(conn), metadata) == []


def test_hosts_that_start_together_migrate_once(database_url, tmp_path):
    env = {"MIXWELL_DATABASE_URL": database_url, "MIXWELL_DATA_DIR": tmp_path}
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: mixwell("keys", "create", "--role", "read", env=env), range(3)))
    with closing(Database(database_url)) as db, db.read() as conn:
        assert conn.exec_driver_sql("SELECT count(*) FROM api_keys").scalar() == 3


def test_a_database_from_a_newer_release_is_left_alone(db):
    with db.write() as conn:
        conn.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(Conflict, match="newer release"):
        migrate(db)
