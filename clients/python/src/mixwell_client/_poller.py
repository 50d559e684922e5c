"""The latest snapshot, and the polling that keeps it fresh."""

import json
import threading
import time

from mixwell_client._http import Endpoint
from mixwell_client._outbox import logger
from mixwell_client._recipe import Recipe

_FIRST_SNAPSHOT_RETRY = 1.0


class Poller:
    def __init__(
        self, endpoint: Endpoint, route: str, recipe: Recipe | None, interval: float, timeout: float
    ) -> None:
        self._endpoint, self._route, self._interval, self._timeout = endpoint, route, interval, timeout
        self.recipe = recipe
        self.last_error: str | None = None
        self._etag: str | None = None
        self._confirmed_at: float | None = None
        self.reset()

    def reset(self) -> None:
        """New locks, for a forked child."""
        self._lock, self._polled = threading.Lock(), threading.Event()

    @property
    def age(self) -> float | None:
        """Seconds since the server last confirmed the snapshot."""
        return None if self._confirmed_at is None else time.monotonic() - self._confirmed_at

    def wait_if_stale(self, seconds: float) -> None:
        """Wait for this process's first poll, unless the snapshot is about as fresh as polling keeps it."""
        if (age := self.age) is None or age > 2 * self._interval:
            self._polled.wait(seconds)

    def keep_polling(self, closed: threading.Event) -> None:
        """A thread's work."""
        while not closed.is_set():
            self.refresh()
            self._polled.set()
            closed.wait(min(self._interval, _FIRST_SNAPSHOT_RETRY) if self.recipe is None else self._interval)

    def refresh(self) -> bool:
        with self._lock:
            try:
                self._fetch()
            except Exception as error:
                if self.last_error is None:
                    logger.warning("The snapshot could not be refreshed. %r", error)
                self.last_error = repr(error)
                return False
            self._confirmed_at, self.last_error = time.monotonic(), None
            return True

    def _fetch(self) -> None:
        headers = {"If-None-Match": self._etag} if self._etag else {}
        reply = self._endpoint.request(self._route, headers, self._timeout)
        if reply.status == 200:
            self.recipe, self._etag = Recipe(json.loads(reply.body)), reply.headers.get("ETag")
        elif reply.status != 304:
            raise ConnectionError(str(reply))
