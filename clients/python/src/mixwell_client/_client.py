"""The client: a snapshot that one thread keeps fresh, and an outbox that another empties."""

import atexit
import json
import os
import ssl
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from mixwell_client._http import Endpoint
from mixwell_client._outbox import Outbox, logger
from mixwell_client._recipe import Assignment, Recipe, encode_id, encode_ids

_FIRST_SNAPSHOT_RETRY = 1.0


@dataclass(frozen=True)
class Stats:
    """Counts of this process's exposures, and the health of its link to the server."""

    buffered: int
    sent: int
    dropped: int  # the buffer was full, or the client closed first
    rejected: int  # the server refused them as invalid
    invalid: int  # units that got the default arm because an id or argument was not valid
    snapshot_age: float | None  # seconds since the server last confirmed the snapshot
    last_error: str | None  # None again once the failing request succeeds


class Client:
    """Assigns for one experiment or study. Make one per process and share it between threads.

    Only the constructor raises, and only for bad arguments.

    Args:
        url: The server's address.
        api_key: A key with the `assign` role.
        experiment: The experiment's key.
        control: The arm to give until there is a snapshot.
        snapshot: A saved `Client.snapshot`, to serve from until the server answers.
        wait: Seconds that the constructor may wait for the server's first answer.
        poll_interval: Seconds between checks for a new snapshot.
        flush_interval: Seconds between sends; a full batch goes at once.
        batch_size: Exposures in a request. Those of one call are never split.
        buffer_size: Exposures that may wait; further ones are dropped and counted.
        timeout: Seconds that the server may keep a request waiting.
        tls: For a private certificate authority or a client certificate.
    """

    def __init__(
        self,
        url: str,
        api_key: str,
        experiment: str,
        *,
        control: str = "control",
        snapshot: Mapping[str, Any] | None = None,
        wait: float = 2,
        poll_interval: float = 5,
        flush_interval: float = 1,
        batch_size: int = 5_000,
        buffer_size: int = 200_000,
        timeout: float = 10,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        if min(poll_interval, flush_interval, batch_size, buffer_size, timeout) <= 0:
            raise ValueError("intervals, sizes and the timeout must be above zero")
        self._endpoint = Endpoint(url, api_key, experiment, tls)
        self._outbox = Outbox(self._endpoint, buffer_size, batch_size, timeout)
        self._control = Assignment(control, None, None, False, None)
        self._recipe = None if snapshot is None else Recipe(snapshot)
        self._poll_interval, self._flush_interval, self._timeout = poll_interval, flush_interval, timeout
        self._etag: str | None = None
        self._confirmed_at: float | None = None
        self._poll_error: str | None = None
        self._start()
        _open_clients.add(self)
        self._polled.wait(wait)

    def assign(
        self,
        cluster_id: str | int,
        unit_ids: Iterable[str | int],
        segments: Mapping[str, str | int] | None = None,
        *,
        log: bool = True,
    ) -> list[Assignment]:
        """One assignment for each unit, in order. It does no I/O.

        A unit whose id is not valid gets the default arm, and is not logged.
        """
        recipe = self._recipe
        try:
            ids = unit_ids if isinstance(unit_ids, list) else _as_list(unit_ids)
        except Exception as error:
            self._count_invalid(1, repr(error))
            return []
        if recipe is None:
            return [self._control] * len(ids)
        units = encode_ids([cluster_id, *ids])
        if units is None:
            return self._assign_checking_each_id(recipe, cluster_id, ids, segments, log)
        cluster = units.pop(0)
        assignments = recipe.assign(cluster, units)
        if assignments is None:
            return [recipe.default] * len(ids)
        if log and units:
            self._outbox.add((cluster, units, tuple(assignments), time.time(), _copy(segments)))
        return assignments

    def assign_one(
        self,
        cluster_id: str | int,
        unit_id: str | int,
        segments: Mapping[str, str | int] | None = None,
        *,
        log: bool = True,
    ) -> Assignment:
        return self.assign(cluster_id, [unit_id], segments, log=log)[0]

    @property
    def snapshot(self) -> Mapping[str, Any] | None:
        """The snapshot in use, as JSON data. It holds the salts."""
        recipe = self._recipe
        return None if recipe is None else recipe.snapshot

    @property
    def stats(self) -> Stats:
        outbox = self._outbox
        age = None if self._confirmed_at is None else time.monotonic() - self._confirmed_at
        error = self._poll_error or outbox.last_error
        return Stats(outbox.buffered, outbox.sent, outbox.dropped, outbox.rejected, self._invalid, age, error)

    def refresh(self) -> bool:
        """Check for a new snapshot now. False if that failed, in which case the last one stays."""
        with self._polling:
            try:
                self._fetch()
            except Exception as error:
                if self._poll_error is None:
                    logger.warning("The snapshot could not be refreshed. %r", error)
                self._poll_error = repr(error)
                return False
            self._confirmed_at, self._poll_error = time.monotonic(), None
            return True

    def flush(self, timeout: float = 5) -> bool:
        """Send the exposures that are waiting. False if some still wait after `timeout` seconds."""
        return self._outbox.flush(timeout)

    def close(self, timeout: float = 5) -> bool:
        """Stop polling and flush. What is left is counted as dropped, and False is returned."""
        _open_clients.discard(self)
        self._closed.set()
        self._outbox.due.set()
        flushed = self.flush(timeout)
        if not flushed:
            logger.warning("Closed with %d exposures unsent.", self._outbox.buffered)
        self._outbox.abandon()
        return flushed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _assign_checking_each_id(
        self, recipe: Recipe, cluster_id: object, ids: Sequence[object], segments: object, log: bool
    ) -> list[Assignment]:
        """The slower path, for integers and for ids that are not valid."""
        cluster, encoded = encode_id(cluster_id), [encode_id(unit_id) for unit_id in ids]
        units = [unit for unit in encoded if unit] if cluster else []
        if len(units) < len(ids):
            self._count_invalid(
                len(ids) - len(units), "An id is an integer, or 1 to 256 bytes of text, no NUL."
            )
        if not (cluster and units and (assignments := recipe.assign(cluster, units))):
            return [recipe.default] * len(ids)
        if log:
            self._outbox.add((cluster, units, assignments, time.time(), _copy(segments)))
        in_order = iter(assignments)
        return [next(in_order) if unit else recipe.default for unit in encoded]

    def _count_invalid(self, units: int, reason: str) -> None:
        with self._counting:
            self._invalid += units
            first = self._invalid == units
        if first:
            logger.warning("A call to assign was not valid; `stats.invalid` counts further ones. %s", reason)

    def _fetch(self) -> None:
        headers = {"If-None-Match": self._etag} if self._etag else {}
        reply = self._endpoint.request("snapshot", headers, self._timeout)
        if reply.status == 200:
            self._recipe, self._etag = Recipe(json.loads(reply.body)), reply.headers.get("ETag")
        elif reply.status != 304:
            raise ConnectionError(str(reply))

    def _start(self) -> None:
        self._polling, self._counting, self._invalid = threading.Lock(), threading.RLock(), 0
        self._polled, self._closed = threading.Event(), threading.Event()
        for name, work in (("mixwell-poll", self._keep_polling), ("mixwell-send", self._keep_sending)):
            threading.Thread(target=work, name=name, daemon=True).start()

    def _keep_polling(self) -> None:
        while not self._closed.is_set():
            self.refresh()
            self._polled.set()
            eager = min(self._poll_interval, _FIRST_SNAPSHOT_RETRY)
            self._closed.wait(eager if self._recipe is None else self._poll_interval)

    def _keep_sending(self) -> None:
        while not self._closed.is_set():
            if not self._outbox.has_full_batch:
                self._outbox.due.wait(self._flush_interval)
            self._outbox.due.clear()
            self._closed.wait(self._outbox.send_waiting())


def _as_list(unit_ids: Any) -> list[Any]:
    """A lone id is one unit, not a unit for each of its letters."""
    return (
        list(unit_ids)
        if isinstance(unit_ids, Iterable) and not isinstance(unit_ids, str | bytes)
        else [unit_ids]
    )


def _copy(segments: Any) -> dict[Any, Any] | None:
    """The caller may reuse its mapping before the exposures are sent."""
    try:
        return None if segments is None else dict(segments)
    except Exception:
        return None


_open_clients: set[Client] = set()


def _close_all() -> None:
    for client in list(_open_clients):
        client.close()


def _restart_all() -> None:
    """A forked child has no threads, and may have inherited a lock that one of them held."""
    for client in _open_clients:
        client._outbox.reset()
        client._start()


atexit.register(_close_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_all)
