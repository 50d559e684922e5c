"""Simulated viewing sessions, as files and as live traffic."""

from dataclasses import replace

import numpy as np

from app.cli.demo.sessions import PLAYERS, Player, Sessions
from mixwell.method.design.build import DesignSpec, build_library
from tests.support.api import ok, unique

DEVICES = ("phone", "tv")
FAR_BETTER = Player(appetite=1.0, stalling=0.5, quality=1.0)


def players(*names):
    """The second arm is the best under rollout, and the third only looks good beside others."""
    return dict(zip(names, (PLAYERS["control"], PLAYERS["predictive"], PLAYERS["eager"]), strict=True))


def many_players(count=31):
    rng = np.random.default_rng(1)
    others = {
        f"buffer-{n:02}": Player(rng.uniform(0.9, 1.6), rng.uniform(0.6, 1.1), 1.0) for n in range(1, count)
    }
    return {"control": PLAYERS["control"], **others}


def rows(arms, clusters, rho_t=(0, 0.5, 1), seed=0):
    """(session, video, arm, device, stalls, bitrate) for each video."""
    rng, prefix, names = np.random.default_rng(seed), unique("s"), list(arms)
    sessions = Sessions.draw(clusters, rng)
    drawn = sessions.randomize(build_library(DesignSpec((1.0,) * len(arms), tuple(rho_t))), rng)
    seen = sessions.watch(drawn, rng, arms)
    columns = zip(sessions.session, drawn, seen["stalls"], seen["bitrate"], strict=True)
    return [
        (f"{prefix}-{j}", f"v{i}", names[arm], DEVICES[j % 2], int(stalls), float(bitrate))
        for i, (j, arm, stalls, bitrate) in enumerate(columns)
    ]


def clean_file(arms, clusters, **options):
    lines = ["session_id,video_id,arm,device,stalls,bitrate"]
    return "\n".join(lines + [",".join(map(str, row)) for row in rows(arms, clusters, **options)]).encode()


def messy_file(arms, clusters):
    """As a European Excel saves it, with a title, and with columns that have no usual names."""
    lines = ["Export für März;;;;;", "", "Sitzung;Video ID;Spieler;Gerät;stalls;bitrate"]
    lines += [";".join([*map(str, row[:5]), str(row[5]).replace(".", ",")]) for row in rows(arms, clusters)]
    return "\r\n".join(lines).encode("utf-16")


def upload(api, arms, clusters, name="simulated.csv", **options):
    params = {"name": name, "control": next(iter(arms))}
    return ok(api.post("/v1/datasets", params=params, content=clean_file(arms, clusters, **options)), 201)[
        "id"
    ]


def drive(api, key, arms, clusters, seed=0):
    """Assign this many sessions through the server, and post the outcomes of those that it enrolled.

    Every second one is on a TV. All have one size, so that the size check cannot fail by chance.
    """
    rng, prefix, names = np.random.default_rng(seed), unique("s"), list(arms)
    sessions = replace(Sessions.draw(clusters, rng), sizes=np.full(clusters, 5))
    asked = [
        {"cluster_id": f"{prefix}-{j}", "unit_ids": list(range(size)), "segments": {"device": DEVICES[j % 2]}}
        for j, size in enumerate(sessions.sizes.tolist())
    ]
    assigned = []
    for start in range(0, clusters, 500):
        reply = api.post(f"/v1/experiments/{key}/assign-many", json={"clusters": asked[start : start + 500]})
        assigned += ok(reply)["clusters"]
    units = [(cluster, unit) for cluster in assigned for unit in cluster["assignments"]]
    seen = sessions.watch(np.array([names.index(unit["arm"]) for _, unit in units]), rng, arms)
    outcomes = [
        {
            "cluster_id": cluster["cluster_id"],
            "unit_id": unit["unit_id"],
            "metrics": {m: seen[m][i] for m in seen},
        }
        for i, (cluster, unit) in enumerate(units)
        if cluster["enrolled"]
    ]
    ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
