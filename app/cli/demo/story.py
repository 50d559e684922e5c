"""The demo: one study, from its start to shipping, driven over HTTP on a server of its own."""

import math
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import httpx
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from app.cli.demo import report
from app.cli.demo.sessions import HIGH_DATA, MORE_PLAYERS, PLAYERS, Sessions
from app.cli.demo.traffic import Platform, call
from app.cli.launch import launch
from app.studies.replies import Decision, Study
from app.studies.schemas import StudyRule
from app.studies.wording import describe_rule, to_decision
from mixwell.api.power import PowerRequest, trial_of, with_past_data
from mixwell.api.tuning_schemas import TuningResult
from mixwell.data.memory import table_of_units
from mixwell.errors import Unavailable
from mixwell.method.decision.forecast import cluster_variance
from mixwell.method.decision.rule import apply_rule
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.results import Analysis
from mixwell.method.runner import Inline

KEY = "player"
_PATH = f"/v1/studies/{KEY}"
_RULE = {
    "metric": "stalls",
    "direction": "lower",
    "guardrails": [{"metric": "bitrate", "at_least": -5, "percent": True}],
    "settle_seconds": 0,  # each session is logged whole
}
_LEAST_GAIN = {"effect": 15, "percent": True}
_ABOUT = {
    "description": "Which video player stalls least? The sessions are simulated.",
    "terms": {"cluster": "session", "unit": "video"},
}

Report = Callable[[float], object]


def run(seed: int, sessions: int, staged: bool, browse: bool) -> None:
    # Leaving by an exception stops the server and removes its folder; these signals' default would not.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, frame: sys.exit(128 + number))
    console, rng = Console(markup=False, highlight=False, emoji=False), np.random.default_rng(seed)
    players = PLAYERS if staged else PLAYERS | MORE_PLAYERS
    rule = {**_RULE, "clusters": sessions, **({} if staged else _LEAST_GAIN)}
    report.introduce(console, len(players), describe_rule(StudyRule.model_validate(rule)))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mixwell-demo-")))
        with _progress(console, "Starting a server and two workers"):
            env = {"MIXWELL_ROUND_NOTICE_SECONDS": "0"}
            server = stack.enter_context(launch(folder, env=env, args=["--workers", "2"]))
        platform = Platform(stack.enter_context(server.client()), KEY, players, rng)
        configs = {arm: asdict(player) for arm, player in players.items()}
        body = {"key": KEY, "arms": list(players), "configs": configs, "rule": rule, "seed": seed, **_ABOUT}
        (_staged if staged else _adaptive)(console, platform, body)
        if browse:
            console.print(
                f"\nBrowse the study at {server.url}/studies/{KEY} and sign in with:", soft_wrap=True
            )
            console.print(f"{server.admin_key}\nCtrl-C stops the server and deletes its data.")
            with suppress(KeyboardInterrupt):
                server.process.wait()


def _adaptive(console: Console, platform: Platform, body: dict[str, Any]) -> None:
    api = platform.api
    call(api, "POST", "/v1/studies", body | {"mode": "adaptive"})
    study, told = Study.model_validate(call(api, "POST", f"{_PATH}/start")), None
    while study.stage == "running":
        latest = study.rounds[-1]
        platform.serve(max(latest.planned_clusters - latest.clusters, 1))
        _wait(api, call(api, "POST", f"{_PATH}/advance")["job_id"], lambda done: None)
        study = Study.model_validate(call(api, "GET", _PATH))
        told = report.round_line(console, study, told)
    study = Study.model_validate(call(api, "POST", study.next[0].path))
    with _progress(console, "Running plain tests, per video and per session"):
        sessions = Sessions.draw(study.cost.plain_test or study.cost.clusters, platform.rng)
        whole, analysis = _plain_test(study, platform, sessions, 1)
        # A test per video is less noisy, so it needs fewer sessions for the same power.
        trial = trial_of(with_past_data(PowerRequest(), analysis, "stalls"))
        fewer = math.ceil(len(sessions.sizes) * cluster_variance(trial, 0) / cluster_variance(trial))
        mixed, _ = _plain_test(study, platform, Sessions.draw(fewer, platform.rng), 0)
    report.conclude(console, study, {"Per video": mixed, "Per session": whole}, platform.players)


def _staged(console: Console, platform: Platform, body: dict[str, Any]) -> None:
    api, main, groups = platform.api, body["rule"]["clusters"], {"high-data": HIGH_DATA}
    pilot = main // 2
    call(api, "POST", "/v1/studies", body | {"groups": groups})
    call(api, "POST", f"{_PATH}/pilot")
    with _progress(console, f"Pilot: {pilot:,} sessions at rho_t 0, 0.5 and 1") as advance:
        platform.serve(pilot, advance)
    with _progress(console, "Tuning the design") as advance:
        # Spillover is taken to depend on the share of high-data players, which is nearly true.
        options = {"slopes": {"groups": groups}, "replications": 100}  # replayed only if it is small
        asked = call(api, "POST", f"{_PATH}/tune", options)
        tuning = TuningResult.model_validate(_wait(api, asked["job_id"], advance))
    call(api, "POST", f"{_PATH}/main")
    study = _phase(console, platform, "Main run", main)
    if study.next[0].step == "validation":
        plan = call(api, "POST", f"{_PATH}/validation", {"power": 0.99})["validation"]
        study = _phase(console, platform, f"Validation of {', '.join(plan['arms'][1:])}", plan["clusters"])
    study = Study.model_validate(call(api, "POST", study.next[0].path))
    with _progress(console, "Replaying the same sessions per video and per session"):
        played, designs = Sessions.joined(platform.played), {"Per video": 0, "Per session": 1}
        plain = {name: _plain_test(study, platform, played, rho_t)[0] for name, rho_t in designs.items()}
    report.curve(console, tuning)
    report.conclude(console, study, plain, platform.players)


def _phase(console: Console, platform: Platform, title: str, sessions: int) -> Study:
    with _progress(console, f"{title}: {sessions:,} fresh sessions") as advance:
        platform.serve(sessions, advance)
    with _progress(console, "Deciding") as advance:
        _wait(platform.api, call(platform.api, "POST", f"{_PATH}/decide")["job_id"], advance)
    return Study.model_validate(call(platform.api, "GET", _PATH))


def _wait(api: httpx.Client, job_id: str, advance: Report) -> Any:
    while (job := call(api, "GET", f"/v1/jobs/{job_id}?wait=0.5"))["state"] in ("queued", "running"):
        advance(job["progress"])
    if job["state"] != "succeeded":
        raise Unavailable(f"The demo's job ended as {job['state']}. {job['error']}")
    return job["result"]


def _plain_test(
    study: Study, platform: Platform, sessions: Sessions, rho_t: float
) -> tuple[Decision, Analysis]:
    """What one plain experiment on these sessions decides by the study's rule."""
    rule, rng = study.rule, platform.rng
    assert rule is not None
    arms = sessions.randomize(build_library(DesignSpec((1.0,) * len(study.arms), (rho_t,))), rng)
    table = table_of_units(study.arms, sessions.session, arms, sessions.watch(arms, rng, platform.players))
    analysis = analyse(table, EstimationOptions(), runner=Inline())
    return to_decision(rule, "main", "dm", apply_rule(rule.resolve(), analysis, "dm"), analysis), analysis


@contextmanager
def _progress(console: Console, title: str) -> Iterator[Report]:
    """A bar in a terminal; elsewhere a line as each step starts."""
    if not console.is_terminal:
        console.print(f"{title} …")
        yield lambda done: None
        return
    columns = BarColumn(20), TaskProgressColumn(), TimeElapsedColumn(), TextColumn(title, markup=False)
    with Progress(*columns, console=console) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done: bar.update(task, total=1, completed=done)
        bar.update(task, total=1, completed=1)
