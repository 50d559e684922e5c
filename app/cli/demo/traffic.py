"""A simulated platform service: it assigns from the study's snapshot, plays the videos, and logs them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import count, islice
from typing import Any

import httpx
import numpy as np
import orjson

from app.cli.demo.sessions import Player, Sessions
from mixwell.errors import Unavailable
from mixwell.method.design.library import to_cuts
from mixwell.method.design.recipe import Recipe

_SESSIONS_A_BATCH = 1000


def call(api: httpx.Client, method: str, path: str, body: object = None) -> Any:
    content = None if body is None else orjson.dumps(body)
    response = api.request(method, path, content=content, headers={"Content-Type": "application/json"})
    if not response.is_success:
        raise Unavailable(f"{method} {path} was answered with {response.status_code}: {response.text[:1000]}")
    return response.json()


@dataclass
class Platform:
    """It knows only the study's key, so nothing about it changes between phases or rounds."""

    api: httpx.Client
    key: str
    players: Mapping[str, Player]
    rng: np.random.Generator
    played: list[Sessions] = field(default_factory=list)
    _arrivals: Iterator[int] = field(default_factory=count)

    def serve(self, sessions: int, report: Callable[[float], object] = lambda done: None) -> None:
        """Play until the phase that is running has enrolled this many more sessions."""
        snapshot = call(self.api, "GET", f"/v1/experiments/{self.key}/snapshot")
        recipe = Recipe(*(snapshot[part.name] for part in fields(Recipe)))
        if recipe.status != "running":
            raise Unavailable(f"The study is {recipe.status}, so it enrols no sessions.")
        if rounds := snapshot.get("rounds"):  # the demo's rounds start at once, and give a session one arm
            whole = to_cuts(np.eye(len(snapshot["arms"]))).tolist()
            recipe = replace(recipe, row_cuts=rounds[-1]["cuts"], arm_cuts=whole)
        enrolled = filter(recipe.enrols, (f"session-{number}" for number in self._arrivals))
        for done in range(0, sessions, _SESSIONS_A_BATCH):
            ids = list(islice(enrolled, min(_SESSIONS_A_BATCH, sessions - done)))
            self._play(ids, recipe, snapshot["arms"], snapshot["revision"])
            report((done + len(ids)) / sessions)

    def _play(self, ids: list[str], recipe: Recipe, arms: list[str], revision: int) -> None:
        sessions, units, served = Sessions.draw(len(ids), self.rng), [], []
        for session, size in zip(ids, sessions.sizes, strict=True):
            videos = [f"video-{number}" for number in range(size)]
            units += [{"cluster_id": session, "unit_id": video} for video in videos]
            served += [arms[index] for index in recipe.assign(session, videos)[1]]
        places = {arm: index for index, arm in enumerate(self.players)}
        watched = sessions.watch(np.array([places[arm] for arm in served]), self.rng, self.players)
        rows = np.column_stack(list(watched.values())).tolist()
        exposures = [
            {**unit, "arm": arm, "revision": revision} for unit, arm in zip(units, served, strict=True)
        ]
        outcomes = [
            {**unit, "metrics": dict(zip(watched, row, strict=True))}
            for unit, row in zip(units, rows, strict=True)
        ]
        # Outcomes first, so that the study never sees a session that is not complete.
        call(self.api, "POST", f"/v1/experiments/{self.key}/outcomes", {"outcomes": outcomes})
        call(self.api, "POST", f"/v1/experiments/{self.key}/exposures", {"exposures": exposures})
        self.played.append(sessions)
