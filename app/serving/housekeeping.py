"""Hourly: apply the retention period, and remove what crashes and cancellations left on disk."""

import logging
import shutil
import time
from datetime import timedelta
from pathlib import Path

from sqlalchemy import select

from app.base.db.columns import now
from app.base.jobs.driver import job_folders
from app.base.jobs.schemas import OPEN
from app.base.jobs.tables import jobs
from app.base.runtime import Runtime
from app.serving.events.erasure import erase_older, erase_older_events

logger = logging.getLogger(__name__)

EVERY_SECONDS = 3600
_ABANDONED_SECONDS = 24 * 3600


def keep_house(runtime: Runtime) -> None:
    folders = list(job_folders(runtime).glob("*"))  # listed first, to leave out a job that starts now
    with runtime.db.read() as conn:
        open_jobs = set(conn.scalars(select(jobs.c.id).where(jobs.c.state.in_(OPEN))))
    left = [folder for folder in folders if folder.name not in open_jobs]
    left += [folder for folder in (runtime.settings.data_dir / "scratch").glob("*") if _abandoned(folder)]
    for folder in left:
        shutil.rmtree(folder, ignore_errors=True)

    if days := runtime.settings.retention_days:
        cutoff = now() - timedelta(days=days)
        erased = erase_older(runtime.db, cutoff)
        erased.events = erase_older_events(runtime.db, cutoff).events
        logger.info("retention applied", extra={"fields": erased.model_dump()})


def _abandoned(folder: Path) -> bool:
    try:
        return time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS
    except FileNotFoundError:
        return False
