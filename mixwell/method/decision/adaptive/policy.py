"""The adaptive study's policy: from the evidence so far to the next round's shares, or to a decision.

Beliefs decide where traffic goes and when to give up. A claim rests only on always-valid intervals from
cluster-uniform rounds, so wrong beliefs cost traffic and never the level.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from mixwell.method.arrays import Floats
from mixwell.method.decision.adaptive.belief import draw_effects
from mixwell.method.decision.adaptive.evidence import Evidence, MetricEvidence, boundary, log_e_value
from mixwell.method.decision.power import MAX_CLUSTERS
from mixwell.method.decision.rule import Guardrail, Outcome, Rule

POWER = 0.8
MAX_ROUNDS = 200
SCREENING = 0.03  # of the plain test's clusters
LIMIT = 1.5  # likewise, for the cluster-uniform rounds
ROUND = 4  # a round's clusters, in units of `Memory.scale`
GROWTH = 0.07  # or this part of all clusters so far, if that is more
FAVOUR = 0.7  # the part of the level that follows the screening; the rest is split evenly
GREED = 1.25  # an arm's share follows this power of its priority
LEFT_OUT = 0.12  # an arm whose priority is under this part of the leader's sits a round out
# Give up once the chance that any arm has the least gain is below this: for one new arm, two, or more.
GIVE_UP = (0.004, 0.01, 0.04)
LOSS = 0.1  # the expected loss against the best arm, in least gains, that is accepted at first
LEAST_CLUSTERS = 30  # in an arm and in control, for an interval
# Each check's level over all arms and looks, at which an arm is dropped.
CHECK_LEVELS = {"sample_ratio": 0.001, "cluster_size": 0.01, "missing_outcomes": 0.01}
# A proof can come before a check is sure. So while a check is past this z, the arm waits.
DOUBTS = {"sample_ratio": 3.0, "cluster_size": 1.645, "missing_outcomes": 1.645}

Flags = NDArray[np.bool_]
Ending = Literal["proven", "no_gain", "all_dropped", "limit", "sample_ratio"]


@dataclass(frozen=True)
class AdaptiveRule:
    rule: Rule
    effect: float  # the least gain worth finding
    percent: bool = False  # it is in percent of control's mean
    most_clusters: int = MAX_CLUSTERS


@dataclass(frozen=True)
class Memory:
    """What earlier steps have settled."""

    rounds: int = 1
    # Each arm's one-sided level, and the variance of a cluster over the least gain squared. Both are fixed
    # as the first round ends.
    levels: tuple[float, ...] | None = None
    scale: float | None = None
    use_mixed: bool = True
    # By index among the arms but control: a check's name, or "guardrail:" and the metric's.
    dropped: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Intervals:
    """(K,) each. They hold together over the arms, whenever the study stops. NaN with too few clusters."""

    estimate: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Standings:
    """Where the K arms but control stand."""

    primary: Intervals
    percent: Intervals  # the same, in percent of control's mean
    guardrails: tuple[Intervals, ...]  # each on the scale of its bounds
    chance_best: Floats  # of being the best arm and better than control, within the guardrails
    chance_within: Floats  # of keeping the guardrails
    expected_gain: Floats  # in least gains
    proof: Floats  # from 0 to 1: the log e-value over the log of its threshold
    proven: Flags  # the gain is, and so is every guardrail
    doubts: dict[int, str]  # arms that a check holds back, and its name
    leader: int | None


@dataclass(frozen=True)
class Step:
    """With `shares`, a new round. With `ending`, a decision. With neither, the first round goes on."""

    memory: Memory
    clusters: int  # more settled clusters until the next step
    plain_test: int | None = None  # the clusters of a cluster-uniform test of equal shares and fixed size
    limit: int | None = None
    standings: Standings | None = None
    shares: Floats | None = None  # (A,)
    ending: Ending | None = None
    winner: int | None = None  # among the arms but control

    @property
    def outcome(self) -> Outcome:
        if self.winner is not None:
            return "ship"
        checked = any(fault in CHECK_LEVELS for fault in self.memory.dropped.values())
        if self.ending == "sample_ratio" or (self.ending == "all_dropped" and checked):
            return "no_claim"
        return "not_enough_evidence" if self.ending == "limit" else "keep_control"


def first_clusters(arms: int) -> int:
    """The first round's size until the variance is known."""
    return max(100, 10 * arms)


def screens(arms: int, per_cluster: bool) -> bool:
    """Whether the first round mixes arms. It could not show a per-cluster effect, or choose among one arm."""
    return arms > 2 and not per_cluster


def plain_clusters(scale: float, arms: int, level: float, power: float = POWER) -> float:
    """The size of a plain test. `scale` is the variance of a cluster over the effect squared."""
    return float(2 * arms * (ndtri(power) - ndtri(level / 2 / (arms - 1))) ** 2 * scale)


def next_step(rule: AdaptiveRule, memory: Memory, evidence: Evidence) -> Step:
    """What to do, given all settled clusters so far."""
    total, arms = evidence.counts.total, len(evidence.counts.weight) + 1
    units = _units(rule, evidence)
    if units is None:
        if total >= rule.most_clusters:
            return Step(memory, 0, ending="limit")
        return Step(memory, max(first_clusters(arms), math.ceil(total / 4)))
    scales = [_scale(evidence.metrics[name], unit) for name, unit in units.items()]
    plain = min(plain_clusters(max(scales), arms, rule.rule.level), MAX_CLUSTERS)
    proving = max(LIMIT * plain, 5 * LEAST_CLUSTERS * arms)
    limit = min(math.ceil(evidence.counts.screened + proving), rule.most_clusters)
    sizes = math.ceil(plain), limit
    if memory.levels is None:
        wanted = min(SCREENING * plain_clusters(scales[0], arms, rule.rule.level), limit / 4)
        if total < 0.85 * wanted:
            return Step(memory, math.ceil(min(wanted - total, 3 * total)), *sizes)
        memory = _end_first_round(rule, memory, evidence, units, scales[0])
    memory = replace(memory, dropped=_dropped(rule, memory, evidence) | memory.dropped)
    gains, allowed = _draw(rule, memory, evidence, units)
    give_up = GIVE_UP[min(arms - 2, 2)]
    if memory.use_mixed and _chance_of_gain(gains, allowed) < 2 * give_up:
        # Mixing can hide a winner, so what it showed never ends a study.
        memory = replace(memory, use_mixed=False)
        gains, allowed = _draw(rule, memory, evidence, units)
    standings = _standings(rule, memory, evidence, gains, allowed)
    ending: Ending | None = None
    if "sample_ratio" in memory.dropped.values():
        return Step(memory, 0, *sizes, standings, ending="sample_ratio")
    if len(memory.dropped) == arms - 1:
        ending = "all_dropped"
    elif _chance_of_gain(gains, allowed) < give_up and evidence.counts.clusters.max() >= LEAST_CLUSTERS:
        ending = "no_gain"
    elif total >= limit or memory.rounds >= MAX_ROUNDS:
        ending = "limit"
    # The longer the study has run, the less is to be had from telling good arms apart.
    accepted = math.inf if ending else LOSS * (1 + 4 * total / plain)
    if (winner := _winner(standings, gains, allowed, accepted)) is not None:
        return Step(memory, 0, *sizes, standings, ending="proven", winner=winner)
    if ending:
        return Step(memory, 0, *sizes, standings, ending=ending)
    # Rounds shrink as a proof comes near, so that the study does not run far past it.
    near = standings.proof.max() if standings.proof.max() < 1 else 0
    size = max(ROUND * scales[0], GROWTH * total) * max(1 - near, 0.3)
    size = min(max(size, 2 * LEAST_CLUSTERS), limit - total)
    shares = _shares(_priorities(gains, allowed, memory))
    return Step(replace(memory, rounds=memory.rounds + 1), math.ceil(size), *sizes, standings, shares)


def _units(rule: AdaptiveRule, evidence: Evidence) -> dict[str, float] | None:
    """For each metric, the difference that matters. None until the primary has a variance and a size."""
    goal = rule.rule.goal
    primary = evidence.metrics[goal.metric]
    gain = rule.effect * (abs(primary.control_mean) / 100 if rule.percent else 1)
    if not (gain > 0 and primary.variance > 0):
        return None
    units = {goal.metric: gain}
    for guardrail in goal.guardrails:
        found = evidence.metrics[guardrail.metric]
        margin = min(guardrail.at_most, -guardrail.at_least) * _bound_unit(guardrail, found)
        # A bound that no change at all would break gives no scale, so the primary's is borrowed.
        borrowed = gain * math.sqrt(found.variance / primary.variance) if found.variance > 0 else 1.0
        units[guardrail.metric] = margin if margin > 0 else borrowed
    return units


def _bound_unit(guardrail: Guardrail, found: MetricEvidence) -> float:
    return max(abs(np.nan_to_num(found.control_mean)) / 100, 1e-100) if guardrail.percent else 1.0


def _scale(found: MetricEvidence, unit: float) -> float:
    return min(float(np.nan_to_num(found.variance)) / unit / unit, MAX_CLUSTERS)


def _end_first_round(
    rule: AdaptiveRule, memory: Memory, evidence: Evidence, units: dict[str, float], scale: float
) -> Memory:
    """Split the level. It may follow the screening, but not the clusters that will count toward a proof."""
    others = len(evidence.counts.weight)
    parts = np.full(others, 1 / others)
    if evidence.counts.screened == evidence.counts.total:
        parts += FAVOUR * (_priorities(*_draw(rule, memory, evidence, units), memory) - parts)
    return replace(memory, levels=tuple((rule.rule.level / 2 * parts).tolist()), scale=max(scale, 3.0))


def _draw(
    rule: AdaptiveRule, memory: Memory, evidence: Evidence, units: dict[str, float]
) -> tuple[NDArray[np.float32], Flags]:
    """(K, draws) each arm's gain in least gains, and whether the arm is within the guardrails."""
    goal = rule.rule.goal
    gains = goal.sign * draw_effects(evidence.metrics[goal.metric], units[goal.metric], memory.use_mixed, 0)
    allowed = np.ones(gains.shape, dtype=bool)
    allowed[list(memory.dropped)] = False
    for stream, guardrail in enumerate(goal.guardrails, 1):
        found, unit = evidence.metrics[guardrail.metric], units[guardrail.metric]
        effects = draw_effects(found, unit, memory.use_mixed, stream).astype(np.float64)
        effects *= unit / _bound_unit(guardrail, found)
        allowed &= (guardrail.at_least <= effects) & (effects <= guardrail.at_most)
    return gains, allowed


def _chance_of_gain(gains: NDArray[np.float32], allowed: Flags) -> float:
    return float(((gains >= 1) & allowed).any(axis=0).mean())


def _wins(gains: NDArray[np.float32], allowed: Flags) -> NDArray[np.float32]:
    """(K, draws) each draw's best gain, at the arm that has it, and 0 elsewhere or if control is best."""
    usable = np.maximum(gains, 0) * allowed
    return np.asarray(usable * (usable == usable.max(axis=0)))


def _priorities(gains: NDArray[np.float32], allowed: Flags, memory: Memory) -> Floats:
    """Each arm's chance of being best, with each draw weighted by its gain."""
    weights = _wins(gains, allowed).sum(axis=1, dtype=np.float64)
    if not weights.any():
        weights = np.array([float(arm not in memory.dropped) for arm in range(len(weights))])
    return np.asarray(weights / weights.sum())


def _shares(priorities: Floats) -> Floats:
    """Control's share minimises the variance of the comparisons, weighted by their priority."""
    arms = np.where(priorities > LEFT_OUT * priorities.max(), priorities**GREED, 0)
    shares = np.concatenate([[np.sqrt(arms @ arms)], arms])
    return np.asarray(shares / shares.sum())


def _information(memory: Memory, evidence: Evidence) -> Floats:
    """NaN for an arm with too few clusters, so that it has no interval and fails no check."""
    counts = evidence.counts
    return np.where(counts.clusters >= LEAST_CLUSTERS, counts.weight / (memory.scale or math.nan), np.nan)


def _checks(rule: AdaptiveRule, evidence: Evidence) -> dict[str, Floats]:
    names = [name for name in CHECK_LEVELS if name != "cluster_size" or not rule.rule.accept_size_change]
    return {name: np.abs(getattr(evidence.counts, name)) for name in names}


def _guarded(guardrail: Guardrail, evidence: Evidence) -> tuple[Floats, Floats]:
    found = evidence.metrics[guardrail.metric]
    return found.in_percent() if guardrail.percent else (found.estimate, found.se)


def _dropped(rule: AdaptiveRule, memory: Memory, evidence: Evidence) -> dict[int, str]:
    """The arms that are shown to fail a check or to break a guardrail."""
    information, guardrails = _information(memory, evidence), rule.rule.goal.guardrails
    comparisons, faults = 2 * len(information), {}
    for guardrail in guardrails:
        estimate, se = _guarded(guardrail, evidence)
        beyond = np.maximum(guardrail.at_least - estimate, estimate - guardrail.at_most)
        half = se * boundary(information, rule.rule.level / comparisons / len(guardrails))
        faults[f"guardrail:{guardrail.metric}"] = beyond > half
    for name, z in reversed(_checks(rule, evidence).items()):
        faults[name] = log_e_value(z, information) >= math.log(comparisons / CHECK_LEVELS[name])
    return {int(arm): name for name, found in faults.items() for arm in np.flatnonzero(found)}


def _standings(
    rule: AdaptiveRule, memory: Memory, evidence: Evidence, gains: NDArray[np.float32], allowed: Flags
) -> Standings:
    goal, levels, information = rule.rule.goal, np.array(memory.levels), _information(memory, evidence)
    found, multiple = evidence.metrics[goal.metric], boundary(information, levels)

    def intervals(estimate: Floats, se: Floats) -> Intervals:
        return Intervals(estimate, estimate - multiple * se, estimate + multiple * se)

    z = goal.sign * found.estimate / np.where(found.se > 0, found.se, np.nan)
    proven = z > multiple
    proven[list(memory.dropped)] = False
    guardrails = tuple(intervals(*_guarded(guardrail, evidence)) for guardrail in goal.guardrails)
    for guardrail, held in zip(goal.guardrails, guardrails, strict=True):
        proven &= (guardrail.at_least <= held.low) & (held.high <= guardrail.at_most)
    doubts = {
        int(arm): name
        for name, size in _checks(rule, evidence).items()
        for arm in np.flatnonzero(size > DOUBTS[name])
    }
    chances = (_wins(gains, allowed) > 0).mean(axis=1)
    return Standings(
        primary=intervals(found.estimate, found.se),
        percent=intervals(*found.in_percent()),
        guardrails=guardrails,
        chance_best=chances,
        chance_within=allowed.mean(axis=1),
        expected_gain=gains.mean(axis=1, dtype=np.float64),
        proof=np.clip(np.nan_to_num(log_e_value(z, information) / -np.log(levels)), 0, 1),
        proven=proven,
        doubts=doubts,
        leader=int(chances.argmax()) if chances.any() else None,
    )


def _winner(standings: Standings, gains: NDArray[np.float32], allowed: Flags, accepted: float) -> int | None:
    """The best of the proven arms, unless another may be better by more than `accepted`."""
    ready = [int(arm) for arm in np.flatnonzero(standings.proven) if arm not in standings.doubts]
    if not ready:
        return None
    best = max(ready, key=lambda arm: standings.expected_gain[arm])
    return best if np.maximum((gains * allowed).max(axis=0) - gains[best], 0).mean() < accepted else None


def clusters_to_proof(step: Step, evidence: Evidence) -> int | None:
    """How many more clusters the leader needs, at this round's shares, if its gain is as it now seems."""
    standings, memory = step.standings, step.memory
    if standings is None or standings.leader is None or step.shares is None or step.limit is None:
        return None
    assert memory.levels is not None
    assert memory.scale is not None
    leader, left = standings.leader, max(step.limit - evidence.counts.total, 1)
    own, control = step.shares[leader + 1], step.shares[0]
    # The leader's share grows as it pulls ahead, toward half of the traffic.
    more, rate = (
        np.geomspace(min(step.clusters, left), left, 100),
        (own * control / (own + control) + 0.25) / 2,
    )
    information = (evidence.counts.weight[leader] + rate * more) / memory.scale
    z = max(standings.expected_gain[leader], 0.8) * np.sqrt(information)
    enough = np.flatnonzero(z > boundary(information, memory.levels[leader]))
    return math.ceil(more[enough[0]] if len(enough) else left)
