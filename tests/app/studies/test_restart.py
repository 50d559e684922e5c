"""A job's handler runs again from the top after a crash, perhaps once the study has its result."""

from contextlib import closing

import pytest

from app.base.db.engine import Database
from app.base.jobs.driver import JobContext
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.studies import tasks
from mixwell.errors import Conflict
from mixwell.method.runner import Inline
from tests.support.api import ok


def test_a_decision_job_that_runs_again_changes_nothing(sqlite_server, sqlite_study, tmp_path):
    study = sqlite_study
    study.tuned_on_upload()
    ok(study.post("main", dataset_id=study.upload(120)))
    job, decided = study.job("decide"), study.get()
    settings = Settings(data_dir=sqlite_server.data_dir)
    with closing(Database(settings.database)) as db:
        runtime = Runtime(settings, db, pool=None)
        again = tasks.decision(JobContext(job["id"], job["request"], runtime, Inline(), tmp_path))
        with pytest.raises(Conflict, match="no longer waits"):
            tasks.decision(JobContext("job_other", job["request"], runtime, Inline(), tmp_path))
    assert again.decision.model_dump(mode="json") == decided["decision"]
    assert study.get() == decided
