"""Jobs on a real pool, with handlers whose chunks can be watched, held and made to fail."""

import os
import secrets
import signal
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import psutil
import pytest
from pydantic import BaseModel

from app.base.db.engine import Database
from app.base.jobs import service
from app.base.jobs.driver import drive_jobs
from app.base.jobs.pool import MAX_ATTEMPTS, Pool
from app.base.jobs.supervisor import scheduler_node, supervise, worker_nodes
from app.base.jobs.tls import ensure_certificate
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from app.base.settings import Settings
from benchmarks.postgres import free_port
from mixwell.errors import Invalid, Overloaded, Unavailable
from tests.support.api import eventually

ITEMS, HELD = 8, 5
SQUARES = {"total": sum(n**4 for n in range(ITEMS))}


class Ask(BaseModel):
    folder: str
    fault: str = ""


def square(folder, fault, number):
    """Leaves a mark for each run. The chunk for HELD meets the fault."""
    Path(folder, f"ran-{number}-{os.getpid()}-{secrets.token_hex(4)}").touch()
    if number == HELD:
        if fault == "hold":
            eventually(Path(folder, "go").exists)
        elif fault == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        elif fault:
            raise {"refuse": Invalid, "crash": KeyError}[fault]("the chunk's own words")
    return number**2


def twice_squared(job):
    chunk = partial(square, job.request["folder"], job.request.get("fault"))
    squares = job.runner.map(chunk, range(ITEMS), until=0.8)
    return {"total": sum(job.runner.map(partial(pow, exp=2), squares, until=1))}


@pytest.fixture(scope="module")
def pool_settings(tmp_path_factory):
    folder, address = tmp_path_factory.mktemp("pool"), f"tls://127.0.0.1:{free_port()}"
    settings = Settings(data_dir=folder, scheduler=address, lease_seconds=2, max_waiting_jobs=3)
    ensure_certificate(settings.certificate)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MIXWELL_DATA_DIR", str(folder))
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
        with supervise([scheduler_node(address), *worker_nodes(address, "127.0.0.1", 2)]):
            yield settings


@contextmanager
def driving(settings, url):
    """What an API process does for jobs."""
    with ExitStack() as stack:
        runtime = Runtime(settings, stack.enter_context(closing(Database(url))), Pool(settings))
        stack.callback(runtime.pool.close)
        stack.enter_context(Periodic("pool", 0.1, runtime.pool.maintain))
        eventually(lambda: runtime.pool.workers == 2)
        stack.enter_context(drive_jobs(runtime, {"squares": twice_squared}))
        yield runtime


class Bench:
    def __init__(self, db, settings, folder):
        self.db, self.settings, self.folder = db, settings, folder

    def submit(self, fault=""):
        with self.db.write() as conn:
            return service.submit(
                conn, self.settings, "squares", Ask(folder=str(self.folder), fault=fault)
            ).id

    def get(self, job_id):
        with self.db.read() as conn:
            return service.get(conn, job_id)

    def ended(self, job_id):
        return eventually(lambda: (job := self.get(job_id)).ended and job, 120)

    def runs(self, number):
        return list(self.folder.glob(f"ran-{number}-*"))

    def hold(self):
        """A job that has saved all of its first step but the chunk that is held."""
        job_id = self.submit("hold")
        eventually(lambda: self.runs(HELD) and self.get(job_id).progress > 0)
        return job_id

    def release(self):
        (self.folder / "go").touch()


@pytest.fixture
def bench(db, pool_settings, tmp_path):
    made = Bench(db, pool_settings, tmp_path)
    yield made
    made.release()


@pytest.fixture
def runtime(db, pool_settings):
    with driving(pool_settings, db.url) as made:
        yield made


def test_two_processes_share_the_jobs_and_run_each_once(bench, runtime):
    with driving(bench.settings, bench.db.url):
        jobs = [bench.ended(job_id) for job_id in [bench.submit() for _ in range(3)]]
    assert [(job.state, job.progress, job.result) for job in jobs] == [("succeeded", 1, SQUARES)] * 3
    assert [len(bench.runs(number)) for number in range(ITEMS)] == [3] * ITEMS


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_lease_is_renewed_for_as_long_as_the_job_runs(bench, runtime):
    job_id = bench.hold()
    with driving(bench.settings, bench.db.url):
        time.sleep(1.5 * bench.settings.lease_seconds)
        bench.release()
        assert bench.ended(job_id).result == SQUARES
    assert len(bench.runs(HELD)) == 1


def test_another_process_carries_on_from_the_saved_chunks(bench):
    with driving(bench.settings, bench.db.url):
        job_id = bench.hold()
    with bench.db.read() as conn:
        saved = conn.exec_driver_sql("SELECT item FROM job_chunks").scalars().all()
    assert bench.get(job_id).state == "queued"
    bench.release()
    with driving(bench.settings, bench.db.url):
        assert bench.ended(job_id).result == SQUARES
    assert {len(bench.runs(number)) for number in saved} == {1}


def test_a_cancelled_job_stays_cancelled_and_leaves_no_chunks(bench, runtime):
    job_id = bench.hold()
    with bench.db.write() as conn:
        assert service.cancel(conn, job_id).state == "cancelled"
    bench.release()
    assert bench.ended(bench.submit()).state == "succeeded"
    assert (bench.get(job_id).state, bench.get(job_id).result) == ("cancelled", None)
    with bench.db.read() as conn:
        assert conn.exec_driver_sql("SELECT count(*) FROM job_chunks").scalar() == 0


@pytest.mark.parametrize(
    ("fault", "words"), [("refuse", "the chunk's own words"), ("crash", "log has the cause")]
)
@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_failure_is_reported(bench, runtime, fault, words):
    job = bench.ended(bench.submit(fault))
    assert (job.state, job.result) == ("failed", None)
    assert words in job.error


def test_the_queue_is_bounded(bench):
    for _ in range(3):
        bench.submit()
    with pytest.raises(Overloaded, match="limit"):
        bench.submit()


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_job_that_always_kills_its_worker_fails_and_spares_the_others(bench, runtime):
    deadly, innocent = bench.submit("die"), bench.submit()
    assert bench.ended(innocent).result == SQUARES
    job = bench.ended(deadly)
    assert job.state == "failed"
    assert "stopped its worker" in job.error


@pytest.mark.parametrize("backend", ["sqlite"])
def test_the_pool_listens_on_loopback_only_and_refuses_another_certificate(runtime, tmp_path):
    nodes = [child for child in psutil.Process().children() if runtime.settings.scheduler in child.cmdline()]
    assert len(nodes) == 3
    assert {connection.laddr.ip for node in nodes for connection in node.net_connections()} == {"127.0.0.1"}
    stranger = runtime.settings.model_copy(update={"tls_file": tmp_path / "other.pem"})
    ensure_certificate(stranger.certificate)
    with closing(Pool(stranger)) as pool:
        pool.maintain()
        assert pool.workers == 0


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_task_that_a_worker_cannot_start_fails_its_job(bench, runtime, monkeypatch):
    monkeypatch.setattr("app.base.jobs.pool._execute", int)  # it raises on any payload
    assert bench.ended(bench.submit()).state == "failed"


@pytest.mark.parametrize("backend", ["sqlite"])
def test_only_so_many_requests_wait_for_workers(bench, runtime):
    with ThreadPoolExecutor(25) as threads:
        calls = [threads.submit(runtime.pool.call, square, bench.folder, "hold", HELD) for _ in range(25)]
        assert isinstance(next(as_completed(calls)).exception(), Overloaded)
        bench.release()
    assert [call.result() for call in calls if not call.exception()] == [HELD**2] * 24


@pytest.mark.parametrize("backend", ["sqlite"])
def test_a_call_returns_raises_or_gives_up(runtime, tmp_path):
    assert runtime.pool.call(os.getpid) != os.getpid()
    with pytest.raises(Invalid, match="own words"):
        runtime.pool.call(square, tmp_path, "refuse", HELD)
    assert len(list(tmp_path.glob("ran-*"))) == 1
    with pytest.raises(Unavailable):
        runtime.pool.call(square, tmp_path, "die", HELD)
    assert len(list(tmp_path.glob("ran-*"))) >= 1 + MAX_ATTEMPTS  # Dask may add a run of its own
