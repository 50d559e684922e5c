from typing import Annotated

from fastapi import Query
from fastapi.responses import PlainTextResponse

from app.base.web.route import UseRuntime, allow, api_router
from app.experiments.snapshots import History
from app.serving.sql.recipe import SqlQuery, write_query

router = api_router("Assignment")


@router.get("/experiments/{key}/sql", response_class=PlainTextResponse, openapi_extra=allow("assign"))
def get_sql(key: str, query: Annotated[SqlQuery, Query()], runtime: UseRuntime) -> PlainTextResponse:
    """A query that recomputes each unit's arm from a table of ids. Like the snapshot, it holds the salts."""
    with runtime.db.read() as conn:
        history = History(conn, key)
        snapshot = history[history.latest if query.revision is None else query.revision]
    headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    return PlainTextResponse(write_query(snapshot, query), headers=headers)
