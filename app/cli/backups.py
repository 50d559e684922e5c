"""Backups: one tar file with a manifest, the database and the datasets.

The database is copied first. A dataset's files are written before its row, so every row finds its files.
"""

import io
import json
import os
import shutil
import sqlite3
import subprocess
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

from sqlalchemy import URL, delete, inspect

from app.base.db.engine import Database
from app.base.db.migrate import migrate
from app.base.jobs.tables import chunks
from app.base.settings import Settings
from app.base.startup import cannot_open, prepare_folder
from mixwell import __version__
from mixwell.errors import Conflict, Invalid, Unavailable

FORMAT = 1

_MANIFEST, _DATABASE, _DATASETS = "manifest.json", "database", "datasets"


def write_backup(settings: Settings, file: Path) -> None:
    if file.exists():
        raise Conflict(f"{file} exists: choose another name, so that no backup is overwritten.")
    with closing(Database(settings.database)) as db, tempfile.TemporaryDirectory(dir=file.parent) as name:
        if not _has_tables(db):
            raise Invalid("The database is empty: check MIXWELL_DATA_DIR and MIXWELL_DATABASE_URL.")
        stage = Path(name)
        manifest = {"format": FORMAT, "release": __version__, "database": db.engine.dialect.name}
        (stage / _MANIFEST).write_text(json.dumps(manifest))
        if db.is_sqlite:
            _copy_sqlite(str(db.engine.url.database), stage / _DATABASE)
        else:
            _run("pg_dump", db.engine.url, "--format=custom", f"--file={stage / _DATABASE}")
        draft = stage / "archive"
        draft.touch(mode=0o600)  # it holds salts and unit ids
        with tarfile.open(draft, "w") as archive:
            for path in (stage / _MANIFEST, stage / _DATABASE, settings.data_dir / _DATASETS):
                if path.exists():
                    archive.add(path, path.name)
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
        _unpack(file, stage, db.engine.dialect.name)
        if (stage / _DATASETS).exists():
            shutil.copytree(stage / _DATASETS, settings.data_dir / _DATASETS, dirs_exist_ok=True)
        if db.is_sqlite:
            _copy_sqlite(stage / _DATABASE, str(db.engine.url.database))
        else:
            options = ("--single-transaction", "--no-owner", "--no-privileges")
            _run("pg_restore", db.engine.url, *options, str(stage / _DATABASE))
        migrate(db)
        with db.write() as conn:
            conn.execute(delete(chunks))  # they name files that are not backed up, so open jobs start afresh


def _unpack(file: Path, stage: Path, dialect: str) -> None:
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


def _has_tables(db: Database) -> bool:
    try:
        with db.read() as conn:
            return bool(inspect(conn).get_table_names())
    except Unavailable as error:
        raise cannot_open(db, error) from None


def _copy_sqlite(source: Path | str, target: Path | str) -> None:
    """SQLite's own backup copies one moment of a live database, write-ahead log included."""
    with closing(sqlite3.connect(source)) as origin, closing(sqlite3.connect(target)) as copy:
        origin.backup(copy)


def _run(program: str, url: URL, *args: str) -> None:
    if shutil.which(program) is None:
        raise Invalid(f"{program} is not on the PATH: install PostgreSQL's client programs.")
    # The password goes by the environment: a command line can be read by every user.
    address = url.set(drivername="postgresql")._replace(password=None).render_as_string()
    env = os.environ | ({"PGPASSWORD": str(url.password)} if url.password else {})
    run = subprocess.run([program, f"--dbname={address}", *args], env=env, capture_output=True, text=True)
    if run.returncode:
        raise Invalid(f"{program} failed: {' '.join(run.stderr.split())}")
