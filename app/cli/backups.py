"""Backups: one tar file with a manifest, the database, and the data folder's files that cannot be rebuilt.

The database is copied first. Files are written before the row that names them, so every row finds its files.
"""

import io
import json
import os
import shutil
import sqlite3
import subprocess
import tarfile
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from sqlalchemy import delete, func, inspect, select
from sqlalchemy.exc import DBAPIError
from sqlalchemy.schema import CreateSchema

from app.base.db.drivers import require_utf8
from app.base.db.engine import Database
from app.base.db.migrate import migrate
from app.base.jobs.tables import chunks
from app.base.periodic import leases
from app.base.settings import Settings
from app.base.startup import cannot_open, prepare_folder
from mixwell import __version__
from mixwell.errors import Conflict, Invalid, Unavailable

FORMAT = 1

_MANIFEST, _DATABASE = "manifest.json", "database"
_KEPT_FOLDERS = ("datasets",)  # jobs, scratch and cache are made again


def write_backup(settings: Settings, file: Path) -> None:
    if file.exists():
        raise Conflict(f"{file} exists: choose another name, so that no backup is overwritten.")
    with (
        closing(Database(settings.database)) as db,
        tempfile.TemporaryDirectory(dir=file.parent) as name,
    ):
        if not _has_tables(db):
            raise Invalid("The database is empty: check MIXWELL_DATA_DIR and MIXWELL_DATABASE_URL.")
        stage = Path(name)
        manifest = {"format": FORMAT, "release": __version__, "database": db.engine.dialect.name}
        if db.is_sqlite:
            _copy_sqlite(str(db.engine.url.database), stage / _DATABASE)
        else:
            manifest["schema"] = _dump_postgres(db, stage / _DATABASE)
        (stage / _MANIFEST).write_text(json.dumps(manifest))
        draft = stage / "archive"
        draft.touch(mode=0o600)  # it holds salts and unit ids
        with tarfile.open(draft, "w") as archive:
            for path in (stage / _MANIFEST, stage / _DATABASE):
                archive.add(path, path.name)
            for path in _kept_files(settings.data_dir):
                with suppress(FileNotFoundError):  # its dataset was deleted meanwhile
                    archive.add(path, path.relative_to(settings.data_dir))
        draft.rename(file)


def restore_backup(settings: Settings, file: Path) -> None:
    prepare_folder(settings.data_dir)
    with (
        closing(Database(settings.database)) as db,
        tempfile.TemporaryDirectory(dir=settings.data_dir) as name,
    ):
        if _has_tables(db):
            raise Conflict(
                "The database is not empty: point MIXWELL_DATA_DIR and MIXWELL_DATABASE_URL at new ones."
            )
        stage = Path(name)
        manifest = _unpack(file, stage, db.engine.dialect.name)
        for path in _kept_files(stage):
            target = settings.data_dir / path.relative_to(stage)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, target)
        shutil.rmtree(settings.data_dir / "cache", ignore_errors=True)  # it was made from another database
        if db.is_sqlite:
            _copy_sqlite(stage / _DATABASE, str(db.engine.url.database))
        else:
            _restore_postgres(db, stage / _DATABASE, manifest.get("schema"))
        migrate(db)
        with db.write() as conn:
            conn.execute(delete(chunks))  # they name files that are not backed up, so open jobs start afresh
            conn.execute(delete(leases))


def _kept_files(data_dir: Path) -> list[Path]:
    found = (entry for folder in _KEPT_FOLDERS for entry in os.walk(data_dir / folder))
    return sorted(Path(root, name) for root, _, names in found for name in names)


def _unpack(file: Path, stage: Path, dialect: str) -> dict[str, Any]:
    try:
        with tarfile.open(file) as archive:
            for member in archive:
                target = (stage / member.name).resolve()
                if member.isfile() and target.is_relative_to(stage.resolve()):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with target.open("wb") as copy:
                        shutil.copyfileobj(archive.extractfile(member) or io.BytesIO(), copy)
        manifest = json.loads((stage / _MANIFEST).read_text())
        version, made_on = manifest["format"], manifest["database"]
        (stage / _DATABASE).stat()
    except (tarfile.TarError, EOFError, FileNotFoundError, ValueError, KeyError):
        raise Invalid(f"{file} is not a whole backup: name a file from `mixwell backup`.") from None
    if version > FORMAT:
        raise Invalid(f"{file} is from a newer release: upgrade Mixwell to restore it.")
    if made_on != dialect:
        raise Invalid(f"{file} holds a {made_on} database: set MIXWELL_DATABASE_URL to one of that kind.")
    return dict(manifest)


def _has_tables(db: Database) -> bool:
    try:
        with db.read() as conn:
            return bool(inspect(conn).get_table_names())
    except (Unavailable, DBAPIError) as error:
        raise cannot_open(db, error) from None


def _copy_sqlite(source: Path | str, target: Path | str) -> None:
    """SQLite's own backup copies one moment of a live database, write-ahead log included."""
    with closing(sqlite3.connect(source)) as origin, closing(sqlite3.connect(target)) as copy:
        origin.backup(copy)


def _dump_postgres(db: Database, file: Path) -> str:
    """Dump the schema that holds Mixwell's tables, and return its name. Others belong to other programs."""
    with db.read() as conn:
        where = "SELECT nspname FROM pg_namespace n JOIN pg_class c ON n.oid = relnamespace WHERE c.oid = "
        schema = conn.exec_driver_sql(where + "to_regclass('alembic_version')").scalar()
    if schema is None:
        raise Invalid("The database has no tables of Mixwell's: check MIXWELL_DATABASE_URL.")
    _run("pg_dump", db, "--format=custom", f"--schema={_quoted(schema)}", f"--file={file}")
    return str(schema)


def _restore_postgres(db: Database, file: Path, schema: str | None) -> None:
    """A backup from release 0.1.0 names no schema, and holds the whole database."""
    with db.write() as conn:
        require_utf8(conn)
        if schema and not inspect(conn).has_schema(schema):
            conn.execute(CreateSchema(schema))
        if schema and conn.scalar(select(func.current_schema())) != schema:
            raise Invalid(
                f"The backup is of the schema {schema}: "
                f"add ?options=-csearch_path%3D{schema} to MIXWELL_DATABASE_URL."
            )
    only = [f"--schema={schema}"] if schema else []
    _run("pg_restore", db, "--single-transaction", "--no-owner", "--no-privileges", *only, str(file))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _run(program: str, db: Database, *args: str) -> None:
    from psycopg.conninfo import make_conninfo

    if shutil.which(program) is None:
        raise Invalid(f"{program} is not on the PATH: install PostgreSQL's client programs.")
    if _shares_sessions(db):
        raise Invalid(
            f"{program} changes its session, which this pooler would pass on to the server: "
            "for this command, set MIXWELL_DATABASE_URL to PostgreSQL's own address."
        )
    _, given = db.engine.dialect.create_connect_args(db.engine.url)
    options = {name: str(value) for name, value in given.items() if name != "context"}
    # The password goes by the environment: a command line can be read by every user.
    env = os.environ | ({"PGPASSWORD": options.pop("password")} if "password" in options else {})
    command = [program, f"--dbname={make_conninfo(**options)}", *args]
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    if run.returncode:
        raise Invalid(f"{program} failed: {' '.join(run.stderr.split())}")


def _shares_sessions(db: Database) -> bool:
    """Whether a pooler in transaction mode is in the way: only then do two connections share a process."""
    with db.engine.connect() as first, db.engine.connect() as second:
        processes: list[set[int]] = [set(), set()]
        for _ in range(20):
            for conn, seen in zip((first, second), processes, strict=True):
                seen.add(conn.execute(select(func.pg_backend_pid())).scalar_one())
                conn.rollback()
    return bool(processes[0] & processes[1]) or len(processes[0]) > 1
