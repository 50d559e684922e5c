"""Takes a small study through its steps over HTTP."""

from dataclasses import fields, replace
from itertools import count, islice
from typing import ClassVar

import numpy as np

from mixwell.data.memory import table_of_units
from mixwell.method.design.library import Library, to_cuts
from mixwell.method.design.recipe import Recipe
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.runner import Inline
from tests.support.api import ok, unique, wait_for

ARMS = ["control", "good", "grabby"]
RULE = {"metric": "y", "direction": "higher", "clusters": 120}
QUICK = {"metric": "y", "method": "closed_form", "rho_t": [0.5], "search": False, "resamples": 0}


def outcomes(arms, rng, gain=1.0):
    """`good` gains under rollout. `grabby` takes from its neighbours: it gains more in a mix, and 0 alone."""
    grabby = np.array(arms) == "grabby"
    return gain * (np.array(arms) == "good") + 6 * (grabby - grabby.mean()) + rng.normal(0, 0.3, len(arms))


class Driver:
    needs_claim = False

    def __init__(self, api, **request):
        self.api, self.key, self.rng, self.ids = api, unique("study"), np.random.default_rng(0), count()
        self.path, self.served = f"/v1/studies/{self.key}", f"/v1/experiments/{self.key}"
        self.created = ok(api.post("/v1/studies", json={"key": self.key, "arms": ARMS, **request}), 201)

    def get(self):
        return ok(self.api.get(self.path))

    def post(self, step, **body):
        return self.api.post(f"{self.path}/{step}", json=body)

    def rule(self, **changes):
        return self.api.put(f"{self.path}/rule", json={**RULE, **changes})

    def job(self, step, **body):
        return wait_for(self.api, {"id": ok(self.post(step, **body), 202)["job_id"]})

    def finish(self, step, **body):
        """The study, once the step's job has succeeded."""
        job = self.job(step, **body)
        assert job["state"] == "succeeded", job
        return self.get()

    def upload(self, clusters, arms=ARMS, mixed=True, ids=None, gain=1.0):
        lines = ["cluster_id,arm,y,device"]
        for index, cluster in enumerate(ids or [f"c{next(self.ids)}" for _ in range(clusters)]):
            chances = self.rng.dirichlet([0.7] * len(arms)) if mixed else np.eye(len(arms))[index % len(arms)]
            drawn, device = self.rng.choice(arms, 6, p=chances), self.rng.choice(["phone", "tv"])
            values = outcomes(drawn, self.rng, gain)
            lines += [f"{cluster},{arm},{y},{device}" for arm, y in zip(drawn, values, strict=True)]
        return ok(self.api.post("/v1/datasets", content="\n".join(lines)), 201)["id"]

    def snapshot(self):
        return ok(self.api.get(f"{self.served}/snapshot"))

    def play(self, clusters, snapshot=None, observe=True, **exposed):
        """Logs this many more enrolled clusters in one batch. Returns their ids, and their outcomes."""
        snapshot = snapshot or self.snapshot()
        drawn, rows = self._enrol(recipe_of(snapshot), clusters), []
        for cluster, (_, arms) in drawn.items():
            values = outcomes([snapshot["arms"][arm] for arm in arms], self.rng)
            rows += [
                {"cluster_id": cluster, "unit_id": unit, "metrics": {"y": y}}
                for unit, y in zip("abcdef", values, strict=True)
            ]
        ids, late = list(drawn), {"revision": snapshot["revision"], **exposed}
        exposures = [{"cluster_id": row["cluster_id"], "unit_id": row["unit_id"], **late} for row in rows]
        assert ok(self.api.post(f"{self.served}/exposures", json={"exposures": exposures}))[
            "accepted"
        ] == len(rows)
        if observe:
            self.observe(rows)
        return ids, rows

    def _enrol(self, recipe, clusters):
        """The server draws the salts, so a batch near a false sample-ratio alarm is drawn again."""
        library = Library(
            np.array(recipe.row_cuts), np.array(recipe.arm_cuts), np.zeros(len(recipe.row_cuts), int)
        )
        while True:
            enrolled = islice(filter(recipe.enrols, (f"c{number}" for number in self.ids)), clusters)
            drawn = {cluster: recipe.assign(cluster, "abcdef") for cluster in enrolled}
            if not self.needs_claim or clusters < 20:
                return drawn
            rows, arms = map(np.array, zip(*drawn.values(), strict=True))
            names = list(map(str, range(library.arm_cuts.shape[1])))
            table = table_of_units(names, np.arange(clusters).repeat(6), arms.ravel(), {}, rows)
            found = analyse(table, EstimationOptions(library=library), runner=Inline())
            if found.checks.sample_ratio.p_value > 0.1:
                return drawn

    def observe(self, rows):
        ok(self.api.post(f"{self.served}/outcomes", json={"outcomes": rows}))

    def tuned_on_upload(self, **rule):
        pilot = self.upload(90)
        ok(self.post("pilot", dataset_id=pilot))
        ok(self.rule(**rule))
        self.finish("tune", **QUICK)
        return pilot


class AdaptiveDriver:
    """An adaptive study, and a platform that assigns from a snapshot and logs whole clusters."""

    RULE: ClassVar = {"metric": "y", "direction": "higher", "effect": 0.25, "settle_seconds": 0}

    def __init__(self, api, arms=ARMS, rule=(), **request):
        self.api, self.key, self.rng, self.ids = api, unique("study"), np.random.default_rng(0), count()
        self.path, self.served = f"/v1/studies/{self.key}", f"/v1/experiments/{self.key}"
        body = {"key": self.key, "arms": arms, "mode": "adaptive", "rule": self.RULE | dict(rule), **request}
        self.created = ok(api.post("/v1/studies", json=body), 201)

    get, post, job, finish, snapshot = Driver.get, Driver.post, Driver.job, Driver.finish, Driver.snapshot

    def metrics(self, arms):
        """Each unit's outcomes, given the arms of one cluster. It may leave out the last units."""
        return [{"y": y} for y in outcomes(arms, self.rng)]

    def play(self, clusters, snapshot=None, **fields):
        """Logs this many more clusters under the snapshot's latest round. Returns their units' arms."""
        snapshot, served, exposures, rows = snapshot or self.snapshot(), {}, [], []
        recipe = recipe_of(snapshot)
        for cluster in (f"c{next(self.ids)}" for _ in range(clusters)):
            served[cluster] = [snapshot["arms"][arm] for arm in recipe.assign(cluster, "abcd")[1]]
            for unit, arm, metrics in zip(
                "abcd", served[cluster], self.metrics(served[cluster]), strict=False
            ):
                ids = {"cluster_id": cluster, "unit_id": unit}
                exposures.append({**ids, "arm": arm, "revision": snapshot["revision"], **fields})
                rows += [{**ids, "metrics": metrics}] if metrics else []
        ok(self.api.post(f"{self.served}/outcomes", json={"outcomes": rows}))
        assert not ok(self.api.post(f"{self.served}/exposures", json={"exposures": exposures}))["mismatched"]
        return served

    def run(self, at_least=0):
        """Plays round after round, of at least this many clusters, until the study has decided."""
        study = self.get()
        while study["stage"] == "running":
            self.play(max(study["rounds"][-1]["planned_clusters"], at_least))
            study = self.finish("advance")
        return study


def recipe_of(snapshot):
    recipe = Recipe(*(snapshot[part.name] for part in fields(Recipe)))
    if not snapshot.get("rounds"):
        return recipe
    whole = to_cuts(np.eye(len(snapshot["arms"]))).tolist()
    return replace(recipe, row_cuts=snapshot["rounds"][-1]["cuts"], arm_cuts=whole)
