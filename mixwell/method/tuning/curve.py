"""From candidates to points on the curve, by the closed form or by replay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from mixwell.method.arrays import Floats
from mixwell.method.estimation.sums import merge
from mixwell.method.runner import Runner
from mixwell.method.tuning.closed_form import ClosedForm, PredictedErrors, against_control, valid_rate
from mixwell.method.tuning.effort import Effort, chunked
from mixwell.method.tuning.problem import (
    CLUSTER_UNIFORM,
    ESTIMATORS,
    LEVEL,
    Candidate,
    Estimator,
    TuningProblem,
)
from mixwell.method.tuning.replay import ReplaySums, ReplayTask, batch_size, replay, replayed_errors
from mixwell.method.tuning.results import Point

LEAST_GAIN = 0.03  # in loss. Mixing makes an analysis rest on a model, which a smaller gain does not repay
_DIGITS = 8  # so that candidates which differ by rounding alone tie


@dataclass(frozen=True)
class ScoredPoint:
    """A point, with the figures for each arm behind it."""

    point: Point
    errors: PredictedErrors | None
    correction: Floats | None = None  # the covariance of the pilot's estimate of DM's bias


@dataclass(frozen=True)
class _ClosedFormErrors:
    candidate: Candidate
    errors: dict[Estimator, PredictedErrors]
    correction: Floats | None
    valid_rate: float


@dataclass(frozen=True, eq=False)
class Scorer:
    problem: TuningProblem
    effort: Effort
    min_valid_rate: float
    pilot_covariance: Floats | None = None  # (A, d, A, d) of the coefficients on the problem's basis

    def score(self, candidates: Sequence[Candidate], runner: Runner) -> list[ScoredPoint]:
        """A point for each candidate and estimator, with progress from 0 to 1."""
        replaying = self.effort.method == "replay"
        groups = chunked(candidates, self.effort.candidate_seconds)
        parts = runner.map(self._predict_all, groups, until=0.1 if replaying else 1)
        predicted = [one for part in parts for one in part]
        if not replaying:
            return [self._from_closed_form(one, name) for one in predicted for name in self.effort.estimators]
        pairs = zip(predicted, self._replay(predicted, runner), strict=True)
        return [self._from_replay(*pair, name) for pair in pairs for name in self.effort.estimators]

    def _predict_all(self, candidates: Sequence[Candidate]) -> list[_ClosedFormErrors]:
        return [self._predict(candidate) for candidate in candidates]

    def _predict(self, candidate: Candidate) -> _ClosedFormErrors:
        problem, correction = self.problem, None
        form = ClosedForm(problem.mixing(candidate), problem.plan)
        dm = form.errors(problem.model)
        errors: dict[Estimator, PredictedErrors] = {"dm": dm}
        if "lm" in self.effort.estimators and self.effort.method == "closed_form":
            errors["lm"] = problem.lm(form).errors(problem.model)
        if self.pilot_covariance is not None:
            targets = form.exposure_gap @ problem.basis
            correction = against_control(np.einsum("mi,minj,nj->mn", targets, self.pilot_covariance, targets))
            errors["dm_corrected"] = PredictedErrors(np.zeros_like(dm.bias), dm.covariance + correction)
        return _ClosedFormErrors(candidate, errors, correction, valid_rate(form.mixing, problem.plan))

    def _replay(self, predicted: list[_ClosedFormErrors], runner: Runner) -> list[ReplaySums]:
        total, size = self.effort.replications, batch_size(self.problem)
        batches = chunked(range(0, total, size), size * self.effort.replication_seconds)
        spans = [range(starts[0], min(starts[-1] + size, total)) for starts in batches]
        correcting = "dm_corrected" in self.effort.estimators
        tasks = [
            ReplayTask(p.candidate, span, p.errors["dm"].bias, p.correction if correcting else None)
            for p in predicted
            for span in spans
        ]
        parts = runner.map(partial(replay, self.problem, "lm" in self.effort.estimators), tasks, until=1)
        return [merge(parts[start : start + len(spans)]) for start in range(0, len(parts), len(spans))]

    def _from_closed_form(self, predicted: _ClosedFormErrors, estimator: Estimator) -> ScoredPoint:
        errors = predicted.errors[estimator]
        shift, critical = errors.bias / np.maximum(errors.sd, 1e-150), ndtri(1 - LEVEL / 2)
        point = replace(
            self._point(predicted, estimator, predicted.valid_rate, errors),
            mean_se=rounded(errors.sd.mean()),
            coverage=rounded((ndtr(critical - shift) - ndtr(-critical - shift)).mean()),
            fallback_rate=0.0,
            mc_error=0.0,
        )
        return ScoredPoint(point, errors, predicted.correction)

    def _from_replay(
        self, predicted: _ClosedFormErrors, replayed: ReplaySums, estimator: Estimator
    ) -> ScoredPoint:
        tally, rate = replayed.tallies.get(estimator), replayed.valid / replayed.drawn
        if tally is None or tally.kept < 2:
            return ScoredPoint(self._point(predicted, estimator, rate, None), None)
        errors = replayed_errors(estimator, tally, predicted.errors["dm"], predicted.correction)
        point = replace(
            self._point(predicted, estimator, rate, errors),
            fallback_rate=rounded(tally.fallbacks / (tally.kept * len(errors.bias))),
            mc_error=rounded(tally.mse_error / max(2 * np.sqrt((errors.rmse**2).mean()), 1e-150)),
        )
        if tally.intervals:
            mean_se, coverage = rounded(tally.se / tally.intervals), rounded(tally.covered / tally.intervals)
            point = replace(point, mean_se=mean_se, coverage=coverage)
        elif point.reason is None:
            point = replace(point, reason="No replication had enough clusters for a standard error.")
        return ScoredPoint(point, errors, predicted.correction)

    def _point(
        self, predicted: _ClosedFormErrors, estimator: Estimator, rate: float, errors: PredictedErrors | None
    ) -> Point:
        eligible = errors is not None and rate >= self.min_valid_rate
        point = Point(
            rho_t=predicted.candidate.rho_t,
            rho_within=predicted.candidate.rho_within,
            estimator=estimator,
            valid_rate=rounded(rate),
            eligible=eligible,
            reason=None if eligible else f"An arm gets no units in {1 - rate:.1%} of draws.",
        )
        if errors is None:
            return point
        doubted = with_pilot_error(estimator, errors, predicted.correction)
        return replace(
            point,
            loss=rounded(self.problem.objective.loss(errors)),
            rmse=rounded(errors.rmse.mean()),
            loss_with_pilot_error=rounded(self.problem.objective.loss(doubted)),
            rmse_with_pilot_error=rounded(doubted.rmse.mean()),
            abs_bias=rounded(np.abs(errors.bias).mean()),
            sd=rounded(errors.sd.mean()),
        )


def with_pilot_error(
    estimator: Estimator, errors: PredictedErrors, correction: Floats | None
) -> PredictedErrors:
    """DM's bias is known only as well as the pilot shows it. LM has none; dm_corrected counts that."""
    return errors.widened(correction if estimator == "dm" else None)


def preference(point: Point) -> tuple[int, bool, float, float]:
    """The order that settles ties: the simpler estimator, no groups, then less mixing."""
    within = point.rho_within
    return ESTIMATORS.index(point.estimator), within is not None, -point.rho_t, -(within or 0)


def loss_of(point: Point, safe: bool = False) -> float:
    loss = point.loss_with_pilot_error if safe else point.loss
    return loss if point.eligible and loss is not None else math.inf


def best_of(points: Sequence[Point], safe: bool = False) -> Point | None:
    """The eligible point with the least loss; if `safe`, counting the pilot's error."""
    return min(
        (p for p in points if p.eligible), key=lambda p: (loss_of(p, safe), preference(p)), default=None
    )


def safest(points: Sequence[Point]) -> Point | None:
    """The best point, counting the pilot's error; but per-cluster, unless mixing gains more than a trifle."""
    best, uniform = best_of(points, safe=True), best_of([p for p in points if p.candidate == CLUSTER_UNIFORM])
    if best is None or uniform is None or loss_of(best, True) < (1 - LEAST_GAIN) * loss_of(uniform, True):
        return best
    return uniform


def rounded(value: float | np.floating) -> float:
    return float(f"{value:.{_DIGITS}g}")
