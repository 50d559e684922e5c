"""Pages of rows, newest first, that stay stable while rows are added."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from pydantic import Field
from sqlalchemy import Column, Connection, Select, and_, or_

from app.base.db.columns import from_micros, to_micros
from mixwell.api.schema import Name, Reply, Request
from mixwell.errors import InvalidValue

T = TypeVar("T")


class Paging(Request):
    limit: int = Field(default=50, ge=1, le=500)
    cursor: str | None = Field(default=None, description="The `next` of the page before.")


class PagingByName(Paging):
    name: Name | None = Field(default=None, description="Only those whose name contains this text.")


class Page(Reply, Generic[T]):
    """Newest first. `next` is null on the last page."""

    items: list[T]
    next: str | None


def named(query: Select[*tuple[Any, ...]], name: Column[str], paging: Paging) -> Select[*tuple[Any, ...]]:
    """The query, narrowed by a `PagingByName`. The case of ASCII letters does not matter."""
    if isinstance(paging, PagingByName) and paging.name is not None:
        return query.where(name.icontains(paging.name, autoescape=True))
    return query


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
            raise InvalidValue("must be the `next` of the page before.", "cursor") from None
        query = query.where(or_(created < time, and_(created == time, key < last)))
    rows = conn.execute(query.order_by(created.desc(), key.desc()).limit(paging.limit + 1)).all()
    shown, cursor = rows[: paging.limit], None
    if len(rows) > paging.limit:
        edge = shown[-1]._mapping
        cursor = f"{to_micros(edge[created])}.{edge[key]}"
    return Page(items=[item(row) for row in shown], next=cursor)
