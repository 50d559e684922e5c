"""The ways to start the service, each through to a finished job."""

import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
from starlette.testclient import TestClient

from app.cli.launch import launch
from app.main import create_app
from benchmarks.postgres import free_port
from tests.support.api import ROWS, eventually, ok, run_job, wait_for
from tests.support.command import mixwell

ROOT = Path(__file__).parents[2]
PROGRAMS = Path(sys.executable).parent


def analyse(api):
    dataset = ok(api.post("/v1/datasets", content=ROWS), 201)
    assert run_job(api, "/v1/analyses", {"dataset_id": dataset["id"]})["units"] == 90


@contextmanager
def serving(command, tmp_path, cwd):
    """A client with the key that the server printed. No process may outlive the server."""
    port, log = free_port(), tmp_path / "log"
    env = os.environ | {"MIXWELL_DATA_DIR": str(tmp_path / "data")}
    with log.open("w") as output:
        process = psutil.Popen(
            [*command, "--port", str(port)], cwd=cwd, env=env, stdout=output, stderr=subprocess.STDOUT
        )

    def ready():
        assert process.poll() is None, log.read_text()
        with suppress(httpx.TransportError):
            return api.get("/readyz?strict=true").is_success

    try:
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=180, trust_env=False) as api:
            eventually(ready, 180)
            (key,) = re.findall(r"only this once: (\S+)", log.read_text())
            api.headers["Authorization"] = f"Bearer {key}"
            yield api
        children = process.children(recursive=True)
    finally:
        process.terminate()
        process.wait(60)
    eventually(lambda: not any(map(alive, children)))
    assert "Traceback" not in log.read_text()


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_two_uvicorn_workers_on_a_fresh_data_folder(tmp_path):
    with serving([PROGRAMS / "uvicorn", "app.main:app", "--workers", "2"], tmp_path, ROOT) as api:
        analyse(api)
        eventually(lambda: (tmp_path / "log").read_text().count("startup complete") == 2)


def test_the_command_in_a_folder_with_its_own_app_package(tmp_path):
    (tmp_path / "app").mkdir()
    (tmp_path / "app" / "__init__.py").write_text("raise SystemExit('the wrong app')")
    command = [PROGRAMS / "mixwell", "serve", "--workers", "1", "--processes", "2"]
    with serving(command, tmp_path, tmp_path) as api:
        analyse(api)
    assert "the wrong app" not in (tmp_path / "log").read_text()


def test_under_a_test_client(tmp_path, monkeypatch):
    monkeypatch.setenv("MIXWELL_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("MIXWELL_ADMIN_KEY", "a key for this test alone")
    headers = {"Authorization": "Bearer a key for this test alone"}
    with TestClient(create_app(standalone=True), headers=headers) as api:
        analyse(api)


def test_jobs_that_the_first_release_left_unfinished_run_to_their_end(tmp_path):
    backup = ROOT / "tests" / "compat" / "releases" / "0.1.0" / "sqlite.tar.gz"
    mixwell("restore", backup, env={"MIXWELL_DATA_DIR": tmp_path})
    with closing(sqlite3.connect(tmp_path / "mixwell.db")) as conn, conn:
        reopen = "UPDATE jobs SET state = 'running', lease = 'old', lease_until = 0"
        reopen += ", result = NULL, finished_at = NULL"
        job_ids = [job_id for (job_id,) in conn.execute(f"{reopen} RETURNING id")]
        old_pickle = b"capp.core.estimation.sums\nFirst\n."  # of a module that has gone
        conn.execute("INSERT INTO job_chunks SELECT id, 1, 0, 0, ? FROM jobs", [old_pickle])
    with launch(tmp_path, args=["--workers", "1"]) as server, server.client() as api:
        jobs = [wait_for(api, {"id": job_id}) for job_id in job_ids]
    assert {job["kind"] for job in jobs} == {"analysis", "refresh", "study_tuning", "study_decision"}
    assert [job["error"] or job["state"] for job in jobs] == ["succeeded"] * len(jobs)
