"""The Python client beside GrowthBook's Python SDK, per unit, on the same ids.

GrowthBook is given one long-lived instance, which is quicker than the instance per request that its
README shows. It randomizes one id, so a unit's is its cluster's and its own joined, made beforehand. With an
audience, both get the same condition and attributes, which every cluster meets and whose values vary.
"""

import asyncio
import json
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.metadata import version
from typing import Any

from growthbook import Experiment, GrowthBook, GrowthBookClient, Options, UserContext

from benchmarks.report import Figure, at_least
from mixwell.method.design.build import DesignSpec, build_library
from mixwell_client import Client

ARMS = ["control", "low", "high"]
UNITS_PER_CLUSTER = 10
SALT = "0f1e2d3c4b5a69788796a5b4c3d2e1f0"
# A feature with one experiment rule, and the hash version that GrowthBook's README recommends.
RULE = {"key": "bitrate", "variations": ARMS, "weights": [0.34, 0.33, 0.33], "hashVersion": 2}
AUDIENCE = {"device": {"$in": ["tv", "console"]}, "app.version": {"$vgte": "4.2.0"}, "age": {"$gte": 18}}

Sessions = list[tuple[str, list[str], dict[str, Any] | None]]  # the cluster, its units and its attributes
Condition = dict[str, Any] | None


def run(quick: bool) -> Iterable[Figure]:
    units, rounds = (2_000, 3) if quick else (20_000, 9)
    yield from _race("No audience", _sessions(units, UNITS_PER_CLUSTER, False), None, rounds, 10)
    yield from _race("An audience", _sessions(units, UNITS_PER_CLUSTER, True), AUDIENCE, rounds, 10)
    yield from _race("An audience, one unit a call", _sessions(units // 4, 1, True), AUDIENCE, rounds, None)


def _sessions(units: int, size: int, described: bool) -> Sessions:
    def attributes(n: int) -> dict[str, Any]:
        version = f"{5 + n % 3}.{n % 20}.0"
        return {"device": ("tv", "console")[n % 2], "app": {"version": version}, "age": 18 + n % 60}

    return [
        (
            f"session-{cluster:08d}",
            [f"video-{cluster * unit % 99991:05d}" for unit in range(1, size + 1)],
            attributes(cluster) if described else None,
        )
        for cluster in range(1, units // size + 1)
    ]


def _race(
    case: str, sessions: Sessions, audience: Condition, rounds: int, target: float | None
) -> Iterator[Figure]:
    with _sink(audience) as url:
        ours, theirs = partial(_mixwell, sessions, url), partial(_growthbook, sessions, audience)
        contenders: dict[str, Callable[[], float]] = {  # each gives the CPU seconds that it took
            "Mixwell, not logging": partial(ours, log=False),
            "Mixwell, buffering": partial(ours, log=True),
            "Mixwell, buffering and sending": partial(ours, log=True, send=True),
            "GrowthBook feature": partial(theirs, inline=False, track=False),
            "GrowthBook inline experiment": partial(theirs, inline=True, track=False),
            "GrowthBook inline experiment, older hash": partial(theirs, inline=True, track=False, hashing=1),
            "GrowthBook async client": lambda: asyncio.run(_growthbook_async(sessions, audience)),
            "GrowthBook feature, tracking": partial(theirs, inline=False, track=True),
            "GrowthBook inline experiment, tracking": partial(theirs, inline=True, track=True),
        }
        # Rounds are interleaved, so that a busy spell on the machine falls on all alike.
        times = [{name: work() for name, work in contenders.items()} for _ in range(rounds)]
    units = sum(len(unit_ids) for _, unit_ids, _ in sessions)
    best = {name: min(seconds[name] for seconds in times) / units * 1e6 for name in contenders}
    quickest = min(micros for name, micros in best.items() if name.startswith("GrowthBook"))
    tracking = min(micros for name, micros in best.items() if name.endswith("tracking"))
    for work, peer in (
        ("not logging", quickest),
        ("buffering", tracking),
        ("buffering and sending", tracking),
    ):
        micros = best[f"Mixwell, {work}"]
        what = f"{case}, {work}: {micros:.2f} µs a unit, GrowthBook {version('growthbook')} {peer:.1f}; speed"
        aimed = target is not None and not work.endswith("sending")
        yield at_least(what, peer / micros, target or 0) if aimed else Figure(what, f"{peer / micros:.3g}")


def _mixwell(sessions: Sessions, url: str, log: bool, send: bool = False) -> float:
    batch_size = 5_000 if send else 100_000
    with Client(url, "key", "bitrate", batch_size=batch_size, flush_interval=60, wait=30) as client:
        started = time.process_time()
        for cluster, units, attributes in sessions:
            assignments = client.assign(cluster, units, attributes=attributes, log=log)
        if send:
            client.flush()
        seconds = time.process_time() - started
    if not assignments[0].enrolled or client.stats.sent != log * len(sessions) * len(units):
        raise RuntimeError(f"The client did not do the work that was timed: {client.stats}")
    return seconds


def _growthbook(
    sessions: Sessions, audience: Condition, inline: bool, track: bool, hashing: int = 2
) -> float:
    tracked = []

    def keep(experiment: Any, result: Any, user_context: Any) -> None:
        tracked.append(result)

    book = GrowthBook(features=_features(audience), on_experiment_viewed=keep if track else None)
    experiment, users = Experiment(**{**RULE, "hashVersion": hashing}, condition=audience), _users(sessions)
    started = time.process_time()
    for attributes in users:
        book.set_attributes(attributes)
        result = book.run(experiment) if inline else book.eval_feature("bitrate").experimentResult
    seconds = time.process_time() - started
    book.destroy()
    if not result.inExperiment or len(tracked) != track * len(users):
        raise RuntimeError("GrowthBook did not do the work that was timed.")
    return seconds


async def _growthbook_async(sessions: Sessions, audience: Condition) -> float:
    client = GrowthBookClient(Options())
    await client.set_features(_features(audience))
    experiment, users = Experiment(**RULE, condition=audience), _users(sessions)
    started = time.process_time()
    for attributes in users:
        result = await client.run(experiment, UserContext(attributes=attributes))
    seconds = time.process_time() - started
    await client.close()
    if not result.inExperiment:
        raise RuntimeError("GrowthBook did not do the work that was timed.")
    return seconds


def _features(audience: Condition) -> dict[str, Any]:
    return {"bitrate": {"defaultValue": "control", "rules": [{**RULE, "condition": audience}]}}


def _users(sessions: Sessions) -> list[dict[str, Any]]:
    return [
        {"id": f"{cluster}:{unit}", **(given or {})} for cluster, units, given in sessions for unit in units
    ]


def _snapshot(audience: Condition) -> dict[str, object]:
    """Just short of all traffic, so that the client must hash for enrolment too."""
    library = build_library(DesignSpec((1, 1, 1), (0.6,)))
    return {
        "recipe": 2 if audience else 1,
        "audience": audience,
        "key": "bitrate",
        "revision": 1,
        "status": "running",
        "layer_salt": SALT[::-1],
        "slices": [[0, 2**32 - 1]],
        "salt": SALT,
        "arms": ARMS,
        "configs": {},
        "default_arm": 0,
        "row_cuts": library.row_cuts.tolist(),
        "arm_cuts": library.arm_cuts.tolist(),
    }


@contextmanager
def _sink(audience: Condition) -> Iterator[str]:
    """A server that gives the snapshot and discards exposures: what is timed is the client's work."""
    snapshot = json.dumps(_snapshot(audience)).encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response_only(200)
            self.end_headers()
            self.wfile.write(snapshot)

        do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
