"""Pages of rows, newest first, that stay stable while rows are added."""

from collections.abc import Callable
from typing import Any, TypeVar

from sqlalchemy import Column, Connection, Select, and_, or_

from app.db.columns import from_micros, to_micros
from app.errors import Invalid
from app.schema import Page, Paging

T = TypeVar("T")


def page(
    conn: Connection,
    query: Select[*tuple[Any, ...]],
    key: Column[str],
    paging: Paging,
    item: Callable[[Any], T],
) -> Page[T]:
    """`key` is a unique text column. The query must select it, and its table's `created_at`."""
    created = key.table.c.created_at
    if paging.cursor is not None:
        micros, _, last = paging.cursor.partition(".")
        try:
            time = from_micros(int(micros))
        except (ValueError, OverflowError):
            raise Invalid("cursor is not valid: pass the `next` of the page before.", "cursor") from None
        query = query.where(or_(created < time, and_(created == time, key < last)))
    rows = conn.execute(query.order_by(created.desc(), key.desc()).limit(paging.limit + 1)).all()
    shown, cursor = rows[: paging.limit], None
    if len(rows) > paging.limit:
        edge = shown[-1]._mapping
        cursor = f"{to_micros(edge[created])}.{edge[key]}"
    return Page(items=[item(row) for row in shown], next=cursor)
