"""Real databases of each dialect, with tables made from data frames."""

import secrets
from contextlib import closing, contextmanager
from dataclasses import dataclass

import duckdb
import pandas as pd
import sqlalchemy as sa

from benchmarks.mariadb import find_server, private_mariadb
from tests.support.needs import missing

DIALECTS = [
    "duckdb",
    "postgresql",
    "mariadb",
    "clickhouse",
    "sqlite",
]  # the last stands for any SQLAlchemy dialect


@dataclass(frozen=True)
class Warehouse:
    dialect: str
    url: str

    def load(self, frame):
        """Returns the new table's name."""
        name = f"units_{secrets.token_hex(4)}"
        if self.dialect == "duckdb":
            with duckdb.connect(sa.make_url(self.url).database) as db:
                db.from_df(frame).create(name)
            return name
        with self.connect() as conn:
            if self.dialect == "clickhouse":
                _load_clickhouse(conn.connection.driver_connection.client, name, frame)
            else:
                doubles = dict.fromkeys(frame.select_dtypes(float), sa.Double)
                frame.to_sql(name, conn, index=False, dtype=doubles)
        return name

    @contextmanager
    def connect(self):
        with sa.create_engine(self.url, poolclass=sa.NullPool).begin() as conn:
            yield conn

    def run(self, sql):
        if self.dialect == "duckdb":
            with duckdb.connect(sa.make_url(self.url).database) as db:
                return db.execute(sql).fetchall()
        with self.connect() as conn:
            result = conn.exec_driver_sql(sql)
            return result.all() if result.returns_rows else None


def _load_clickhouse(client, name, frame):
    kinds = {"f": "Float64", "i": "Int64", "b": "Bool", "M": "DateTime"}
    columns = ", ".join(f"`{c}` Nullable({kinds.get(frame[c].dtype.kind, 'String')})" for c in frame)
    client.command(f"CREATE TABLE {name} ({columns}) ENGINE = Memory")
    client.insert(name, [[None if pd.isna(v) else v for v in row] for row in frame.to_numpy(object)])


@contextmanager
def start(dialect, folder, request):
    if dialect == "postgresql":
        yield Warehouse(dialect, request.getfixturevalue("postgres").create_database())
    elif dialect == "mariadb":
        with private_mariadb(find_server() or missing("MariaDB's server is not installed")) as url:
            yield Warehouse(dialect, url)
    elif dialect == "clickhouse":  # its makers' engine in this process, which lives while a client is open
        import clickhouse_connect

        with closing(clickhouse_connect.get_client(interface="chdb", path=str(folder))):
            yield Warehouse(dialect, f"clickhousedb://?interface=chdb&path={folder}")
    else:
        yield Warehouse(dialect, f"{dialect}:///{folder / 'warehouse.db'}")
