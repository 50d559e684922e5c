"""Exposures waiting to be sent: a bounded buffer, emptied in batches."""

import json
import logging
import random
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from json.encoder import encode_basestring_ascii as quoted

from mixwell_client._http import Endpoint
from mixwell_client._recipe import Assignment, encode_id

logger = logging.getLogger("mixwell_client")

# One call to `assign`: cluster, units, their assignments, the time, and the cluster's segments.
Call = tuple[bytes, list[bytes], Sequence[Assignment], float, Mapping[object, object] | None]

_REFUSED_CONTENT = (400, 413, 422)
_MAX_SEGMENTS = 32
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 30.0


class Outbox:
    """Every exposure that is added ends up counted once: as sent, dropped or rejected."""

    def __init__(self, endpoint: Endpoint, capacity: int, batch_size: int, timeout: float) -> None:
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

    @property
    def has_full_batch(self) -> bool:
        return self.buffered >= self._batch_size

    def add(self, call: Call) -> None:
        """A call is kept whole or dropped whole, and the oldest are the ones kept."""
        size = len(call[1])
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

    def send_waiting(self) -> float:
        """Send what is waiting now, until a request fails. Returns the seconds to pause for."""
        last = self._added
        while self._waits_for(last) and time.monotonic() >= self._resume_at:
            self._send(self._timeout)
        return max(0, self._resume_at - time.monotonic())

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
                size += len(call[1])
                if batch and size > self._limit:
                    break
                batch.append(call)
        return batch

    def _post(self, batch: list[Call], timeout: float) -> None:
        size = sum(len(call[1]) for call in batch)
        reply = self._endpoint.request(
            "exposures", {"Content-Type": "application/json"}, timeout, encode(batch)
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
            logger.warning("The server refused %d exposures. %s", size, reply)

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
            logger.warning("Exposures could not be sent, and will be retried. %s", error)
        pause = min(_FIRST_PAUSE * 2 ** min(self._failures, 16), _LONGEST_PAUSE)
        # Not the module's generator, which the application may have seeded.
        pause *= random.SystemRandom().uniform(0.5, 1)
        self._resume_at = time.monotonic() + max(pause, min(at_least, _LONGEST_PAUSE))
        self._failures += 1
        self.last_error = error


def encode(batch: Sequence[Call]) -> bytes:
    """The request's body. What a call's exposures share is serialised once."""
    exposures = []
    for cluster, units, assignments, moment, segments in batch:
        shared = (
            f'{{"cluster_id":{quoted(cluster.decode())},"revision":{assignments[0].revision},'
            f'"exposed_at":"{datetime.fromtimestamp(moment, UTC).isoformat()}",'
        )
        if segments:
            shared += f'"segments":{json.dumps(_valid_segments(segments))},'
        exposures += [
            f'{shared}"unit_id":{quoted(unit.decode())},"arm":{quoted(assignment.arm)}}}'
            for unit, assignment in zip(units, assignments, strict=True)
        ]
    return f'{{"exposures":[{",".join(exposures)}]}}'.encode()


def _valid_segments(segments: Mapping[object, object]) -> dict[str, str]:
    """A segment that the server would refuse is left out, so that it does not cost the exposure."""
    pairs = (
        (encode_id(name), encode_id(str(value).lower() if isinstance(value, bool) else value))
        for name, value in segments.items()
    )
    return dict([(name.decode(), value.decode()) for name, value in pairs if name and value][:_MAX_SEGMENTS])
