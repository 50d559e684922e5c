"""The client: a snapshot that one thread keeps fresh, and two outboxes with a thread each."""

import atexit
import os
import ssl
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, Self
from urllib.parse import quote
from uuid import UUID

from mixwell_client import _values
from mixwell_client._http import Endpoint
from mixwell_client._outbox import Outbox, logger
from mixwell_client._poller import Poller
from mixwell_client._recipe import Assignment, Recipe
from mixwell_client._values import encode_ids, id_text

Id = str | int | UUID
Time = datetime | float | str

_NO_ATTRIBUTES: Mapping[str, Any] = {}
_ID_RULE = "An id is an integer, a UUID, or 1 to 256 bytes of text with no NUL."


@dataclass(frozen=True)
class Stats:
    """Counts of this process's exposures and events, and the health of its link to the server."""

    buffered: int
    sent: int
    dropped: int  # the buffer was full, or the client closed first
    rejected: int  # the server refused them as invalid
    invalid: int  # units that got the default arm, and events left out, because an argument was not valid
    snapshot_age: float | None  # seconds since the server last confirmed the snapshot
    last_error: str | None  # None again once the failing request succeeds
    events_buffered: int = 0
    events_sent: int = 0
    events_dropped: int = 0
    events_rejected: int = 0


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
        batch_size: Exposures or events in a request. Those of one call are never split.
        buffer_size: Exposures that may wait, and as many events; further ones are dropped and counted.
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
        endpoint = Endpoint(url, api_key, tls)
        route = f"experiments/{quote(experiment, safe='')}"
        self._warned: set[str] = set()
        encode, limits = (
            partial(_values.encode_exposures, warn=self._warn_once),
            (buffer_size, batch_size, timeout),
        )
        self._exposures = Outbox(endpoint, f"{route}/exposures", encode, *limits)
        self._events = Outbox(endpoint, "events", _values.encode_events, *limits)
        self._control = Assignment(control, None, None, False, None)._because("no_snapshot")
        saved = None if snapshot is None else Recipe(snapshot)
        self._poller = Poller(endpoint, f"{route}/snapshot", saved, poll_interval, timeout)
        self._wait, self._flush_interval = wait, flush_interval
        self._start()
        _open_clients.add(self)
        self._poller.wait_if_stale(wait)

    def assign(
        self,
        cluster_id: Id,
        unit_ids: Iterable[Id],
        segments: Mapping[str, Id | None] | None = None,
        *,
        attributes: Mapping[str, Any] | None = None,
        covariates: Mapping[str, float | str | None] | None = None,
        started_at: Time | None = None,
        log: bool = True,
    ) -> list[Assignment]:
        """One assignment for each unit, in order. It does no I/O.

        A unit whose id is not valid gets the default arm, and is not logged.

        Args:
            cluster_id: Such as the session's.
            unit_ids: Such as its videos'.
            segments: What describes the cluster, for results by segment.
            attributes: What conditions are matched against, over the segments. They are never sent.
            covariates: Numbers or text that were known of the cluster before assignment.
            started_at: When the cluster began, by default now: a datetime, ISO 8601 or seconds since 1970.
                It keeps the cluster in one round of an adaptive study. A time with no zone is UTC.
            log: False looks the arms up without exposing them.
        """
        if self._pid != os.getpid():
            self._restart_after_fork(self._wait)
        recipe = self._poller.recipe
        try:
            ids = unit_ids if isinstance(unit_ids, list) else _as_list(unit_ids)
        except Exception as error:
            self._count_invalid(1, repr(error))
            return []
        if recipe is None or not ids:
            return [self._control] * len(ids)
        units = encode_ids([cluster_id, *ids])
        if units is None:
            options = {
                "attributes": attributes,
                "covariates": covariates,
                "started_at": started_at,
                "log": log,
            }
            return self._assign_checking_each_id(recipe, cluster_id, ids, segments, options)
        cluster = units.pop(0)
        now = time.time_ns() // 1000
        began = now if started_at is None else self._micros("started_at", started_at, now)
        try:
            both = {**segments, **attributes} if segments and attributes else attributes or segments
            assignments = recipe.assign(cluster, units, both or _NO_ATTRIBUTES, began)
        except Exception:
            self._warn_once("Attributes and segments must be mappings of plain values. These were ignored.")
            assignments = recipe.assign(cluster, units, _NO_ATTRIBUTES, began)
        if log and assignments[0].enrolled:
            segments = None if segments is None else _copy(segments)
            covariates = None if covariates is None else _copy(covariates)
            self._exposures.add(
                (len(units), cluster, units, tuple(assignments), now, began, segments, covariates)
            )
        return assignments

    def assign_one(
        self,
        cluster_id: Id,
        unit_id: Id,
        segments: Mapping[str, Id | None] | None = None,
        *,
        attributes: Mapping[str, Any] | None = None,
        covariates: Mapping[str, float | str | None] | None = None,
        started_at: Time | None = None,
        log: bool = True,
    ) -> Assignment:
        return self.assign(
            cluster_id,
            [unit_id],
            segments,
            attributes=attributes,
            covariates=covariates,
            started_at=started_at,
            log=log,
        )[0]

    def track(
        self,
        name: str,
        cluster_id: Id,
        unit_id: Id | None = None,
        value: float | None = None,
        *,
        id: Id | None = None,
        at: Time | None = None,
    ) -> None:
        """Record an event. It does no I/O. Events belong to no experiment, so use one client for each event.

        Args:
            name: Such as "stall".
            cluster_id: As in `assign`.
            unit_id: None for an event of the whole cluster.
            value: A number, for sums and maxima.
            id: The server ignores an id that it has seen. By default it is random.
            at: When it happened, by default now; in the forms of `started_at`.
        """
        if self._pid != os.getpid():
            self._restart_after_fork()
        fields: dict[str, object] = {
            "id": os.urandom(16).hex() if id is None else id_text(id),
            "name": id_text(name),
            "cluster_id": id_text(cluster_id),
        }
        if unit_id is not None:
            fields["unit_id"] = id_text(unit_id)
        if value is not None:
            fields["value"] = _values.number(value)
        if None in fields.values():
            self._count_invalid(1, f"An event's value is a finite number. {_ID_RULE}")
            return
        now = time.time_ns() // 1000
        fields["at"] = _values.time_text(now if at is None else self._micros("at", at, now))
        self._events.add((1, fields))

    @property
    def snapshot(self) -> Mapping[str, Any] | None:
        """The snapshot in use, as JSON data. It holds the salts."""
        recipe = self._poller.recipe
        return None if recipe is None else recipe.snapshot

    @property
    def stats(self) -> Stats:
        self._restart_after_fork()
        exposures, events = (
            (box.buffered, box.sent, box.dropped, box.rejected) for box in (self._exposures, self._events)
        )
        error = self._poller.last_error or self._exposures.last_error or self._events.last_error
        return Stats(*exposures, self._invalid, self._poller.age, error, *events)

    def refresh(self) -> bool:
        """Check for a new snapshot now. False if that failed, in which case the last one stays."""
        self._restart_after_fork()
        return self._poller.refresh()

    def flush(self, timeout: float = 5) -> bool:
        """Send the exposures and events that wait. False if some still wait after `timeout` seconds."""
        self._restart_after_fork()
        deadline = time.monotonic() + timeout
        flushed = self._exposures.flush(timeout)
        return self._events.flush(max(0, deadline - time.monotonic())) and flushed

    def close(self, timeout: float = 5) -> bool:
        """Stop polling and flush. What is left is counted as dropped, and False is returned."""
        self._restart_after_fork()
        _open_clients.discard(self)
        self._closed.set()
        flushed = self.flush(timeout)
        for outbox in (self._exposures, self._events):
            outbox.due.set()
            if outbox.buffered:
                logger.warning("Closed with %d %s unsent.", outbox.buffered, outbox.name)
            outbox.abandon()
        return flushed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _assign_checking_each_id(
        self,
        recipe: Recipe,
        cluster_id: object,
        ids: Sequence[object],
        segments: Any,
        options: dict[str, Any],
    ) -> list[Assignment]:
        """The slower path, for integers and UUIDs, and for ids that are not valid."""
        cluster = id_text(cluster_id)
        texts = [id_text(unit_id) if cluster else None for unit_id in ids]
        if invalid := texts.count(None):
            self._count_invalid(invalid, _ID_RULE)
        valid = iter(self.assign(cluster or "", [text for text in texts if text], segments, **options))
        return [next(valid) if text else recipe.invalid_id for text in texts]

    def _micros(self, name: str, value: object, now: int) -> int:
        micros = _values.to_micros(value, now)
        if micros is None:
            self._warn_once(f"{name} was not a time from 2000 up to a day ahead, so now was used instead.")
        return now if micros is None else micros

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning("%s", message)

    def _count_invalid(self, units: int, reason: str) -> None:
        with self._counting:
            self._invalid += units
            first = self._invalid == units
        if first:
            logger.warning("A call was not valid; `stats.invalid` counts further ones. %s", reason)

    def _start(self) -> None:
        self._counting, self._invalid, self._closed = threading.RLock(), 0, threading.Event()
        threading.Thread(
            target=self._poller.keep_polling, args=[self._closed], name="mixwell-poll", daemon=True
        ).start()
        for outbox in (self._exposures, self._events):
            name, arguments = f"mixwell-{outbox.name}", (self._flush_interval, self._closed)
            threading.Thread(target=outbox.keep_sending, args=arguments, name=name, daemon=True).start()
        self._pid = os.getpid()

    def _restart_after_fork(self, wait: float = 0) -> None:
        """A forked child has no threads, and may have inherited a lock that one of them held.

        A server that forks from C, as uWSGI does, runs no hook, so each call looks at the process's id. The
        first call may come long after the fork, so it waits for a snapshot as the constructor would.
        """
        if self._pid == (pid := os.getpid()):
            return
        with _restarting.setdefault(pid, threading.Lock()):
            if self._pid != pid:
                for part in (self._poller, self._exposures, self._events):
                    part.reset()
                if self in _open_clients:
                    self._start()
                self._pid = pid
        if self in _open_clients:
            self._poller.wait_if_stale(wait)


def _as_list(unit_ids: Any) -> list[Any]:
    """A lone id is one unit, not a unit for each of its letters."""
    return (
        list(unit_ids)
        if isinstance(unit_ids, Iterable) and not isinstance(unit_ids, str | bytes)
        else [unit_ids]
    )


def _copy(labels: Any) -> dict[Any, Any] | None:
    """The caller may reuse its mapping before the exposures are sent."""
    try:
        return dict(labels)
    except Exception:
        return None


_open_clients: set[Client] = set()
_restarting: dict[int, threading.Lock] = {}  # by process id, so that none is inherited while held


def _close_all() -> None:
    for client in list(_open_clients):
        client.close()


def _restart_all() -> None:
    for client in list(_open_clients):
        client._restart_after_fork()


atexit.register(_close_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_all)
