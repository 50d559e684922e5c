"""Puts the features together into one API process."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from functools import partial
from typing import Any

from fastapi import FastAPI
from starlette.middleware.errors import ServerErrorMiddleware
from starlette.types import ASGIApp

from app.analysis.analyses import routes as analyses
from app.analysis.analyses.tasks import HANDLERS as ANALYSIS_JOBS
from app.analysis.datasets import routes as datasets
from app.analysis.guardrails import monitor as guardrails
from app.analysis.live import routes as live
from app.analysis.metrics import routes as metrics
from app.analysis.suggestions import routes as suggestions
from app.analysis.suggestions.service import HANDLERS as SUGGESTION_JOBS
from app.analysis.tunings import routes as tunings
from app.analysis.tunings.service import HANDLERS as TUNING_JOBS
from app.analysis.warehouses import routes as warehouses
from app.base import health
from app.base.db.engine import Database
from app.base.jobs import routes as jobs
from app.base.jobs.driver import drive_jobs
from app.base.jobs.pool import Pool
from app.base.jobs.supervisor import local_pool
from app.base.keys import routes as keys
from app.base.keys.service import Keyring
from app.base.logs import configure_logging
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from app.base.settings import Settings, load_settings
from app.base.startup import prepare_server
from app.base.web import openapi, problems
from app.base.web.body import BodyBudget
from app.base.web.gateway import Gateway
from app.base.webhooks import routes as webhooks
from app.dashboard import routes as dashboard
from app.experiments import routes as experiments
from app.experiments.designs import routes as designs
from app.experiments.rosters import routes as rosters
from app.experiments.snapshots import Snapshots
from app.serving import housekeeping
from app.serving.assignment import routes as assignment
from app.serving.assignment.fast_path import AssignFastPath
from app.serving.assignment.log import ExposureLog
from app.serving.assignment.service import Assigner
from app.serving.events import routes as events
from app.serving.ofrep import routes as ofrep
from app.serving.sql import routes as sql
from app.studies import routes as studies
from app.studies.tasks import HANDLERS as STUDY_JOBS
from mixwell import __version__
from mixwell.errors import Unavailable

logger = logging.getLogger(__name__)

# Each module has a `router`. Routes are matched, and listed in the API reference, in this order.
# It may also have `HANDLERS`, its jobs by kind, and `background(runtime)`, a context manager for its threads.
_FEATURES = (
    assignment,
    ofrep,
    events,
    designs,
    rosters,
    experiments,
    sql,
    warehouses,
    datasets,
    metrics,
    analyses,
    live,
    tunings,
    studies,
    suggestions,
    jobs,
    keys,
    webhooks,
    health,
    dashboard,
)
_JOB_HANDLERS = ANALYSIS_JOBS | TUNING_JOBS | STUDY_JOBS | SUGGESTION_JOBS

_LARGE_BODIES_AT_ONCE = 4


class _Api(FastAPI):
    def build_middleware_stack(self) -> ASGIApp:
        """Without Starlette's outermost layer, which answers a crash in plain text. `Gateway` answers it."""
        stack = super().build_middleware_stack()
        return stack.app if isinstance(stack, ServerErrorMiddleware) else stack

    def openapi(self) -> dict[str, Any]:
        return self.openapi_schema or openapi.complete(super().openapi())


def create_api() -> FastAPI:
    api = _Api(
        title="Mixwell",
        version=__version__,
        summary="Design, assign and analyse experiments whose units affect each other.",
        lifespan=_lifespan,
        docs_url=None,  # FastAPI's pages load scripts from another host; the dashboard serves /docs
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in problems.HANDLED:
        api.add_exception_handler(kind, problems.handle)
    for feature in _FEATURES:
        api.include_router(feature.router)
    return api


def create_app(*, standalone: bool = False) -> ASGIApp:
    """The ASGI application.

    By default it expects a migrated database and a running pool, as `mixwell serve` provides. A `standalone`
    one migrates the database when it starts, and runs its own pool unless MIXWELL_SCHEDULER names one.
    """
    settings = load_settings()
    configure_logging(settings.log_level)
    api = create_api()
    api.state.settings, api.state.standalone = settings, standalone
    return Gateway(
        AssignFastPath(api, api.state, settings.max_json_bytes), settings.max_requests, settings.root_path
    )


def __getattr__(name: str) -> ASGIApp:
    """`app`, for `uvicorn app.main:app`. It is made on first use, so that an import reads no settings."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = made = create_app(standalone=True)
    return made


@asynccontextmanager
async def _lifespan(api: FastAPI) -> AsyncIterator[None]:
    settings: Settings = api.state.settings
    with ExitStack() as stack:
        if api.state.standalone:
            prepare_server(settings)
            if settings.scheduler is None:
                settings = settings.model_copy(update={"scheduler": stack.enter_context(local_pool())})
        db, draining = stack.enter_context(closing(Database(settings.database))), _watch_for_shutdown()
        keyring, snapshots = _load_for_assignment(db, draining)
        pool = stack.enter_context(closing(Pool(settings)))
        runtime = Runtime(settings, db, pool)
        assigner = Assigner(snapshots, ExposureLog(db, settings), settings)
        state = api.state
        state.runtime, state.keyring, state.assigner = runtime, keyring, assigner
        state.authenticate, state.draining = keyring.authenticate, draining
        state.body_budget = BodyBudget(_LARGE_BODIES_AT_ONCE * settings.max_json_bytes)
        with _background(runtime, keyring, assigner.snapshots):
            # Each step of the log's commit waits this long for the busy event loop to give up the GIL.
            sys.setswitchinterval(0.0005)
            gc.freeze()  # or every full collection would walk all the imported modules while requests wait
            yield
            await assigner.log.close()


def _load_for_assignment(db: Database, draining: threading.Event) -> tuple[Keyring, Snapshots]:
    """One process of several waits out an outage: uvicorn would stop them all if it failed to start."""
    while True:
        try:
            return Keyring(db), Snapshots(db)
        except Unavailable as error:
            logger.warning("waiting for the database before serving: %s", error)
            if multiprocessing.parent_process() is None or draining.wait(1):
                raise


@contextmanager
def _background(runtime: Runtime, keyring: Keyring, snapshots: Snapshots) -> Iterator[None]:
    refresh = runtime.settings.refresh_seconds
    with ExitStack() as stack:
        stack.enter_context(Periodic("keys", refresh, keyring.refresh))
        stack.enter_context(Periodic("snapshots", refresh, snapshots.refresh))
        stack.enter_context(Periodic("pool", 0.5, runtime.pool.maintain))
        stack.enter_context(runtime.leader)
        keep_house = partial(housekeeping.keep_house, runtime)
        stack.enter_context(runtime.leader.periodic("housekeeping", housekeeping.EVERY_SECONDS, keep_house))
        stack.enter_context(guardrails.background(runtime))
        handlers = dict(_JOB_HANDLERS)
        for feature in _FEATURES:
            handlers |= getattr(feature, "HANDLERS", {})
            if hasattr(feature, "background"):
                stack.enter_context(feature.background(runtime))
        stack.enter_context(drive_jobs(runtime, handlers))
        yield


def _watch_for_shutdown() -> threading.Event:
    """An event that is set when the server starts to drain, so that long waits can end early."""
    draining = threading.Event()
    if threading.current_thread() is not threading.main_thread():  # as under a test client: no signals come
        return draining

    def drain(handler: Callable[..., object], *args: object) -> None:
        draining.set()
        handler(*args)

    for number in (signal.SIGINT, signal.SIGTERM):
        if callable(handler := signal.getsignal(number)):
            signal.signal(number, partial(drain, handler))
    if parent := multiprocessing.parent_process():  # one of several: do not outlive a parent that was killed

        def follow() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=follow, daemon=True).start()
    return draining
