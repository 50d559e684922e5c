"""Register webhooks, and queue a delivery to each one that wants an event."""

import base64
import html
import secrets
from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, get_args

import orjson
from prometheus_client import Counter
from pydantic import Field
from sqlalchemy import Connection, Row, delete, func, insert, select

from app.base.db.columns import new_id, now
from app.base.db.engine import after_commit, announce, serialize
from app.base.db.paging import Page, Paging, page
from app.base.privacy import redact
from app.base.webhooks.tables import deliveries, webhooks
from mixwell.api.schema import Reply, Request, example
from mixwell.errors import Listing, NotFound, Remedy, TooLarge

EventType = Literal[
    "guardrail.breached", "check.failed", "study.decided", "study.round_planned", "job.failed"
]
BodyFormat = Literal["standard", "slack"]

EVENT_TYPES: tuple[EventType, ...] = get_args(EventType)
MAX_WEBHOOKS = 100
SECRET_PREFIX = "whsec_"
TOPIC = "webhooks"

_ALERTS = Counter("mixwell_alerts", "Events raised, whether or not a webhook wants them.", ["type"])
# Each series starts at 0, or Prometheus's increase() would miss the first alert.
_ALERTS_OF = {kind: _ALERTS.labels(kind) for kind in EVENT_TYPES}


class WebhookRequest(Request):
    model_config = example({"url": "https://example.com/mixwell", "events": ["guardrail.breached"]})

    url: str = Field(max_length=2000, description="A public address, or one in MIXWELL_WEBHOOK_NETWORKS.")
    events: list[EventType] | None = Field(
        default=None, min_length=1, max_length=50, description="By default all, those added later too."
    )
    format: BodyFormat = Field(default="standard", description="`slack` suits Slack's incoming webhooks.")


class Webhook(Reply):
    id: str
    url: str
    events: list[str] | None
    format: BodyFormat
    created_at: datetime


class NewWebhook(Webhook):
    secret: str = Field(description="Verifies deliveries, by Standard Webhooks. Shown only here.")


class Delivery(Reply):
    id: str = Field(description="The `webhook-id` header, the same at every attempt.")
    webhook_id: str
    type: str
    state: Literal["pending", "delivered", "failed"]
    attempts: int
    outcome: str | None = Field(description="What came of the last attempt.")
    created_at: datetime
    next_attempt_at: datetime | None


def create(conn: Connection, request: WebhookRequest) -> NewWebhook:
    """Call `addresses.check_address` first, outside the transaction."""
    serialize(conn, TOPIC)
    if conn.execute(select(func.count()).select_from(webhooks)).scalar_one() >= MAX_WEBHOOKS:
        raise TooLarge(f"There are {MAX_WEBHOOKS} webhooks, which is the limit. Delete one.")
    secret = SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()
    made = NewWebhook(id=new_id("wh"), secret=secret, created_at=now(), **request.model_dump())
    conn.execute(insert(webhooks).values(made.model_dump()))
    return made


def list_webhooks(conn: Connection, paging: Paging) -> Page[Webhook]:
    return page(conn, select(webhooks), webhooks.c.id, paging, Webhook.model_validate)


def remove(conn: Connection, webhook_id: str) -> None:
    """Its deliveries go too, sent or not."""
    if not conn.execute(delete(webhooks).where(webhooks.c.id == webhook_id)).rowcount:
        raise _not_found(webhook_id)


def list_deliveries(conn: Connection, paging: Paging, webhook_id: str | None = None) -> Page[Delivery]:
    query = select(deliveries)
    if webhook_id is not None:
        query = query.where(deliveries.c.webhook_id == _row(conn, webhook_id).id)
    return page(conn, query, deliveries.c.id, paging, Delivery.model_validate)


def emit(conn: Connection, kind: EventType, sentence: str, data: Mapping[str, Any]) -> None:
    """Queue an event in the write transaction that caused it, so that neither is stored without the other.

    Deliveries leave the server, so they hold only what a `read` key may see.
    """
    after_commit(conn, _ALERTS_OF[kind].inc)
    # The lock keeps a webhook that is being deleted from failing the caller's transaction.
    for webhook in conn.execute(select(webhooks).with_for_update(read=True, key_share=True)).all():
        if webhook.events is None or kind in webhook.events:
            _queue(conn, webhook, kind, redact(sentence), redact(data))


def send_test(conn: Connection, webhook_id: str) -> Delivery:
    sentence = "This is a test of a Mixwell webhook."
    return _queue(conn, _row(conn, webhook_id), "webhook.test", sentence, {"webhook_id": webhook_id})


def count_pending(conn: Connection) -> int:
    return conn.execute(select(func.count()).where(deliveries.c.next_attempt_at.is_not(None))).scalar_one()


def _queue(
    conn: Connection, webhook: Row[Any], kind: str, sentence: str, data: Mapping[str, Any]
) -> Delivery:
    at = now()
    body: dict[str, Any] = {"type": kind, "timestamp": at, "data": {**data, "message": sentence}}
    if webhook.format == "slack":  # escaped and unformatted, so that a user's text cannot mention or link
        body = {"text": html.escape(sentence, quote=False), "mrkdwn": False}
    delivery = Delivery(
        id=new_id("msg"),
        webhook_id=webhook.id,
        type=kind,
        state="pending",
        attempts=0,
        outcome=None,
        created_at=at,
        next_attempt_at=at,
    )
    text = orjson.dumps(body, option=orjson.OPT_UTC_Z | orjson.OPT_SERIALIZE_NUMPY).decode()
    conn.execute(insert(deliveries).values(**delivery.model_dump(), body=text))
    announce(conn, TOPIC)
    return delivery


def _row(conn: Connection, webhook_id: str) -> Row[Any]:
    row = conn.execute(select(webhooks).where(webhooks.c.id == webhook_id)).first()
    if row is None:
        raise _not_found(webhook_id)
    return row


def _not_found(webhook_id: str) -> NotFound:
    return NotFound(
        f"There is no webhook {webhook_id[:64]!r}.", remedy=Remedy("See {}.", Listing("webhooks"))
    )
