"""What services work with."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from app.base.db.engine import Database
from app.base.jobs.pool import Pool
from app.base.periodic import Leader
from app.base.settings import Settings


@dataclass(frozen=True)
class Runtime:
    """`settings` and `db` can be sent to a worker; `pool` cannot."""

    settings: Settings
    db: Database
    pool: Pool

    @cached_property
    def leader(self) -> Leader:
        return Leader(self.db, self.settings.lease_seconds)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """An empty folder that workers can see too, removed afterwards."""
        folder = self.settings.data_dir / "scratch" / secrets.token_hex(8)
        folder.mkdir(parents=True)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
