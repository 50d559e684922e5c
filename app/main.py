"""Puts the features together into one API process."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from importlib import import_module
from typing import Any

from fastapi import FastAPI
from starlette.types import ASGIApp

from app import __version__
from app.access.service import Keyring
from app.assignment.express import Express
from app.assignment.log import ExposureLog
from app.assignment.service import Assigner
from app.db.engine import Database
from app.experiments.snapshots import Snapshots
from app.jobs.driver import Handler, drive_jobs
from app.jobs.pool import Pool
from app.logs import configure_logging
from app.operations import housekeeping
from app.periodic import Periodic
from app.runtime import Runtime
from app.settings import Settings, load_settings
from app.web import openapi, problems
from app.web.body import BodyBudget
from app.web.gateway import Gateway

# Each has a `routes.router`. They are matched, and listed in the API reference, in this order.
FEATURES = (
    "assignment",
    "ofrep",
    "events",
    "designs",
    "rosters",
    "experiments",
    "warehouse",
    "datasets",
    "analyses",
    "tunings",
    "studies",
    "suggestions",
    "jobs",
    "access",
    "operations",
    "dashboard",
)
# Each has a `tasks.HANDLERS`, by kind of job.
WITH_JOBS = ("analyses", "tunings", "studies", "suggestions")

_LARGE_BODIES_AT_ONCE = 4


class _Api(FastAPI):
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
    for feature in FEATURES:
        api.include_router(import_module(f"app.{feature}.routes").router)
    return api


def create_app() -> ASGIApp:
    """What uvicorn runs. `mixwell serve` has migrated the database, and said where the scheduler is."""
    settings = load_settings()
    configure_logging(settings.log_level)
    api = create_api()
    api.state.settings = settings
    return Gateway(Express(api, api.state, settings.max_json_bytes), settings.max_requests)


@asynccontextmanager
async def _lifespan(api: FastAPI) -> AsyncIterator[None]:
    settings: Settings = api.state.settings
    with closing(Database(settings.database)) as db, closing(Pool(settings)) as pool:
        runtime, keyring = Runtime(settings, db, pool), Keyring(db)
        assigner = Assigner(Snapshots(db), ExposureLog(db, settings), settings)
        state = api.state
        state.runtime, state.keyring, state.assigner = runtime, keyring, assigner
        state.authenticate, state.draining = keyring.authenticate, _watch_for_shutdown()
        state.body_budget = BodyBudget(_LARGE_BODIES_AT_ONCE * settings.max_json_bytes)
        with _background(runtime, keyring, assigner.snapshots):
            gc.freeze()  # or every full collection would walk all the imported modules while requests wait
            yield
            await assigner.log.close()


@contextmanager
def _background(runtime: Runtime, keyring: Keyring, snapshots: Snapshots) -> Iterator[None]:
    handlers: dict[str, Handler] = {}
    for feature in WITH_JOBS:
        handlers |= import_module(f"app.{feature}.tasks").HANDLERS
    refresh = runtime.settings.refresh_seconds
    with ExitStack() as stack:
        stack.enter_context(Periodic("keys", refresh, keyring.refresh))
        stack.enter_context(Periodic("snapshots", refresh, snapshots.refresh))
        stack.enter_context(Periodic("pool", 0.5, runtime.pool.maintain))
        stack.enter_context(
            Periodic("housekeeping", housekeeping.EVERY_SECONDS, lambda: housekeeping.keep_house(runtime))
        )
        stack.enter_context(drive_jobs(runtime, handlers))
        yield


def _watch_for_shutdown() -> threading.Event:
    """An event that is set when uvicorn starts to drain, so that long waits can end early."""
    draining = threading.Event()
    uvicorns: dict[int, Any] = {
        number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)
    }

    def drain(number: int, frame: object) -> None:
        draining.set()
        uvicorns[number](number, frame)

    for number in uvicorns:
        signal.signal(number, drain)
    if parent := multiprocessing.parent_process():  # one of several: do not outlive a parent that was killed

        def follow() -> None:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=follow, daemon=True).start()
    return draining
