"""Sends queued deliveries, signed as Standard Webhooks specifies, on threads of its own.

Any process may send. It first claims a delivery by moving its next attempt past the deadline, so one whose
sender was killed is tried again. A receiver may therefore get an id twice.
"""

import asyncio
import base64
import hmac
import logging
import random
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from typing import Any

import httpx
from prometheus_client import Counter
from sqlalchemy import Row, delete, func, select, update

from app.base.db.columns import now
from app.base.db.engine import Database
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.base.webhooks.addresses import Address, check_address, parse_url
from app.base.webhooks.service import SECRET_PREFIX, TOPIC
from app.base.webhooks.tables import deliveries, webhooks
from mixwell import __version__
from mixwell.errors import Invalid, Unavailable

logger = logging.getLogger(__name__)

RETRY_SECONDS = (1, 5, 30, 120, 600, 1800, 3600, 2 * 3600, 5 * 3600, 10 * 3600, 24 * 3600)
DEADLINE_SECONDS = 15.0
KEPT = timedelta(days=30)

_CONNECT_SECONDS = 5
_MAX_SENDING = 16
_ATTEMPTS = Counter("mixwell_webhook_attempts", "Attempts to deliver, by what followed.", ["state"])


@contextmanager
def send_webhooks(runtime: Runtime) -> Iterator[None]:
    with Sender(runtime.db, runtime.settings) as sender:
        runtime.db.listen(TOPIC, sender.wake)
        with runtime.leader.periodic("old deliveries", 3600, lambda: forget_old(runtime.db)):
            yield


def forget_old(db: Database) -> None:
    with db.write() as conn:
        ended = deliveries.c.next_attempt_at.is_(None)
        conn.execute(delete(deliveries).where(ended, deliveries.c.created_at < now() - KEPT))


class Sender(Periodic):
    """Sends one delivery at a time to each webhook, so that a slow receiver delays only its own."""

    def __init__(self, db: Database, settings: Settings) -> None:
        super().__init__("webhooks", 1.0, self._start_due)
        self._db, self._settings = db, settings
        self._sending: set[str] = set()  # webhooks' ids

    def _start_due(self) -> None:
        due = select(deliveries.c.webhook_id).where(deliveries.c.next_attempt_at <= now())
        due = due.group_by(deliveries.c.webhook_id).order_by(func.min(deliveries.c.next_attempt_at))
        with self._db.read() as conn:
            waiting = [webhook_id for webhook_id in conn.scalars(due) if webhook_id not in self._sending]
        for webhook_id in waiting[: _MAX_SENDING - len(self._sending)]:
            if delivery := self._claim(webhook_id):
                self._sending.add(webhook_id)
                threading.Thread(target=self._deliver, args=(delivery,), daemon=True).start()

    def _claim(self, webhook_id: str) -> Row[Any] | None:
        oldest = (
            select(deliveries, webhooks.c.url, webhooks.c.secret)
            .join(webhooks)
            .where(webhooks.c.id == webhook_id, deliveries.c.next_attempt_at <= now())
            .order_by(deliveries.c.next_attempt_at)
            .limit(1)
            .with_for_update(of=deliveries, skip_locked=True)
        )
        with self._db.write() as conn:
            if delivery := conn.execute(oldest).first():
                again = now() + timedelta(seconds=2 * DEADLINE_SECONDS)
                claim = update(deliveries).where(deliveries.c.id == delivery.id)
                conn.execute(claim.values(attempts=delivery.attempts + 1, next_attempt_at=again))
        return delivery

    def _deliver(self, delivery: Row[Any]) -> None:
        try:
            with suppress(Unavailable):  # the claim then runs out
                self._record(delivery, *_attempt(delivery, self._settings))
        finally:
            self._sending.discard(delivery.webhook_id)
            self.wake()

    def _record(self, delivery: Row[Any], status: int | None, outcome: str) -> None:
        state, again = "pending", None
        if status is not None and 200 <= status < 300:
            state = "delivered"
        elif status == httpx.codes.GONE or delivery.attempts >= len(RETRY_SECONDS):
            state = "failed"
        else:
            again = now() + timedelta(seconds=RETRY_SECONDS[delivery.attempts] * random.uniform(1, 1.2))
        _ATTEMPTS.labels(state).inc()
        if state != "delivered":  # the URL stays out of the log, since Slack's is a secret
            fields = {"webhook_id": delivery.webhook_id, "delivery_id": delivery.id, "state": state}
            logger.warning("webhook not delivered: %s", outcome, extra={"fields": fields})
        with self._db.write() as conn:
            change = update(deliveries).where(deliveries.c.id == delivery.id, deliveries.c.state == "pending")
            conn.execute(change.values(state=state, outcome=outcome, next_attempt_at=again))


def _attempt(delivery: Row[Any], settings: Settings) -> tuple[int | None, str]:
    """The receiver's status, if it answered, and the outcome in words."""
    try:
        addresses = check_address(delivery.url, settings)
        status = asyncio.run(asyncio.wait_for(_post_to_any(delivery, addresses), DEADLINE_SECONDS))
    except Invalid as error:
        return None, error.message
    except (TimeoutError, httpx.TimeoutException):
        return None, "No answer in time."
    except Exception as error:  # whatever the receiver did, the attempts must come to an end
        return None, f"The request failed ({str(error)[:200] or type(error).__name__})."
    return status, f"HTTP {status}" + (". Redirects are not followed." if 300 <= status < 400 else "")


async def _post_to_any(delivery: Row[Any], addresses: list[Address]) -> int:
    for address in addresses[:-1]:
        with suppress(httpx.ConnectError, httpx.ConnectTimeout):
            return await _post(delivery, address)
    return await _post(delivery, addresses[-1])


async def _post(delivery: Row[Any], address: Address) -> int:
    """Connects to the address that was checked. Resolving the name again could give another."""
    url, body = parse_url(delivery.url), delivery.body.encode()
    headers = {
        "host": url.netloc.decode(),
        "content-type": "application/json",
        "user-agent": f"Mixwell/{__version__}",
        **_signed(delivery.id, body, delivery.secret),
    }
    timeout = httpx.Timeout(None, connect=_CONNECT_SECONDS)
    pinned, tls = url.copy_with(host=str(address)), {"sni_hostname": url.raw_host.decode()}
    async with (
        httpx.AsyncClient(verify=_tls_context(), timeout=timeout, trust_env=False) as client,
        client.stream("POST", pinned, content=body, headers=headers, extensions=tls) as response,
    ):
        return response.status_code  # the reply's body is never read


def _signed(message_id: str, body: bytes, secret: str) -> dict[str, str]:
    timestamp, key = str(int(time.time())), base64.b64decode(secret.removeprefix(SECRET_PREFIX))
    signature = base64.b64encode(hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256"))
    return {
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{signature.decode()}",
    }


@cache
def _tls_context() -> ssl.SSLContext:
    return httpx.create_ssl_context()  # it honours SSL_CERT_FILE, for a private authority
