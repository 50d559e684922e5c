"""A small table held in memory, so that reading it needs no database."""

import asyncio
import logging
import threading
from collections.abc import Callable, Mapping
from typing import Generic, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from app.base.db.engine import Database
from mixwell.errors import Unavailable

logger = logging.getLogger(__name__)

T = TypeVar("T")

_MISS_GAP_SECONDS = 0.02
_MISS_WAIT_SECONDS = 1.0


class Mirror(Generic[T]):
    """Reloaded after each local change to its topic, and by `refresh`. It keeps its last copy in an outage.

    `load` is given the previous copy, so that it can reuse what has not changed.
    """

    def __init__(
        self, db: Database, topic: str, load: Callable[[Connection, Mapping[str, T]], Mapping[str, T]]
    ) -> None:
        self._db, self._topic, self._load = db, topic, load
        self._lock = threading.Lock()
        self._next: asyncio.Task[None] | None = None
        self._one_at_a_time = asyncio.Lock()
        self._failed = False
        with db.read() as conn:
            self.items = load(conn, {})
        db.listen(topic, self.refresh)

    @property
    def fresh(self) -> bool:
        return not (self._failed or self._db.hung)

    def refresh(self) -> None:
        with self._lock:  # or an older copy could overwrite a newer one
            try:
                with self._db.read(urgent=True) as conn:
                    self.items = self._load(conn, self.items)
            except (Unavailable, DBAPIError) as error:
                if not self._failed:
                    logger.warning("serving the last known %s: %s", self._topic, error)
                self._failed = True
            else:
                self._failed = False

    async def find(self, key: str) -> T | None:
        """A miss may be something that another process has just made, so it looks once more.

        All the misses of a moment share one reload, so unknown keys cannot flood the database.
        """
        if key not in self.items and self.fresh:
            self._next = self._next or asyncio.create_task(self._refresh_soon())
            await asyncio.wait([self._next], timeout=_MISS_WAIT_SECONDS)
        return self.items.get(key)

    async def _refresh_soon(self) -> None:
        async with self._one_at_a_time:
            await asyncio.sleep(_MISS_GAP_SECONDS)
            self._next = None
            await asyncio.to_thread(self.refresh)
