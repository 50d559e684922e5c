"""Get the data folder and the database ready, or say in one sentence why not."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlalchemy.exc import DBAPIError

from app.base.db.engine import Database
from app.base.db.migrate import migrate
from app.base.jobs.tls import ensure_certificate, require_certificate
from app.base.keys.service import ensure_admin
from app.base.settings import Settings, load_settings
from mixwell.errors import Invalid, Unavailable


def prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise Invalid(
            f"The data folder {folder} cannot be written ({error.strerror}): "
            "set MIXWELL_DATA_DIR to a folder that can."
        ) from None


@contextmanager
def open_storage(settings: Settings | None = None) -> Iterator[Database]:
    """The database, migrated to this release's schema."""
    settings = settings or load_settings()
    prepare_folder(settings.data_dir)
    with closing(Database(settings.database)) as db:
        try:
            migrate(db)
        except (Unavailable, DBAPIError) as error:
            raise cannot_open(db, error) from None
        yield db


def cannot_open(db: Database, error: Exception) -> Invalid:
    driver = getattr(error, "orig", None) or getattr(error.__cause__, "orig", error)
    cause = str(driver).partition("\n")[0]
    url = db.engine.url
    hosts = url.host or ",".join(url.normalized_query.get("host", ())) or None
    address = url.set(drivername=db.engine.dialect.name, host=hosts, query={}).render_as_string()
    return Invalid(
        f"The database {address} cannot be opened ({cause}): "
        "check MIXWELL_DATABASE_URL, and that the database is running."
    )


def prepare_server(settings: Settings) -> None:
    """Migrate the database, and make the certificate and the first admin key if there are none."""
    configured = settings.admin_key.get_secret_value().strip() if settings.admin_key else None
    with open_storage(settings) as db:
        (ensure_certificate if settings.scheduler is None else require_certificate)(settings.certificate)
        with db.write() as conn:
            made = ensure_admin(conn, configured or None)
    if made:  # to standard output, which the log is not
        print(f"Your admin key, shown only this once: {made}", flush=True)
