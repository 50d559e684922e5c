"""Work that repeats in the background, in every process or in one at a time."""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Self

from sqlalchemy import Column, Table, Text, delete, select

from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.db.engine import Database, upsert
from mixwell.errors import Unavailable

logger = logging.getLogger(__name__)

leases = Table(
    "leases",
    metadata,
    Column("name", Opaque, primary_key=True),
    Column("holder", Text, nullable=False),
    Column("until", Instant, nullable=False),
)


class Periodic:
    """Calls `step` on a thread of its own: at once, then every `seconds`, or sooner when woken."""

    def __init__(self, name: str, seconds: float, step: Callable[[], object]) -> None:
        self._seconds, self._step = seconds, step
        self._woken = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self.wake()
        self._thread.join(timeout=5)

    def wake(self) -> None:
        self._woken.set()

    def _run(self) -> None:
        while not self._stopping:
            try:
                self._step()
            except Unavailable as error:
                logger.debug("%s is waiting: %s", self._thread.name, error)
            except Exception:
                logger.exception("%s failed, and will be tried again", self._thread.name)
            self._woken.wait(self._seconds)
            self._woken.clear()


class Leader(Periodic):
    """Competes for the lease that picks one process, of all that share the database, for shared work.

    A leader that freezes can finish its step after another has taken over, so steps must be safe to repeat.
    """

    def __init__(self, db: Database, lease_seconds: float) -> None:
        super().__init__("leader", lease_seconds / 4, self._renew)
        self._db, self._lease_seconds = db, lease_seconds
        self._token, self._held_until = secrets.token_hex(8), 0.0
        self._followers: list[Periodic] = []

    @property
    def leads(self) -> bool:
        return time.monotonic() < self._held_until

    def periodic(self, name: str, seconds: float, step: Callable[[], object]) -> Periodic:
        """A `Periodic` whose step runs only while this process leads, and as soon as it starts to."""
        follower = Periodic(name, seconds, lambda: self.leads and step())
        self._followers.append(follower)
        return follower

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        if self.leads and not self._db.hung:
            self._held_until = 0.0
            with suppress(Unavailable), self._db.write() as conn:  # failing that, the lease runs out
                conn.execute(delete(leases).where(leases.c.holder == self._token))

    def _renew(self) -> None:
        started, led = time.monotonic(), self.leads
        with self._db.read() as conn:
            if conn.scalar(
                select(leases.c.name).where(leases.c.holder != self._token, leases.c.until > now())
            ):
                return
        with self._db.write() as conn:
            ours = {"holder": self._token, "until": now() + timedelta(seconds=self._lease_seconds)}
            free = (leases.c.holder == self._token) | (leases.c.until <= now())
            take = upsert(conn, leases).values(name="leader", **ours)
            take = take.on_conflict_do_update(index_elements=[leases.c.name], set_=ours, where=free)
            taken = conn.execute(take.returning(leases.c.name)).first() is not None
        self._held_until = started + self._lease_seconds if taken else 0.0
        if taken and not led:
            for follower in self._followers:
                follower.wake()
