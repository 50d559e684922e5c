import random
import shutil
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from app.analysis.analyses.schemas import ANALYSIS
from app.analysis.datasets.logs import intake
from app.analysis.datasets.logs.mirror import stored_mirror
from app.analysis.datasets.sources import Source, activity, describe
from app.analysis.live import background, history, refresh, results, sums
from app.analysis.live.background import Refresher
from app.base.db.columns import now
from app.base.db.paging import Paging
from app.base.jobs import service as jobs
from app.experiments import service as experiments
from app.serving.events import erasure
from app.serving.events.schemas import ErasureRequest
from mixwell.method.runner import Inline
from tests.app.analysis.live.simulated import Platform, analyse

on_sqlite = pytest.mark.parametrize("backend", ["sqlite"])

START = datetime(2026, 1, 1, tzinfo=UTC)
STALL, PLAY = {"event": "stall"}, {"event": "play", "aggregate": "sum"}
# Each metric as the log has it, and the fields that differ for the exported columns.
METRICS = [
    ({"name": "y", "of": "y"}, {}),
    ({"name": "rate", "of": STALL, "over": PLAY}, {"of": "stall_count", "over": "play_sum"}),
    ({"name": "early", "of": STALL | {"aggregate": "any", "window_seconds": 60}}, {"of": "stall_any_60"}),
    ({"name": "worst", "of": PLAY | {"aggregate": "max"}, "per": "cluster"}, {"of": "play_max"}),
    ({"name": "capped", "of": "z", "missing": "zero", "cap": {"quantile": 0.9}}, {}),
    ({"name": "p75", "of": "y", "quantile": 0.75}, {}),
    (
        {"name": "cuped", "of": "y", "covariates": ["past", "device"]},
        {"covariates": ["covariate_past", "segment_device"]},
    ),
]
FROM_SUMS = ("y", "rate", "early")  # exact between full passes


class Crash(BaseException):
    pass


class Crashing(Inline):
    """Dies after so many chunks, before the last one's result is used."""

    def __init__(self, chunks):
        super().__init__(self._count)
        self.left = chunks

    def _count(self, _):
        self.left -= 1
        if self.left < 0:
            raise Crash


class Traffic:
    """Random calls about few enough clusters that most are late, repeated or overwritten."""

    def __init__(self, platform, seed):
        self.platform, self.rng, self.active = platform, random.Random(seed), range(120)

    def unit(self):
        return {"cluster_id": f"c{self.rng.choice(self.active)}", "unit_id": f"u{self.rng.randrange(4)}"}

    def time(self, unit):
        return START + timedelta(seconds=10 * int(unit["cluster_id"][1:]) + self.rng.randrange(0, 200, 20))

    def expose(self, count):
        def exposure(unit):
            labels = {
                "segments": {"device": self.rng.choice("ab")},
                "covariates": {"past": self.rng.random()},
            }
            return unit | {"exposed_at": self.time(unit)} | (labels if self.rng.random() < 0.7 else {})

        self.platform.expose(*(exposure(self.unit()) for _ in range(count)))

    def score(self, count):
        def outcomes():
            return {"y": self.rng.gauss(5, 1), "z": self.rng.choice([None, 0, self.rng.expovariate(1)])}

        self.platform.score(*(self.unit() | {"metrics": outcomes()} for _ in range(count)))

    def track(self, count):
        def event(unit):
            fields = {"id": self.rng.randrange(2000), "name": self.rng.choice(["stall", "play", "other"])}
            fields |= {
                "at": self.time(unit) + timedelta(seconds=40),
                "value": self.rng.choice([None, 1, 2.5]),
            }
            return unit | fields | ({"unit_id": None} if self.rng.random() < 0.2 else {})

        self.platform.track(*(event(self.unit()) for _ in range(count)))

    def erase(self, count):
        request = ErasureRequest(cluster_ids=[self.unit()["cluster_id"] for _ in range(1 + count // 10)])
        with self.platform.runtime.db.write() as conn:
            erasure.erase_clusters(conn, request)

    def expire(self, _):
        erasure.erase_older(self.platform.runtime.db, now() - timedelta(days=1))

    def crash(self, count):
        with suppress(Crash):
            self.platform.refresh(Crashing(self.rng.randrange(12)))
        self.platform.runtime.db.close()  # which drops every connection

    def lose_a_file(self, _):
        files = sorted(
            path for path in self.platform.runtime.settings.data_dir.glob("cache/**/*") if path.is_file()
        )
        for path in self.rng.sample(files, min(len(files), 2)):
            path.write_bytes(path.read_bytes()[:100])


def figures(analysis, names, estimators=("dm", "lm"), fields=("estimate", "se", "df")):
    rows = [(name, row) for name in names for row in analysis["metrics"][name]["effects"]]
    found = {(n, r["estimator"], f): r[f] for n, r in rows for f in fields if r["estimator"] in estimators}
    return found | {"clusters": analysis["clusters"], "units": analysis["units"]}


def as_json(reply):
    return ANALYSIS.dump_python(reply.analysis, mode="json")


def test_after_any_history_the_results_are_those_of_the_exported_rows(
    runtime, backend, small_parts, monkeypatch
):
    monkeypatch.setattr(sums, "LARGE_CLUSTERS", 1)
    monkeypatch.setattr(sums, "LARGE_UNITS", 1)
    monkeypatch.setattr(sums, "_RUN", 3)
    rho_t = {"sqlite": 0.5, "postgresql": 1}[backend]
    platform = Platform(runtime, rho_t=rho_t, metrics=[logged for logged, _ in METRICS])
    traffic, lagged = Traffic(platform, backend), 0
    steps = [traffic.expose, traffic.score, traffic.track] * 2
    steps += [traffic.erase, traffic.expire, traffic.crash, traffic.crash, traffic.lose_a_file]
    for step in steps[:3]:
        step(300)
    platform.refresh()
    for start in (100, 10, 110, 55, 0):
        traffic.active = range(start, start + 15)
        for step in traffic.rng.sample(steps, 7):
            step(traffic.rng.choice([2, 40]))
        traffic.score(1)
        units = platform.units()
        with runtime.db.read() as conn:
            counted = describe(conn, Source(experiment="e"))
        assert (counted.clusters, counted.units) == (units["cluster_id"].nunique(), len(units))
        reply = platform.refresh()
        lagged += reply.full_pass_at < reply.computed_at
        only = {"names": FROM_SUMS, "estimators": ["dm"], "fields": ["estimate"]}
        wanted = analyse(units, [logged | other for logged, other in METRICS[:3]])
        assert (reply.stale, figures(as_json(reply), **only)) == (
            False,
            pytest.approx(figures(wanted, **only)),
        )

    units["covariate_past"] = units["covariate_past"].astype(float)
    wanted = analyse(units, [logged | other for logged, other in METRICS])
    names = [
        name for name in wanted["metrics"] if name != "worst" or rho_t == 1
    ]  # a file has no library rows
    found = figures(as_json(platform.refresh(full_pass=True)), names)
    assert found == pytest.approx(figures(wanted, names), abs=1e-9)
    assert lagged > 0
    assert all(found[name, "dm", "se"] > 0 for name in names)
    with runtime.db.read() as conn:
        assert len(stored_mirror(conn, 1)[1].parts) > 5
        by_arm = [sum(counts) for counts in zip(*activity(conn, "e").counts, strict=True)]
    assert by_arm == [(units["arm"] == arm).sum() for arm in ("control", "a")]


def sessions(platform, numbers, ago=timedelta(hours=1), **fields):
    """Three units each, a second apart from cluster to cluster, with an outcome."""
    start, rng = now() - ago, random.Random(numbers[0])
    units = [(j, {"cluster_id": f"c{j}", "unit_id": i}) for j in numbers for i in range(3)]
    platform.expose(*(unit | {"exposed_at": start + timedelta(seconds=j)} | fields for j, unit in units))
    platform.score(*(unit | {"metrics": {"y": rng.random()}} for _, unit in units))


def codes(reply):
    return {notice.code for notice in reply.analysis.notices}


@on_sqlite
def test_a_refresh_reads_and_writes_only_what_changed(runtime, small_parts, monkeypatch):
    monkeypatch.setattr(sums, "LARGE_CLUSTERS", 1)
    monkeypatch.setattr(sums, "LARGE_UNITS", 1)
    platform = Platform(runtime)
    sessions(platform, range(200))
    platform.refresh()
    before, read, reader = set(runtime.settings.data_dir.glob("cache/**/*")), [], intake.read_clusters
    monkeypatch.setattr(intake, "read_clusters", lambda *args: read.append(args[1].listed) or reader(*args))
    sessions(platform, [17, 200])
    reply = platform.refresh()
    written = set(runtime.settings.data_dir.glob("cache/**/*")) - before
    assert (read, len(before) > 18, len(written)) == ([["c17", "c200"]], True, 5)  # two parts, and three sums
    assert (reply.settled_clusters, "lagging" in codes(reply)) == (201, True)

    sessions(platform, range(201, 230))
    platform.refresh()
    with runtime.db.read() as conn:
        (job,) = jobs.list_jobs(conn, Paging()).items
        assert jobs.get(conn, job.id).request["full_pass"]
    platform.refresh(full_pass=True)
    assert "lagging" not in codes(platform.refresh())


@on_sqlite
def test_clusters_settle_by_their_start_with_no_change_to_the_log(runtime, monkeypatch):
    platform = Platform(runtime)
    sessions(platform, range(20), ago=timedelta(hours=2))
    sessions(platform, range(20, 30), ago=timedelta(minutes=5), started_at=now() - timedelta(hours=2))
    sessions(platform, range(30, 45), ago=timedelta(minutes=5))
    assert "unfinished_clusters" in codes(platform.refresh())
    platform.change(settle_seconds=3600, planned_clusters=40)
    assert platform.stored().stale
    reply = platform.refresh()
    assert (reply.clusters, reply.settled_clusters, reply.stale) == (45, 30, False)
    assert "unfinished_clusters" not in codes(reply)
    units = platform.units()
    settled = units[units["cluster_id"].str[1:].astype(int) < 30]
    wanted = analyse(settled, ["y"], always_valid={"planned_clusters": 40})["metrics"]["y"]["effects"][0]
    assert list(reply.analysis.metrics["y"].effects[0].always_valid.interval) == pytest.approx(
        wanted["always_valid"]["interval"]
    )

    later = now() + timedelta(hours=1)
    for module in (results, refresh):
        monkeypatch.setattr(module, "now", lambda: later)
    assert platform.stored().stale
    assert platform.refresh().settled_clusters == 45


@on_sqlite
def test_a_metric_with_no_data_yet_leaves_the_others_their_results(runtime):
    crashes = {"metric": {"name": "crashes", "of": {"event": "crash"}}, "at_most": 0}
    platform = Platform(runtime, metrics=["y", "revenue"], guardrails=[crashes])
    sessions(platform, range(10))
    reply = platform.refresh()
    assert (list(reply.analysis.metrics), {"not_logged", "no_events"} <= codes(reply)) == (
        ["y", "crashes"],
        True,
    )
    platform.track({"id": 1, "name": "other", "cluster_id": "c1"})
    assert not platform.stored().stale
    platform.track(
        {"id": 2, "name": "crash", "cluster_id": "c1"},
        {"id": 3, "name": "crash", "cluster_id": "c1", "unit_id": "x"},
    )
    assert platform.stored().stale
    assert codes(platform.refresh()) & {"no_events", "events_left_out"} == {"events_left_out"}


@on_sqlite
def test_a_cluster_that_was_logged_and_then_overridden_never_counts(runtime):
    platform = Platform(runtime)
    sessions(platform, range(10))
    platform.refresh()
    for overrides in ({"c3": "a"}, {}):
        with runtime.db.write() as conn:
            experiments.set_overrides(conn, "e", overrides)
            assert describe(conn, Source(experiment="e")).clusters == 9
        assert platform.stored().stale == bool(overrides)
        assert platform.refresh().settled_clusters == 9


@on_sqlite
def test_the_earliest_clusters_are_chosen_across_parts_and_among_ties(runtime, small_parts):
    platform = Platform(runtime)
    units = [(j, {"cluster_id": f"c{j:03}", "unit_id": i}) for j in range(150) for i in range(1 + j % 7)]
    platform.expose(*(unit | {"exposed_at": START + timedelta(hours=j // 100)} for j, unit in units[::2]))
    platform.refresh()
    platform.expose(
        *(unit | {"exposed_at": START + timedelta(hours=j // 100)} for j, unit in units[1::2][:20])
    )
    sizes = platform.units().groupby("cluster_id").size()
    with runtime.db.read() as conn:
        for first in (1, 40, 95, 120, 500):
            assert describe(conn, Source(experiment="e", first=first)).units == sizes[:first].sum()


def test_two_intakes_at_once_lose_nothing(runtime):
    platform = Platform(runtime)
    sessions(platform, range(10))
    platform.refresh()
    sessions(platform, range(10, 20))

    class Overtaken(Inline):
        def map(self, chunk, items, *, until):
            found = super().map(chunk, items, until=until)
            if getattr(chunk, "func", None) is intake._begin:
                sessions(platform, range(20, 30))
                platform.refresh()
            return found

    assert platform.refresh(Overtaken()).settled_clusters == 30
    sessions(platform, range(30, 35))
    assert platform.refresh().settled_clusters == 35


@on_sqlite
def test_an_erased_cluster_leaves_the_data_folder_and_a_lost_mirror_is_built_again(runtime, monkeypatch):
    platform = Platform(runtime)
    sessions(platform, range(10))
    platform.refresh()
    with runtime.db.write() as conn:
        erasure.erase_clusters(conn, ErasureRequest(cluster_ids=["c7"]))
    platform.refresh()

    def held():
        intake.sweep(runtime)
        paths = runtime.settings.data_dir.glob("cache/logs/*/*")
        return {name for path in paths for name in intake.read_part(path)["cluster_id"].to_pylist()}

    assert "c7" in held()  # a job may still be reading it
    monkeypatch.setattr(intake, "_UNUSED_SECONDS", -1)
    assert held() == {f"c{j}" for j in range(10) if j != 7}

    shutil.rmtree(runtime.settings.data_dir / "cache")
    Refresher(runtime).step()
    with runtime.db.read() as conn:
        assert [job.kind for job in jobs.list_jobs(conn, Paging()).items] == ["refresh"]
        assert (activity(conn, "e"), describe(conn, Source(experiment="e")).clusters) == (None, 9)


@on_sqlite
def test_the_history_is_bounded_and_stays_evenly_spread(runtime):
    Platform(runtime)
    with runtime.db.write() as conn:
        for minute in (*range(600), 500):
            point = history.HistoryPoint(
                at=START + timedelta(minutes=minute), clusters=minute, units=0, effects=[]
            )
            history.add_point(conn, 1, point)
        history.add_point(conn, 1, point.model_copy(update={"at": now(), "clusters": 599}))
        kept = [point.clusters for point in history.history(conn, "e").points]
    assert (len(kept), kept[0], kept[-1]) == (200, 0, 599)
    assert max(later - earlier for earlier, later in pairwise(kept)) <= 6


@on_sqlite
def test_a_guardrails_name_means_the_experiments_own_definition(runtime):
    stalls = {"name": "stalls", "of": STALL | {"window_seconds": 7200}}
    platform = Platform(
        runtime, metrics=[stalls], guardrails=[{"metric": "stalls", "at_most": 1}], settle_seconds=0
    )
    sessions(platform, range(10))
    platform.track(*({"id": j, "name": "stall", "cluster_id": f"c{j}"} for j in range(5)))
    reply = platform.refresh()
    assert reply.guardrails[0].estimate == reply.analysis.metrics["stalls"].effects[0].estimate is not None
    assert codes(reply) & {"not_logged", "unfinished_clusters", "unfinished_windows"} == {
        "unfinished_windows"
    }


@on_sqlite
def test_new_exposures_are_taken_in_with_no_poll_and_ask_no_warehouse(runtime, monkeypatch):
    platform = Platform(runtime, source={"warehouse": "absent", "query": "SELECT 1"})
    assert "no warehouse" in platform.refresh().unavailable
    sessions(platform, range(10))
    monkeypatch.setattr(background, "UNWATCHED_SECONDS", 0)
    Refresher(runtime).step()
    with runtime.db.read() as conn:
        (job,) = (jobs.get(conn, job.id) for job in jobs.list_jobs(conn, Paging()).items)
    assert job.request["ask_warehouse"] is False
    platform.refresh(ask_warehouse=False)
    with runtime.db.read() as conn:
        assert activity(conn, "e").units == 30
