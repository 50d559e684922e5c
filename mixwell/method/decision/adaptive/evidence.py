"""What all rounds so far say about each arm against control. It is the policy's whole input.

Arms are compared only within a round, so neither drift nor changing shares can bias a comparison.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy.special import log_ndtr

from mixwell.method.arrays import Floats
from mixwell.method.decision.adaptive.sums import RatioSums, RoundSums

_TINY = 1e-300
# The e-value averages over effects that are normal about the stated one with this spread, and above zero.
_SPREAD = 0.5
_LOG_NORM = float(0.5 / _SPREAD**2 + log_ndtr(1 / _SPREAD))


class _Stored:
    """Fields that are arrays or numbers, as JSON values. NaN becomes null."""

    def to_json(self: Any) -> dict[str, Any]:
        arrays = {field.name: np.asarray(getattr(self, field.name), float) for field in fields(self)}
        return {name: np.where(np.isfinite(a), a.astype(object), None).tolist() for name, a in arrays.items()}  # type: ignore[call-overload]

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**{name: np.array(value, dtype=np.float64)[()] for name, value in stored.items()})


@dataclass(frozen=True)
class MetricEvidence(_Stored):
    """One metric, for the K arms but control. A figure is NaN where there are no data for it."""

    estimate: Floats  # (K,) from cluster-uniform rounds alone
    se: Floats  # (K,) the larger of the two arms' own error and that from all clusters together
    baseline: Floats  # (K,) control's mean, with the rounds weighted as in the estimate
    control_part: Floats  # (K,) the part of the estimate's variance that is control's
    score: Floats  # (K,) with `information`, the joint likelihood of the effects, times `variance`
    information: Floats  # (K, K) in clusters
    mixed: Floats  # (K + 1,) each arm's mean in the screening round, control first
    mixed_se: float  # of one of those means
    variance: float  # of one cluster, such that n of them give a mean a variance of `variance` / n
    control_mean: float  # over all rounds

    def in_percent(self) -> tuple[Floats, Floats]:
        """The estimate and its error in percent of control's mean, whose own error is counted."""
        base = np.where(self.baseline == 0, np.nan, self.baseline)
        spread = 1 + self.control_part * ((1 + self.estimate / base) ** 2 - 1)
        return 100 * self.estimate / np.abs(base), 100 * self.se * np.sqrt(spread) / np.abs(base)


@dataclass(frozen=True)
class ArmCounts(_Stored):
    """The settled clusters, and the checks on them as z statistics of each arm against control."""

    total: float  # of all rounds
    screened: float  # of the screening round
    clusters: Floats  # (K,) the arm's cluster-uniform clusters, or control's in its rounds if they are fewer
    weight: Floats  # (K,) Σ J π π₀ / (π + π₀) over the rounds: the comparison's worth in clusters
    sample_ratio: Floats  # (K,)
    cluster_size: Floats  # (K,)
    missing_outcomes: Floats  # (K,) the largest in size over the metrics


@dataclass(frozen=True)
class Evidence:
    counts: ArmCounts
    metrics: dict[str, MetricEvidence]

    def to_json(self) -> dict[str, Any]:
        metrics = {name: found.to_json() for name, found in self.metrics.items()}
        return {"counts": self.counts.to_json(), "metrics": metrics}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        metrics = {name: MetricEvidence.from_json(found) for name, found in stored["metrics"].items()}
        return cls(ArmCounts.from_json(stored["counts"]), metrics)


def pool_rounds(sums: RoundSums, shares: Floats, centres: Mapping[str, float]) -> Evidence:
    """`shares` is (R, A): each round's shares of the clusters."""
    counts = sums.clusters[: len(shares)]
    per_round, together = counts.sum(axis=1), np.maximum(shares[:, 1:] + shares[:, :1], _TINY)
    own = shares[:, 1:] / together
    pairs = counts[:, 1:] + counts[:, :1]
    excess = (counts[:, 1:] - own * pairs).sum(axis=0)
    missing = [_z(found, counts) for found in sums.missing.values() if found.uniform[1].any()]
    arms = ArmCounts(
        total=float(per_round.sum() + sums.screened),
        screened=float(sums.screened),
        clusters=np.minimum(counts[:, 1:].sum(axis=0), counts[:, 0] @ (own > 0)).astype(np.float64),
        weight=(per_round * shares[:, 0]) @ own,
        sample_ratio=_divide(excess, np.sqrt((own * (1 - own) * pairs).sum(axis=0))),
        cluster_size=_z(sums.sizes, counts),
        missing_outcomes=np.abs([np.zeros(len(excess)), *missing]).max(axis=0),
    )
    metrics = {
        name: _metric(found, counts, sums.screened, centres.get(name, 0.0))
        for name, found in sums.metrics.items()
    }
    return Evidence(arms, metrics)


def _divide(top: Any, bottom: Any, otherwise: float = 0.0) -> Floats:
    quotient = np.full(np.broadcast(top, bottom).shape, otherwise)
    return np.asarray(np.divide(top, bottom, out=quotient, where=bottom > 0))


def _squares(moments: Floats, mean: Floats | float) -> Floats:
    """Σ (y − mean × d)². What is left by rounding alone counts as 0."""
    squares = moments[4] - 2 * mean * moments[3] + mean**2 * moments[2]
    return np.where(squares > 1e-13 * moments[4], squares, 0.0)


class _Comparison:
    """One ratio in the cluster-uniform rounds, fitted as a level for each round plus the arm's effect."""

    def __init__(self, moments: Floats, clusters: int) -> None:
        d, y = np.maximum(moments[0], 0), moments[1]
        per_round = _divide(1.0, d.sum(axis=1))
        level = y.sum(axis=1) * per_round
        self.score = (y - level[:, None] * d).sum(axis=0)[1:]
        self.information = (np.diag(d.sum(axis=0)) - (d.T * per_round) @ d)[1:, 1:]
        ridge = (1e-9 * d.sum() + _TINY) * np.eye(len(self.score))  # for arms that have no clusters
        effects = np.concatenate([[0], np.linalg.solve(self.information + ridge, self.score)])
        fitted = int(np.count_nonzero(per_round) + np.count_nonzero(d.sum(axis=0)[1:]))
        squares = _squares(moments, (level - d @ effects * per_round)[:, None] + effects)
        # The floor gives an outcome that the arm alone determines a small error, where it would have none.
        squares = np.maximum(squares, 1e-9 * _squares(moments, level[:, None]))
        squares *= clusters / max(clusters - fitted, 1)
        self.squares = float(squares.sum())

        own = _divide(d[:, 1:], d[:, 1:] + d[:, :1])
        rest = _divide(d[:, :1], d[:, 1:] + d[:, :1])
        weights = own * d[:, :1]
        total = weights.sum(axis=0)
        apart = (rest**2 * squares[:, 1:] + own**2 * squares[:, :1]).sum(axis=0)
        together = (squares.sum(axis=1) * per_round) @ weights
        self.estimate = _divide((rest * y[:, 1:] - own * y[:, :1]).sum(axis=0), total, np.nan)
        self.se = _divide(np.sqrt(np.maximum(apart, together)), total, np.nan)
        self.baseline = _divide(y[:, 0] @ own, total, np.nan)
        self.control_part = _divide((weights * own).sum(axis=0), total)


def _z(sums: RatioSums, counts: Floats | Any) -> Floats:
    found = _Comparison(sums.uniform[:, : len(counts)], int(counts.sum()))
    return _divide(found.estimate, found.se)


def _metric(sums: RatioSums, counts: Any, screened: int, centre: float) -> MetricEvidence:
    uniform, cells, whole = sums.uniform[:, : len(counts)], sums.mixed_cells, sums.mixed_clusters
    found, clusters = _Comparison(uniform, int(counts.sum())), max(int(counts.sum()) + screened, 1)
    mean_d = (uniform[0].sum() + whole[0]) / clusters
    between = float(_squares(whole, _divide(whole[1], whole[0])))
    means, arms = _divide(cells[1], cells[0], np.nan), cells.shape[1]
    # What a cluster's cells share cancels between its arms.
    within = float(_squares(cells, np.nan_to_num(means)).sum())
    contrasts = max(within - between / arms, 0.1 * within) / (arms - 1)
    control = uniform[:2, :, 0].sum(axis=1) + cells[:2, 0]
    return MetricEvidence(
        estimate=found.estimate,
        se=found.se,
        baseline=found.baseline + centre,
        control_part=found.control_part,
        score=_divide(found.score, mean_d),
        information=_divide(found.information, mean_d),
        mixed=means + centre,
        mixed_se=float(_divide(np.sqrt(contrasts), cells[0].mean(), np.nan)),
        variance=float(_divide((found.squares + between) / clusters / max(mean_d, _TINY), mean_d, np.nan)),
        control_mean=float(_divide(control[1], control[0], np.nan)) + centre,
    )


def log_e_value(z: Floats, information: Floats) -> Floats:
    """The evidence that an effect is above zero: a likelihood ratio, averaged near a stated effect.

    `information` is the stated effect squared, over the estimate's variance. With no effect, the chance
    that the e-value ever reaches 1/α is at most α, at any number of looks and with any shares.
    """
    spread = _SPREAD**2 * information
    x = (1 / _SPREAD + z * np.sqrt(spread)) / np.sqrt(1 + spread)
    return np.asarray(x**2 / 2 + log_ndtr(x) - np.log1p(spread) / 2 - _LOG_NORM)


def boundary(information: Floats, level: Floats | float) -> Floats:
    """The z at which the e-value is 1/`level`: the half-width of an always-valid interval, in errors."""
    spread = _SPREAD**2 * information
    target = np.log1p(spread) / 2 + _LOG_NORM - np.log(level)
    x = np.sqrt(2 * target)
    for _ in range(3):  # each pass gains about three digits
        x = np.sqrt(2 * (target - log_ndtr(x)))
    return _divide(x * np.sqrt(1 + spread) - 1 / _SPREAD, np.sqrt(spread), np.nan)
