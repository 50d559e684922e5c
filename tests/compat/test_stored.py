"""What was stored with any release opens, and gives the same assignments and results."""

import json
from pathlib import Path

import pytest

from tests.compat import stored
from tests.support.api import assign, make_experiment
from tests.support.command import mixwell

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
# Wording may improve, ages grow, and a pace is measured up to now.
FREE = {"age_seconds", "message", "description", "job_id", "clusters_per_day", "expected_at"}


def assert_holds(was, now, where):
    """A later release may add fields, and may differ in a figure's last digits."""
    if isinstance(was, dict):
        for name, value in was.items():
            assert name in now, f"{where}.{name}"
            if name not in FREE:
                assert_holds(value, now[name], f"{where}.{name}")
    elif isinstance(was, list):
        if where.endswith(".notices"):  # this one lapses with the time since the last exposure
            was, now = ([n for n in some if n["code"] != "unfinished_clusters"] for some in (was, now))
        assert len(now) == len(was), where
        for index, pair in enumerate(zip(was, now, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    else:
        assert now == (pytest.approx(was, rel=1e-8, abs=1e-12) if isinstance(was, float) else was), where


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_releases_data_opens_whole(release, backend, request, tmp_path):
    env = stored.environment(
        tmp_path, request.getfixturevalue("postgres") if backend == "postgresql" else None
    )
    mixwell("restore", release / f"{backend}.tar.gz", env=env)
    record = json.loads((release / f"{backend}.json").read_text())
    with stored.serving(tmp_path, env) as server, server.client() as api:
        for call in record["calls"]:
            assert_holds(call["answer"], stored.answer(server, call, record["assign_key"]), call["path"])
        assert assign(api, make_experiment(api), "s", ["v"])["logged"]
