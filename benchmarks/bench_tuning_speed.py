"""Replay against a unit-level statsmodels loop; two workers against one; and 43 million clusters."""

import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import numpy as np
from threadpoolctl import threadpool_limits

from app.cli.launch import launch
from benchmarks.bench_tuning_groups import video_problem
from benchmarks.report import Figure
from benchmarks.reproduce import setting
from mixwell.method.runner import Inline
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan
from mixwell.method.tuning.problem import Candidate, SearchOptions, TuningProblem
from mixwell.method.tuning.replay import ReplayTask, replay
from mixwell.method.tuning.tune import tune

ROUNDS = 3


def run(quick: bool) -> Iterable[Figure]:
    with threadpool_limits(1):  # idle BLAS threads spin, which would count against both sides' CPU time
        yield from _against_statsmodels(quick)
        yield from _by_scale(quick)
    yield from _by_workers(quick)


def _against_statsmodels(quick: bool) -> Iterable[Figure]:
    problem, rng = setting(0.3, 0.1), np.random.default_rng(0)
    ours, theirs = (1000, 20) if quick else (10_000, 200)
    task = ReplayTask(Candidate(1 / 1.9), range(ours), np.zeros(2), None)
    fast = _fastest(lambda _: replay(problem, True, task), ROUNDS) / ours
    slow = _fastest(lambda _: [_on_unit_rows(problem, 0.9, rng) for _ in range(theirs)], ROUNDS) / theirs
    yield Figure("A replication, DM and LM with HC1", f"{fast * 1e6:.0f} µs; statsmodels {slow * 1e3:.1f} ms")
    yield Figure("Replay's speed over a unit-level statsmodels loop's", f"{slow / fast:.3g}")


def _on_unit_rows(problem: TuningProblem, kappa: float, rng: np.random.Generator) -> list[tuple[Any, Any]]:
    """One replication as an analyst would write it, given arrays in place of slower formulas."""
    import statsmodels.api as sm

    model, clusters, size = problem.model, problem.plan.clusters, int(problem.plan.sizes.mean)
    counts = rng.multinomial(size, rng.dirichlet(kappa * problem.shares, clusters))
    cluster = np.repeat(np.arange(clusters), size)
    arm = np.repeat(np.tile(np.arange(3), clusters), counts.ravel())
    shares, dummies = counts[cluster] / size, np.eye(3)[arm]
    noise = rng.normal(0, model.tau2**0.5, clusters)[cluster] + rng.normal(0, model.sigma2**0.5, len(arm))
    outcome = (model.theta[arm] * shares).sum(axis=1) + noise
    found = []
    for x, own in ((dummies, [0, 1, 2]), ((dummies[:, :, None] * shares[:, None]).reshape(-1, 9), [0, 4, 8])):
        fit = sm.OLS(outcome, x).fit(cov_type="cluster", cov_kwds={"groups": cluster})
        picks = np.eye(x.shape[1])[own]
        contrasts = picks[1:] - picks[0]
        found.append((contrasts @ fit.params, np.sqrt(np.diag(contrasts @ fit.cov_params() @ contrasts.T))))
    return found


def _by_scale(quick: bool) -> Iterable[Figure]:
    small, large = (
        _default_seconds(video_problem(0.3, n), 1 if quick else ROUNDS) for n in (100_000, 43_000_000)
    )
    yield Figure("Tuning time for 43 million clusters over that for 100,000", f"{large / small:.3g}")
    for arms in (2,) if quick else (2, 11, 31):
        model = Model(np.random.default_rng(0).normal(0, 0.05, (arms, arms)), 0.9, 0.1)
        names, sizes = tuple(map(str, range(arms))), Sizes.from_moments(9.25, 282)
        plans = (TrafficPlan(clusters, sizes) for clusters in (100, 2000, 43_000_000))
        seconds = (_default_seconds(TuningProblem(names, model, plan, (1,) * arms), 1) for plan in plans)
        what = f"A default tuning on one core, {arms} arms: 100, 2,000 and 43 million clusters"
        yield Figure(what, ", ".join(f"{value:.1f} s" for value in seconds))


def _default_seconds(problem: TuningProblem, rounds: int) -> float:
    """A new seed each time, so that no library comes from the cache."""
    first = problem.plan.clusters
    return _fastest(
        lambda index: tune(replace(problem, seed=first + index), SearchOptions(), Inline()), rounds
    )


def _by_workers(quick: bool) -> Iterable[Figure]:
    model = setting(0.3, 0.1).model
    stated = {"arms": ["control", "high", "low"], "beta": model.beta.tolist(), "delta": model.delta.tolist()}
    request = {
        "model": stated | {"sigma2": model.sigma2, "tau2": model.tau2},
        "plan": {"clusters": 100, "size": 50},
        "method": "replay",
        "replications": 1000 if quick else 10_000,
    }
    seconds, results = [], []
    for workers in (1, 2):
        with (
            tempfile.TemporaryDirectory() as folder,
            launch(Path(folder), args=["--workers", str(workers)]) as server,
            server.client() as client,
        ):
            results.append(_job(client, request, 0))  # every worker has started and imported by its end
            seconds.append(_fastest(partial(_job, client, request), 1 if quick else 2, time.perf_counter))
    yield Figure("A replay job on one worker and on two", f"{seconds[0]:.1f} s, {seconds[1]:.1f} s")
    yield Figure("Two workers' speed over one's", f"{seconds[0] / seconds[1]:.3g}")
    yield Figure("Their results", "identical" if results[0] == results[1] else "different")


def _job(client: httpx.Client, request: dict[str, Any], seed: int) -> Any:
    job = client.post("/v1/tunings", json=request | {"seed": seed}).raise_for_status().json()
    while job["state"] in ("queued", "running"):
        job = client.get(f"/v1/jobs/{job['id']}", params={"wait": 60}).raise_for_status().json()
    if job["state"] != "succeeded":
        raise RuntimeError(job["error"])
    return job["result"]


def _fastest(
    work: Callable[[int], object], rounds: int, clock: Callable[[], float] = time.process_time
) -> float:
    times = []
    for index in range(rounds):
        started = clock()
        work(index)
        times.append(clock() - started)
    return min(times)
