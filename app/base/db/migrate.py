"""Bring a database to this release's schema. Migrations are the only way that a schema is made."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from app.base.db.drivers import require_utf8
from app.base.db.engine import Database, serialize
from mixwell.errors import Conflict


def migrate(db: Database) -> None:
    config = Config()
    config.set_main_option("script_location", str(_folder()).replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    with db.write() as conn:
        require_utf8(conn)
        serialize(conn, "migrate")  # hosts may start together
        current = MigrationContext.configure(conn).get_current_revision()
        if current is not None and current not in known:
            raise Conflict(
                f"The database has schema {current}, from a newer release of Mixwell: "
                "upgrade Mixwell, or restore a backup made with this release."
            )
        config.attributes["connection"] = conn
        command.upgrade(config, "head")


def _folder() -> Path:
    """Inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[2]
    return package / "migrations" if (package / "migrations").is_dir() else package.parent / "migrations"
