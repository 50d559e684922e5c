"""The Python client beside GrowthBook's Python SDK, per unit, on the same ids.

GrowthBook is given one long-lived instance, which is quicker than the instance per request that its
README shows. It randomizes one id, so a unit's is its cluster's and its own joined, made beforehand.
"""

import asyncio
import json
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
FEATURES = {"bitrate": {"defaultValue": "control", "rules": [RULE]}}

Sessions = list[tuple[str, list[str]]]
Contender = Callable[[Sessions], float]  # CPU seconds to assign them all


def run(quick: bool) -> Iterable[Figure]:
    sessions = [
        (
            f"session-{cluster:08d}",
            [f"video-{cluster * unit % 99991:05d}" for unit in range(1, UNITS_PER_CLUSTER + 1)],
        )
        for cluster in range(1, 201 if quick else 2001)
    ]
    with _sink() as url:
        contenders: dict[str, Contender] = {
            "Mixwell, not logging": lambda work: _mixwell(work, url, log=False),
            "Mixwell, buffering exposures": lambda work: _mixwell(work, url, log=True),
            "Mixwell, buffering and sending them": lambda work: _mixwell(work, url, log=True, send=True),
            "GrowthBook feature": lambda work: _growthbook(work, inline=False, track=False),
            "GrowthBook inline experiment": lambda work: _growthbook(work, inline=True, track=False),
            "GrowthBook inline experiment, older hash": lambda work: _growthbook(
                work, True, False, hashing=1
            ),
            "GrowthBook async client": lambda work: asyncio.run(_growthbook_async(work)),
            "GrowthBook feature, tracking": lambda work: _growthbook(work, inline=False, track=True),
            "GrowthBook inline experiment, tracking": lambda work: _growthbook(work, inline=True, track=True),
        }
        # Rounds are interleaved, so that a busy spell on the machine falls on all alike.
        rounds = [
            {name: work(sessions) for name, work in contenders.items()} for _ in range(3 if quick else 9)
        ]
    best = {name: min(seconds[name] for seconds in rounds) for name in contenders}
    for name, seconds in best.items():
        yield Figure(f"{name}: µs a unit", f"{seconds / len(sessions) / UNITS_PER_CLUSTER * 1e6:.2f}")

    peer = f"GrowthBook {version('growthbook')} at its quickest"
    quickest = min(seconds for name, seconds in best.items() if name.startswith("GrowthBook"))
    tracking = min(seconds for name, seconds in best.items() if name.endswith("tracking"))
    buffering, sending = best["Mixwell, buffering exposures"], best["Mixwell, buffering and sending them"]
    yield at_least(f"Speed over {peer}, neither logging", quickest / best["Mixwell, not logging"], 10)
    yield at_least("Speed over GrowthBook, both buffering exposures", tracking / buffering, 10)
    yield Figure(f"Speed over {peer}, only Mixwell buffering", f"{quickest / buffering:.3g}")
    yield Figure("Speed over GrowthBook buffering, with Mixwell sending too", f"{tracking / sending:.3g}")


def _mixwell(sessions: Sessions, url: str, log: bool, send: bool = False) -> float:
    batch_size = 5_000 if send else 100_000
    with Client(url, "key", "bitrate", batch_size=batch_size, flush_interval=60, wait=30) as client:
        started = time.process_time()
        for cluster, units in sessions:
            assignments = client.assign(cluster, units, log=log)
        if send:
            client.flush()
        seconds = time.process_time() - started
    if not assignments[0].enrolled or client.stats.sent != log * len(sessions) * UNITS_PER_CLUSTER:
        raise RuntimeError(f"The client did not do the work that was timed: {client.stats}")
    return seconds


def _growthbook(sessions: Sessions, inline: bool, track: bool, hashing: int = 2) -> float:
    tracked = []

    def keep(experiment: Any, result: Any, user_context: Any) -> None:
        tracked.append(result)

    book = GrowthBook(features=FEATURES, on_experiment_viewed=keep if track else None)
    experiment, users = Experiment(**{**RULE, "hashVersion": hashing}), _users(sessions)
    started = time.process_time()
    for attributes in users:
        book.set_attributes(attributes)
        result = book.run(experiment) if inline else book.eval_feature("bitrate").experimentResult
    seconds = time.process_time() - started
    book.destroy()
    if not result.inExperiment or len(tracked) != track * len(users):
        raise RuntimeError("GrowthBook did not do the work that was timed.")
    return seconds


async def _growthbook_async(sessions: Sessions) -> float:
    client = GrowthBookClient(Options())
    await client.set_features(FEATURES)
    experiment, users = Experiment(**RULE), _users(sessions)
    started = time.process_time()
    for attributes in users:
        result = await client.run(experiment, UserContext(attributes=attributes))
    seconds = time.process_time() - started
    await client.close()
    if not result.inExperiment:
        raise RuntimeError("GrowthBook did not do the work that was timed.")
    return seconds


def _users(sessions: Sessions) -> list[dict[str, str]]:
    return [{"id": f"{cluster}:{unit}"} for cluster, units in sessions for unit in units]


def _snapshot() -> dict[str, object]:
    """Just short of all traffic, so that the client must hash for enrolment too."""
    library = build_library(DesignSpec((1, 1, 1), (0.6,)))
    return {
        "recipe": 1,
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
def _sink() -> Iterator[str]:
    """A server that gives the snapshot and discards exposures: what is timed is the client's work."""
    snapshot = json.dumps(_snapshot()).encode()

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
