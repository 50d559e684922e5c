"""The demo: one study, from pilot to shipping, driven over HTTP on a server of its own."""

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
from app.cli.demo.sessions import ARMS, HIGH_DATA, PLAYERS, Sessions
from app.cli.demo.traffic import Platform, call
from app.cli.launch import launch
from app.studies.replies import Decision, Study
from app.studies.schemas import StudyRule
from app.studies.wording import describe_rule, to_decision
from mixwell.api.tuning_schemas import TuningResult
from mixwell.data.memory import table_of_units
from mixwell.errors import Unavailable
from mixwell.method.decision.rule import apply_rule
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.runner import Inline

KEY = "player"
_PATH = f"/v1/studies/{KEY}"
_RULE = {
    "metric": "stalls",
    "direction": "lower",
    "guardrails": [{"metric": "bitrate", "at_least": -5, "percent": True}],
}

Report = Callable[[float], object]


def run(seed: int, sessions: int, browse: bool) -> None:
    # Leaving by an exception stops the server and removes its folder; these signals' default would not.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, frame: sys.exit(128 + number))
    console, rng = Console(markup=False, highlight=False, emoji=False), np.random.default_rng(seed)
    rule = StudyRule.model_validate({**_RULE, "clusters": sessions})
    report.introduce(console, describe_rule(rule))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mixwell-demo-")))
        with _progress(console, "Starting a server and two workers"):
            server = stack.enter_context(launch(folder, args=["--workers", "2"]))
        api = stack.enter_context(server.client())
        platform = Platform(api, KEY, rng)
        study, tuning = _study(console, platform, rule, seed)
        with _progress(console, "Replaying per video and per session"):
            traffic = Sessions.joined(platform.played)
            plain = {
                name: _plain_test(rule, traffic, rho_t, rng)
                for name, rho_t in (("Per video", 0), ("Per session", 1))
            }
        report.curve(console, tuning)
        report.conclude(console, study, plain, traffic)
        if browse:
            console.print(
                f"\nBrowse the study at {server.url}/studies/{KEY} and sign in with:", soft_wrap=True
            )
            console.print(f"{server.admin_key}\nCtrl-C stops the server and deletes its data.")
            with suppress(KeyboardInterrupt):
                server.process.wait()


def _study(console: Console, platform: Platform, rule: StudyRule, seed: int) -> tuple[Study, TuningResult]:
    api, pilot = platform.api, rule.clusters // 2
    configs = {arm: asdict(player) for arm, player in PLAYERS.items()}
    body = {"key": KEY, "arms": ARMS, "configs": configs, "groups": {"high-data": HIGH_DATA}, "seed": seed}
    call(api, "POST", "/v1/studies", body)
    call(api, "PUT", f"{_PATH}/rule", rule.model_dump(exclude_unset=True, exclude={"definitions"}))
    call(api, "POST", f"{_PATH}/pilot")
    with _progress(console, f"Pilot: {pilot:,} sessions at rho_t 0, 0.5 and 1") as advance:
        platform.serve(pilot, advance)
    with _progress(console, "Tuning the design") as advance:
        # Spillover is taken to depend on the share of high-data players, which is nearly true.
        options = {"slopes": {"groups": body["groups"]}, "replications": 100}  # replayed only if it is small
        asked = call(api, "POST", f"{_PATH}/tune", options)
        tuning = TuningResult.model_validate(_wait(api, asked["job_id"], advance))
    call(api, "POST", f"{_PATH}/main")
    study = _phase(console, platform, "Main run", rule.clusters)
    if study.next[0].step == "validation":
        plan = call(api, "POST", f"{_PATH}/validation", {"power": 0.99})["validation"]
        study = _phase(console, platform, f"Validation of {', '.join(plan['arms'][1:])}", plan["clusters"])
    return Study.model_validate(call(api, "POST", study.next[0].path)), tuning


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


def _plain_test(rule: StudyRule, sessions: Sessions, rho_t: float, rng: np.random.Generator) -> Decision:
    """What one plain experiment on all the study's sessions would have decided by the same rule."""
    arms = sessions.randomize(build_library(DesignSpec((1.0,) * len(ARMS), (rho_t,))), rng)
    table = table_of_units(ARMS, sessions.session, arms, sessions.watch(arms, rng))
    analysis = analyse(table, EstimationOptions(), runner=Inline())
    return to_decision(rule, "main", "dm", apply_rule(rule.resolve(), analysis, "dm"), analysis)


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
