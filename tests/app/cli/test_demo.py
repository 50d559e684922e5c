import os
import re
import signal
import subprocess
import sys

import httpx
import numpy as np
import psutil
import pytest

from app.cli.demo.sessions import ARMS, MORE_PLAYERS, PLAYERS, Sessions, rollout_means
from mixwell.method.design.build import DesignSpec, build_library
from tests.support.command import mixwell


def test_the_stated_truth_is_what_a_rollout_gives():
    rng = np.random.default_rng(0)
    sessions = Sessions.draw(50_000, rng)
    players = PLAYERS | MORE_PLAYERS
    for index, arm in enumerate(players):
        for metric, values in sessions.watch(np.full(sessions.sizes.sum(), index), rng, players).items():
            assert values.mean() == pytest.approx(rollout_means(players)[metric][arm], rel=0.015)


def test_the_player_that_looks_best_per_video_is_worst_under_rollout():
    rng, truth = np.random.default_rng(0), rollout_means()["stalls"]
    sessions = Sessions.draw(20_000, rng)
    arms = sessions.randomize(build_library(DesignSpec((1.0,) * len(ARMS), (0.0,))), rng)
    seen = np.bincount(arms, sessions.watch(arms, rng)["stalls"]) / np.bincount(arms)
    assert truth[ARMS[seen.argmin()]] > truth["control"]
    assert sessions.sizes.var() > 10 * sessions.sizes.mean()


def test_a_small_staged_demo_reports_stays_up_for_browsing_and_leaves_nothing(tmp_path):
    command = [
        sys.executable,
        "-m",
        "app",
        "demo",
        "--staged",
        "--sessions",
        "600",
        "--seed",
        "5",
        "--browse",
    ]
    env, output = {**os.environ, "TMPDIR": str(tmp_path), "PYTHONUTF8": "1"}, ""
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, encoding="utf-8") as demo:
        try:
            while "Ctrl-C" not in output and (line := demo.stdout.readline()):
                output += line
            url, key = re.search(r"(http://127\.0\.0\.1:\d+)/studies/player.*\n(\S+)", output).groups()
            headers = {"Authorization": f"Bearer {key}"}
            study = httpx.get(f"{url}/v1/studies/player", headers=headers, trust_env=False).json()
            started = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.send_signal(signal.SIGTERM)
    assert study["stage"] == "finished"
    assert [phase["clusters"] for phase in study["phases"][:2]] == [300, 600]
    for words in (
        "Pilot: 300",
        "RMSE",
        "Truth",
        "Per video",
        "Per session",
        "truly best player is predictive",
    ):
        assert words in output
    assert psutil.wait_procs(started, timeout=30)[1] == []
    assert not list(tmp_path.glob("mixwell-demo-*"))


def test_a_small_adaptive_demo_shows_its_rounds_and_both_plain_tests():
    output = mixwell("demo", "--sessions", "400", "--no-browse").stdout
    for words in ("11 video players", "Round  1", "This study", "Per video", "Per session", "has finished"):
        assert words in output
