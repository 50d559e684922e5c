"""Runs a generated query on a table of ids, in a real database of its dialect."""

from contextlib import contextmanager

import duckdb
import psycopg
import pyarrow as pa


class Warehouse:
    def __init__(self, dialect, connection):
        self.dialect, self.connection = dialect, connection

    def load(self, rows):
        """Make the table `units`, from pairs of ids, which the time of the cluster's start may follow."""
        rows = [(*row, None)[:3] for row in rows]
        self.connection.execute("CREATE TABLE units (cluster_id text, unit_id text, started_at timestamptz)")
        if self.dialect == "duckdb":
            self.connection.from_arrow(
                pa.table(list(zip(*rows, strict=True)), names=list("abc"))
            ).insert_into("units")
            return
        with self.connection.cursor().copy("COPY units FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)

    def assignments(self, query):
        """(enrolled, library_row, arm, probability) by (cluster_id, unit_id)."""
        rows = self.connection.execute(query).fetchall()
        found = {row[:2]: row[2:] for row in rows}
        assert len(found) == len(rows)
        return found


@contextmanager
def open_warehouse(dialect, request):
    if dialect == "duckdb":
        connection = duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1})
    else:
        connection = psycopg.connect(request.getfixturevalue("postgres").create_database(), autocommit=True)
    with connection:
        yield Warehouse(dialect, connection)
