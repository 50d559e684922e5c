"""Signed-in browsers. The database holds only hashes, and is what lets API processes share a session."""

import hmac
import secrets
from datetime import timedelta

from sqlalchemy import Column, Connection, Table, delete, insert, select

from app.base.db.columns import Instant, Opaque, metadata, now
from app.base.keys.service import digest

LIFETIME = timedelta(hours=12)

sessions = Table(
    "dashboard_sessions",
    metadata,
    Column("digest", Opaque, primary_key=True),
    Column("key_digest", Opaque, nullable=False),
    Column("expires_at", Instant, nullable=False, index=True),
)


def new_token() -> str:
    return secrets.token_urlsafe(32)


def begin(conn: Connection, key: str) -> str:
    """A new session for this API key. Returns the token that the browser keeps."""
    token = new_token()
    conn.execute(delete(sessions).where(sessions.c.expires_at <= now()))
    conn.execute(
        insert(sessions).values(digest=digest(token), key_digest=digest(key), expires_at=now() + LIFETIME)
    )
    return token


def key_digest(conn: Connection, token: str) -> str | None:
    """Of the key behind a session that has not expired. The keyring says whether that key is live."""
    query = select(sessions.c.key_digest).where(sessions.c.digest == digest(token))
    found: str | None = conn.scalar(query.where(sessions.c.expires_at > now()))
    return found


def end(conn: Connection, token: str) -> None:
    conn.execute(delete(sessions).where(sessions.c.digest == digest(token)))


def csrf_token(token: str) -> str:
    """What forms carry. Only the cookie's holder can work it out, and it does not give the cookie away."""
    return hmac.new(token.encode(errors="replace"), b"csrf", "sha256").hexdigest()
