import os
import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest
from sqlalchemy import select

from app.base.db.bulk import bulk_insert
from app.base.db.columns import now, to_micros
from app.base.runtime import Runtime
from app.base.settings import Settings, load_settings
from app.cli.launch import launch
from app.experiments.layers import open_series
from app.serving.events.tables import exposures
from app.serving.housekeeping import keep_house
from benchmarks.postgres import free_port
from mixwell.errors import Invalid
from tests.support.api import ROWS, assign, eventually, exported, make_experiment, ok, run_job
from tests.support.command import mixwell
from tests.support.servers import webhook_receiver


def one_sentence(*args, **settings):
    env = {f"MIXWELL_{name.upper()}": value for name, value in settings.items()}
    (line,) = mixwell(*args, env=env, status=1).stderr.splitlines()
    return line


def test_help_imports_nothing_heavy():
    code = "import sys, app.cli; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numpy", "scipy", "fastapi", "sqlalchemy", "duckdb", "pyarrow", "distributed"}


def test_a_port_in_use(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port" in one_sentence("serve", "--port", taken.getsockname()[1], data_dir=tmp_path)


@pytest.mark.parametrize(
    "url", ["postgresql://me:hunter2@127.0.0.1:{port}/x", "hunter2", "mysql://me:hunter2@127.0.0.1/x"]
)
def test_a_wrong_database_address(tmp_path, url):
    line = one_sentence("serve", "--port", 0, data_dir=tmp_path, database_url=url.format(port=free_port()))
    assert "MIXWELL_DATABASE_URL" in line
    assert "hunter2" not in line


def test_a_database_from_a_newer_release(tmp_path):
    with closing(sqlite3.connect(tmp_path / "mixwell.db")) as conn:
        conn.executescript("CREATE TABLE alembic_version AS SELECT '9999' AS version_num")
    assert "upgrade Mixwell" in one_sentence("serve", "--port", 0, data_dir=tmp_path)


def test_a_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert "MIXWELL_DATA_DIR" in one_sentence("serve", "--port", 0, data_dir=tmp_path / "file" / "data")


def test_other_mistakes_at_start_up(tmp_path):
    assert "MIXWELL_RETENTION_DAYS" in one_sentence("serve", data_dir=tmp_path, retention_days="forever")
    assert "MIXWELL_SCHEDULER" in one_sentence("worker", data_dir=tmp_path)
    assert "mixwell certs" in one_sentence("scheduler", "--port", 0, data_dir=tmp_path)


def test_a_backup_of_a_running_server_restores_whole(backend, database_url, request, tmp_path):
    def view(api):
        median = {"name": "median", "of": "y", "quantile": 0.5}  # it needs the upload's kept columns
        analysis = run_job(api, "/v1/analyses", {"dataset_id": dataset["id"], "metrics": ["y", median]})
        live = eventually(lambda: ok(api.get(f"/v1/experiments/{key}/results"))["analysis"])
        stored = [api.get(f"/v1/{kind}").text for kind in ("events", "webhooks", "metrics")]
        return analysis, live, stored, exported(api, key), assign(api, key, "new", list("abc"), log=False)

    old = {"MIXWELL_DATA_DIR": tmp_path / "old", "MIXWELL_DATABASE_URL": database_url}
    new = {"MIXWELL_DATA_DIR": tmp_path / "new?a=b #1", "MIXWELL_DATABASE_URL": ""}
    if backend == "postgresql":
        postgres = request.getfixturevalue("postgres")
        new["MIXWELL_DATABASE_URL"] = postgres.create_database()
        old["PATH"] = new["PATH"] = f"{postgres.programs}{os.pathsep}{os.environ['PATH']}"

    def serving(env):
        variables = {name: str(value) for name, value in env.items()} | {
            "MIXWELL_WEBHOOK_NETWORKS": "127.0.0.1"
        }
        return launch(env["MIXWELL_DATA_DIR"], env=variables, args=["--workers", "1"])

    with webhook_receiver() as receiver, serving(old) as server, server.client() as api:
        ok(api.put("/v1/metrics/stalls", json={"of": {"event": "stall"}}))
        ok(api.post("/v1/webhooks", json={"url": receiver.url}), 201)
        key, dataset = (
            make_experiment(api, metrics=["stalls"]),
            ok(api.post("/v1/datasets", content=ROWS), 201),
        )
        assign(api, key, "s", list("abc"), segments={"device": "tv"})
        ok(
            api.post(
                "/v1/events",
                json={"events": [{"id": "e", "name": "stall", "cluster_id": "s", "unit_id": "a"}]},
            )
        )
        before = view(api)
        folders = {path.name for path in server.data_dir.iterdir() if path.is_dir()}
        assert folders <= {"datasets", "cache", "jobs", "scratch"}, "does a new folder belong in backups?"
        mixwell("backup", tmp_path / "backup.tar", env=old)
    assert "not empty" in mixwell("restore", tmp_path / "backup.tar", env=old, status=1).stderr
    assert "not a whole backup" in mixwell("restore", __file__, env=new, status=1).stderr
    mixwell("restore", tmp_path / "backup.tar", env=new)
    with serving(new) as server, server.client() as api:
        assert view(api) == before
        make_experiment(api)  # PostgreSQL's sequences came back too


def test_housekeeping_applies_the_retention_period_and_removes_dead_jobs_folders(db, tmp_path):
    with db.write() as conn:
        series_id = open_series(conn, "key", None)
        ages = {"old": 31, "recent": 29}
        rows = [
            (series_id, name, "v", 1, 1, 0, 0, to_micros(now() - timedelta(days)), None, None, None)
            for name, days in ages.items()
        ]
        bulk_insert(conn, exposures, rows)
    for folder in ("jobs/job_gone", "scratch/in_use"):
        (tmp_path / folder).mkdir(parents=True)

    def clusters_after(**settings):
        keep_house(Runtime(Settings(data_dir=tmp_path, **settings), db, pool=None))
        with db.read() as conn:
            return set(conn.scalars(select(exposures.c.cluster_id)))

    assert clusters_after() == {"old", "recent"}
    assert clusters_after(retention_days=30) == {"recent"}
    assert [folder.name for folder in tmp_path.glob("*/*")] == ["in_use"]


def test_the_manual_describes_every_setting():
    manual = (Path(__file__).parents[3] / "docs" / "operating.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in manual] == []


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("WAREHOUSES", '{"main": "postgresql://me:hunter2@127.0.0.1/x"'),
        ("WAREHOUSES", '{"main": ["hunter2"]}'),
        ("WEBHOOK_NETWORKS", "127.0.0.0/8,intranet"),
        ("ROOT_PATH", "/a/../b"),
        ("ROUND_NOTICE_SECONDS", "-1"),
        ("UNIT_TERM", "<b>"),
    ],
)
def test_a_bad_setting_is_named_and_its_value_is_not_shown(name, value, monkeypatch):
    monkeypatch.setenv(f"MIXWELL_{name}", value)
    with pytest.raises(Invalid, match=f"MIXWELL_{name} is not valid") as caught:
        load_settings()
    assert "hunter2" not in str(caught.value)
