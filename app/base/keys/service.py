"""Keys are long and random, so a plain SHA-256 protects them and is quick enough to check on every call."""

import hashlib
import logging
import secrets
from collections.abc import Mapping
from datetime import datetime

from pydantic import Field
from sqlalchemy import Boolean, Column, ColumnElement, Connection, Table, Text, select, update

from app.base.db.columns import Instant, Opaque, metadata, new_id, now
from app.base.db.engine import Database, announce, serialize, upsert
from app.base.db.mirror import Mirror
from app.base.db.paging import Page, Paging, page
from app.base.roles import Principal, Role
from mixwell.api.schema import Reply, Request, example
from mixwell.errors import Listing, NotFound, Remedy, Unauthenticated

_TOPIC = "keys"
_MIN_KEY_LENGTH = 16


class KeyRequest(Request):
    model_config = example({"role": "assign", "name": "player"})

    role: Role
    name: str | None = Field(
        default=None, min_length=1, max_length=100, description="Shown in records of actions."
    )


class ApiKey(Reply):
    id: str
    name: str
    role: Role
    created_at: datetime
    revoked_at: datetime | None


class NewApiKey(ApiKey):
    key: str = Field(description="Shown only here: the server keeps its hash.")


api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Opaque, primary_key=True),
    Column("digest", Opaque, nullable=False, unique=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("from_startup", Boolean, nullable=False),
    Column("created_at", Instant, nullable=False),
    Column("revoked_at", Instant),
)

logger = logging.getLogger(__name__)


def digest(key: str) -> str:
    return hashlib.sha256(key.encode(errors="replace")).hexdigest()


def create(conn: Connection, request: KeyRequest, from_startup: bool = False) -> NewApiKey:
    key = f"mw_{secrets.token_urlsafe(32)}"
    return NewApiKey(**_store(conn, key, request, from_startup).model_dump(), key=key)


def list_keys(conn: Connection, paging: Paging) -> Page[ApiKey]:
    return page(conn, select(api_keys), api_keys.c.id, paging, ApiKey.model_validate)


def revoke(conn: Connection, key_id: str) -> ApiKey:
    _revoke(conn, api_keys.c.id == key_id)
    row = conn.execute(select(api_keys).where(api_keys.c.id == key_id)).first()
    if row is None:
        raise NotFound(f"There is no key with the id {key_id!r}.", remedy=Remedy("See {}.", Listing("keys")))
    return ApiKey.model_validate(row)


def ensure_admin(conn: Connection, configured: str | None) -> str | None:
    """Store the configured key in place of the one before. With no key at all, make one and return it."""
    serialize(conn, _TOPIC)  # of processes that start together, only one makes a key
    request = KeyRequest(role="admin", name="admin")
    if configured is None:
        first = conn.execute(select(api_keys.c.id).limit(1)).first() is None
        return create(conn, request, from_startup=True).key if first else None
    if len(configured) < _MIN_KEY_LENGTH:
        logger.warning("MIXWELL_ADMIN_KEY can be guessed: use %d or more random characters", _MIN_KEY_LENGTH)
    stored = _store(conn, configured, request, from_startup=True)
    if stored.revoked_at is None:
        _revoke(conn, api_keys.c.from_startup, api_keys.c.id != stored.id)
    else:
        logger.warning("MIXWELL_ADMIN_KEY has been revoked: set another, or run `mixwell keys create`")
    return None


class Keyring(Mirror[Principal]):
    """The keys that are not revoked, by digest."""

    def __init__(self, db: Database) -> None:
        super().__init__(db, _TOPIC, _load)

    def known(self, key: str) -> Principal | None:
        return self.items.get(digest(key))

    async def authenticate(self, key: str) -> Principal:
        principal = await self.find(digest(key))
        if principal is None:
            raise Unauthenticated(
                "This API key is not known, or has been revoked. Ask an admin for a new one."
            )
        return principal


def _load(conn: Connection, _previous: Mapping[str, Principal]) -> dict[str, Principal]:
    rows = conn.execute(select(api_keys).where(api_keys.c.revoked_at.is_(None)))
    return {row.digest: Principal(row.id, row.name, row.role) for row in rows}


def _store(conn: Connection, key: str, request: KeyRequest, from_startup: bool) -> ApiKey:
    insert = upsert(conn, api_keys).values(
        id=new_id("key"),
        digest=digest(key),
        name=request.name or request.role,
        role=request.role,
        from_startup=from_startup,
        created_at=now(),
    )
    conn.execute(insert.on_conflict_do_nothing())
    announce(conn, _TOPIC)
    return ApiKey.model_validate(conn.execute(select(api_keys).where(api_keys.c.digest == digest(key))).one())


def _revoke(conn: Connection, *which: ColumnElement[bool]) -> None:
    conn.execute(update(api_keys).where(api_keys.c.revoked_at.is_(None), *which).values(revoked_at=now()))
    announce(conn, _TOPIC)
