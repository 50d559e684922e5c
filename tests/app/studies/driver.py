"""Takes a small study through its steps over HTTP."""

from dataclasses import fields
from itertools import count

import numpy as np

from mixwell.method.design.recipe import Recipe
from tests.support.api import ok, unique, wait_for

ARMS = ["control", "good", "grabby"]
RULE = {"metric": "y", "direction": "higher", "clusters": 120}
QUICK = {"metric": "y", "method": "closed_form", "rho_t": [0.5], "search": False, "resamples": 0}


def outcomes(arms, rng, gain=1.0):
    """`good` gains under rollout. `grabby` takes from its neighbours: it gains more in a mix, and 0 alone."""
    grabby = np.array(arms) == "grabby"
    return gain * (np.array(arms) == "good") + 6 * (grabby - grabby.mean()) + rng.normal(0, 0.3, len(arms))


class Driver:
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

    def play(self, clusters, snapshot=None, observe=True):
        """Logs this many more enrolled clusters in one batch. Returns their ids, and their outcomes."""
        snapshot, ids, rows = snapshot or self.snapshot(), [], []
        recipe = Recipe(*(snapshot[part.name] for part in fields(Recipe)))
        while len(ids) < clusters:
            if recipe.enrols(cluster := f"c{next(self.ids)}"):
                arms = [snapshot["arms"][arm] for arm in recipe.assign(cluster, "abcdef")[1]]
                ids.append(cluster)
                rows += [
                    {"cluster_id": cluster, "unit_id": unit, "metrics": {"y": y}}
                    for unit, y in zip("abcdef", outcomes(arms, self.rng), strict=True)
                ]
        late = {"revision": snapshot["revision"]}
        exposures = [{"cluster_id": row["cluster_id"], "unit_id": row["unit_id"], **late} for row in rows]
        assert ok(self.api.post(f"{self.served}/exposures", json={"exposures": exposures}))[
            "accepted"
        ] == len(rows)
        if observe:
            self.observe(rows)
        return ids, rows

    def observe(self, rows):
        ok(self.api.post(f"{self.served}/outcomes", json={"outcomes": rows}))

    def tuned_on_upload(self, **rule):
        pilot = self.upload(90)
        ok(self.post("pilot", dataset_id=pilot))
        ok(self.rule(**rule))
        self.finish("tune", **QUICK)
        return pilot
