"""Simulated viewing sessions, whose videos compete for one connection's bandwidth.

A player that fetches more takes bandwidth from the session's other videos, and crowds the connection. So
it looks good beside modest players and does badly once every video has it. Stalls are counts with a rate
that is a product, and session sizes are skewed: the linear working model is only an approximation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import SCALE, Library


@dataclass(frozen=True)
class Player:
    """A configuration of the video player. Each figure is relative to control's."""

    appetite: float  # how much it fetches ahead
    stalling: float  # how often it stalls for a given share of bandwidth
    quality: float  # the bitrate that it plays


PLAYERS = {
    "control": Player(appetite=1.0, stalling=1.0, quality=1.0),
    "paced": Player(appetite=0.99, stalling=0.97, quality=1.0),
    "predictive": Player(appetite=1.01, stalling=0.8, quality=1.0),
    "thrifty": Player(appetite=0.99, stalling=0.72, quality=0.85),
    "eager": Player(appetite=1.78, stalling=0.88, quality=1.01),
    "greedy": Player(appetite=1.82, stalling=0.92, quality=1.02),
}
# The adaptive demo chooses among these too.
MORE_PLAYERS = {
    "cautious": Player(appetite=0.8, stalling=1.09, quality=0.99),
    "steady": Player(appetite=1.0, stalling=1.02, quality=1.0),
    "bursty": Player(appetite=1.3, stalling=1.0, quality=1.01),
    "sharp": Player(appetite=1.1, stalling=1.12, quality=1.06),
    "legacy": Player(appetite=0.95, stalling=1.2, quality=0.98),
}
ARMS = tuple(PLAYERS)
HIGH_DATA = ("eager", "greedy")

_STALLS, _BITRATE = 1.0, 4.0  # control's means: stalls a video, and Mbit/s
# A video's stall rate falls with its share of the session's fetching, and rises with the session's load.
SHARE_POWER, LOAD_POWER = 0.9, 0.3
_LONGEST = 150


def _around_one(rng: np.random.Generator, spread: float, count: int) -> Floats:
    """Log-normal draws whose mean is exactly 1."""
    return rng.lognormal(-(spread**2) / 2, spread, count)


@dataclass(frozen=True)
class Sessions:
    sizes: Ints  # (J,) videos
    strain: Floats  # (J,) how poor the connection is; 1 on average
    screen: Floats  # (J,) how high a bitrate the device asks for; 1 on average

    @classmethod
    def draw(cls, count: int, rng: np.random.Generator) -> Self:
        sizes = np.minimum(np.ceil(rng.lognormal(1.4, 1.1, count)), _LONGEST).astype(np.int64)
        return cls(sizes, _around_one(rng, 0.45, count), _around_one(rng, 0.12, count))

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        return cls(*(np.concatenate(parts) for parts in zip(*map(astuple, batches), strict=True)))

    @property
    def session(self) -> Ints:
        """(N,) each video's session."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def randomize(self, library: Library, rng: np.random.Generator) -> Ints:
        """(N,) each video's arm under a design, without a server."""
        rows = rng.choice(len(library.weights), len(self.sizes), p=library.weights)[self.session]
        return np.asarray((rng.integers(SCALE, size=(len(rows), 1)) >= library.arm_cuts[rows]).sum(axis=1))

    def watch(
        self, arms: Ints, rng: np.random.Generator, players: Mapping[str, Player] = PLAYERS
    ) -> dict[str, Floats]:
        """Each video's outcomes, given the (N,) index of its player."""
        session = self.session
        appetite, stalling, quality = np.array([astuple(player) for player in players.values()])[arms].T
        load = (np.bincount(session, appetite) / self.sizes)[session]
        competition = (load / appetite) ** SHARE_POWER * load**LOAD_POWER
        rate = _STALLS * self.strain[session] * stalling * competition
        bitrate = _BITRATE * self.screen[session] * quality
        return {
            "stalls": rng.poisson(rate).astype(np.float64),
            "bitrate": np.round(bitrate * _around_one(rng, 0.2, len(arms)), 3),
        }


def rollout_means(players: Mapping[str, Player] = PLAYERS) -> dict[str, dict[str, float]]:
    """The truth: each metric's mean if every video had one player, whose appetite is then the load."""
    return {
        "stalls": {arm: _STALLS * p.stalling * p.appetite**LOAD_POWER for arm, p in players.items()},
        "bitrate": {arm: _BITRATE * p.quality for arm, p in players.items()},
    }
