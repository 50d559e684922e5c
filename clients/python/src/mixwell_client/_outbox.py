"""Exposures or events waiting to be sent: a bounded buffer, emptied in batches."""

import logging
import random
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from mixwell_client._http import Endpoint

logger = logging.getLogger("mixwell_client")

Call = tuple[Any, ...]  # what one call to the client adds; it begins with its count of exposures or events

_REFUSED_CONTENT = (400, 413, 422)
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 30.0


class Outbox:
    """Everything that is added ends up counted once: as sent, dropped or rejected."""

    def __init__(
        self,
        endpoint: Endpoint,
        route: str,
        encode: Callable[[list[Any]], bytes],
        capacity: int,
        batch_size: int,
        timeout: float,
    ) -> None:
        self.name = route.rpartition("/")[2]
        self._route, self._encode = route, encode
        self._endpoint, self._capacity, self._timeout = endpoint, capacity, timeout
        self._batch_size = min(batch_size, (capacity + 1) // 2)  # so that sending starts before dropping does
        self.reset()

    def reset(self) -> None:
        """Start empty, with new locks: after a fork, the parent sends what was waiting."""
        self._lock = threading.RLock()  # re-entrant, for a signal handler that closes the client
        self._sending = threading.Lock()
        self._calls: deque[Call] = deque()
        self._added = self._failures = 0
        self._limit = self._batch_size
        self._resume_at = 0.0
        self.due = threading.Event()
        self.buffered = self.sent = self.dropped = self.rejected = 0
        self.last_error: str | None = None

    def add(self, call: Call) -> None:
        """A call is kept whole or dropped whole, and the oldest are the ones kept."""
        size = call[0]
        with self._lock:
            before = self.buffered
            if before + size > self._capacity:
                self.dropped += size
                return
            self._calls.append(call)
            self._added += size
            self.buffered = before + size
        if before < self._batch_size <= before + size:
            self.due.set()

    def flush(self, timeout: float) -> bool:
        """Send what is waiting now, with retries. True if none of it is still waiting."""
        deadline, last = time.monotonic() + timeout, self._added
        while self._waits_for(last):
            now = time.monotonic()
            if now >= deadline:
                return False
            # A long back-off must not use up the time: the server may be back already.
            time.sleep(max(0, min(self._resume_at - now, timeout / 4, (deadline - now) / 2)))
            self._send(min(self._timeout, max(deadline - time.monotonic(), 0.001)))
        return True

    def keep_sending(self, interval: float, closed: threading.Event) -> None:
        """A thread's work. It sends at each interval and when a batch is full, and pauses after a failure."""
        while not closed.is_set():
            if self.buffered < self._batch_size:
                self.due.wait(interval)
            self.due.clear()
            last = self._added
            while self._waits_for(last) and time.monotonic() >= self._resume_at:
                self._send(self._timeout)
            closed.wait(max(0, self._resume_at - time.monotonic()))

    def abandon(self) -> None:
        """Count what is left, and all that comes later, as dropped."""
        with self._lock:
            self._capacity = 0
            self._calls.clear()
            self.dropped += self.buffered
            self.buffered = 0

    def _send(self, timeout: float) -> None:
        """One request. Calls leave the buffer only once it is answered; the server ignores repeats."""
        if not self._sending.acquire(timeout=timeout):
            return
        try:
            if batch := self._next_batch():
                self._post(batch, timeout)
        except Exception as error:
            self._back_off(repr(error))
        finally:
            self._sending.release()

    def _waits_for(self, last: int) -> bool:
        with self._lock:
            return self._added - self.buffered < last

    def _next_batch(self) -> list[Call]:
        batch: list[Call] = []
        size = 0
        with self._lock:
            for call in self._calls:
                size += call[0]
                if batch and size > self._limit:
                    break
                batch.append(call)
        return batch

    def _post(self, batch: list[Call], timeout: float) -> None:
        size = sum(call[0] for call in batch)
        reply = self._endpoint.request(
            self._route, {"Content-Type": "application/json"}, timeout, self._encode(batch)
        )
        if reply.status == 200:
            self._remove_batch(batch, sent=size)
            self._limit = min(2 * self._limit, self._batch_size)
        elif reply.status not in _REFUSED_CONTENT:
            self._back_off(str(reply), reply.retry_after)
        elif len(batch) > 1:
            # A batch is stored whole or not at all, so halve it until the call at fault stands alone.
            self._limit = size // 2
        else:
            self._remove_batch(batch, rejected=size)
            logger.warning("The server refused %d %s. %s", size, self.name, reply)

    def _remove_batch(self, batch: list[Call], sent: int = 0, rejected: int = 0) -> None:
        self._failures, self._resume_at, self.last_error = 0, 0, None
        with self._lock:
            if self._calls:  # unless they were abandoned meanwhile
                for _ in batch:
                    self._calls.popleft()
                self.buffered -= sent + rejected
                self.sent += sent
                self.rejected += rejected

    def _back_off(self, error: str, at_least: float = 0) -> None:
        if not self._failures:
            logger.warning("The %s could not be sent, and will be retried. %s", self.name, error)
        pause = min(_FIRST_PAUSE * 2 ** min(self._failures, 16), _LONGEST_PAUSE)
        # Not the module's generator, which the application may have seeded.
        pause *= random.SystemRandom().uniform(0.5, 1)
        self._resume_at = time.monotonic() + max(pause, min(at_least, _LONGEST_PAUSE))
        self._failures += 1
        self.last_error = error
