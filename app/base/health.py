"""Probes and Prometheus metrics."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, REGISTRY, CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector
from pydantic import Field
from starlette.datastructures import State

from app.base.jobs import service as jobs
from app.base.jobs.schemas import OPEN
from app.base.web.problems import headers_for
from app.base.web.route import Route, allow
from app.base.webhooks import service as webhooks
from mixwell.api.schema import Reply
from mixwell.errors import Unavailable

router = APIRouter(tags=["Operations"])
_with_key = APIRouter(route_class=Route)


class Health(Reply):
    status: Literal["ok"] = "ok"


class Readiness(Reply):
    status: Literal["ready", "degraded", "draining"]
    database: bool = Field(description="Whether it answered the last refresh.")
    log: bool = Field(description="Whether the last exposures were committed.")
    workers: int


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def health() -> Health:
    """The process is alive."""
    return Health()


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses={503: {"model": Readiness, "description": "Not ready."}})
async def readiness(request: Request, response: Response, strict: bool = False) -> Readiness:
    """200 while this process can assign, which needs neither the database nor the workers.

    With `strict`, it is 200 only while everything works.
    """
    found = _readiness(request.app.state)
    if found.status == "draining" or (strict and found.status != "ready"):
        response.status_code = 503
        response.headers.update(headers_for(503))
    return found


@_with_key.get("/metrics", response_class=PlainTextResponse, openapi_extra=allow("read"))
async def metrics(request: Request) -> Response:
    """In Prometheus's text format, summed over this host's API processes."""
    registry = CollectorRegistry()
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    else:
        registry.register(REGISTRY)
    registry.register(_Gauges(request.app.state))
    return Response(await asyncio.to_thread(generate_latest, registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)


router.include_router(_with_key)


def _readiness(state: State) -> Readiness:
    database, workers = state.assigner.snapshots.fresh, state.runtime.pool.workers
    log = database and state.assigner.log.healthy
    status = "draining" if state.draining.is_set() else "ready" if log and workers else "degraded"
    return Readiness.model_validate({"status": status, "database": database, "log": log, "workers": workers})


class _Gauges(Collector):
    def __init__(self, state: State) -> None:
        self._state = state

    def collect(self) -> Iterator[Metric]:
        found = _readiness(self._state)
        yield GaugeMetricFamily(
            "mixwell_database_up", "1 if the database answered the last refresh.", found.database
        )
        yield GaugeMetricFamily("mixwell_log_up", "1 if the last exposures were committed.", found.log)
        yield GaugeMetricFamily("mixwell_workers", "Workers in the pool.", found.workers)
        if not found.database:
            return
        family = GaugeMetricFamily("mixwell_jobs", "Jobs that have not ended.", labels=["state"])
        with suppress(Unavailable), self._state.runtime.db.read() as conn:
            counts = jobs.count_by_state(conn)
            for state in OPEN:
                family.add_metric([state], counts.get(state, 0))
            pending = webhooks.count_pending(conn)
            yield GaugeMetricFamily("mixwell_webhooks_pending", "Deliveries that are not yet sent.", pending)
        yield family
