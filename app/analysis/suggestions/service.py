"""Suggestions: checked when they are asked for, and computed as a job."""

from collections.abc import Iterable
from functools import partial
from itertools import count, islice

import numpy as np
from scipy.special import ndtri

from app.analysis.metrics import service as metrics
from app.analysis.suggestions.evidence import PastResults, gather, point_of
from app.analysis.suggestions.schemas import (
    Config,
    PredictedEffect,
    Suggestion,
    SuggestionRequest,
    SuggestionResult,
)
from app.base.jobs import service as jobs
from app.base.jobs.driver import Handler, JobContext
from app.base.jobs.schemas import Job
from app.base.runtime import Runtime
from mixwell.api.schema import validate
from mixwell.method.decision.suggest import SAFE, Prediction, suggest
from mixwell.method.notice import Notice
from mixwell.method.runner import Runner

_QUANTILE = float(ndtri(0.975))

KIND = "suggestion"


def submit(runtime: Runtime, request: SuggestionRequest) -> Job:
    if request.goal is not None:
        with runtime.db.read() as conn:
            request = request.model_copy(
                update={"goal": request.goal.defined(partial(metrics.resolve, conn))}
            )
    if (evidence := _evidence(runtime, request)) is not None:
        for metric in evidence.goal.metrics:
            evidence.observed(metric)
    with runtime.db.write() as conn:
        return jobs.submit(conn, runtime.settings, KIND, request)


def run(runtime: Runtime, request: SuggestionRequest, runner: Runner) -> SuggestionResult:
    evidence, space = _evidence(runtime, request), request.space
    if evidence is None:
        (points,) = runner.map(partial(space.fill, request.count), [request.seed], until=1)
        named = zip(_names(len(points), ()), points, strict=True)
        batch = [Suggestion(arm=arm, config=space.config(point)) for arm, point in named]
        return _result(request, batch, "control", request.control)

    observed = {metric: evidence.observed(metric) for metric in evidence.goal.metrics}
    found = suggest(space, evidence.goal, observed, request.count, request.seed, runner)
    names = _names(len(found.batch), [evidence.control, *(tried.arm for tried in evidence.tried)])
    batch = [
        _suggestion(evidence, prediction, arm, space.config(prediction.point))
        for arm, prediction in zip(names, found.batch, strict=True)
    ]
    result = _result(request, batch, evidence.control, evidence.control_config)
    result.method, result.notices = "noisy_expected_improvement", [*evidence.notices, *result.notices]
    result.unavailable = None
    if found.best is not None:
        result.best = _suggestion(evidence, found.best, None, space.config(found.best.point))
    if found.best_tried is not None:
        tried = next(tried for tried in evidence.tried if np.array_equal(tried.point, found.best_tried.point))
        result.best_tried = _suggestion(evidence, found.best_tried, tried.arm, tried.config)
    if result.best is None or result.best_tried is None:
        result.unavailable = f"None is yet {SAFE:.0%} sure to keep to the guardrails. Try the batch."
    return result


def _evidence(runtime: Runtime, request: SuggestionRequest) -> PastResults | None:
    if request.control is not None:
        point_of(request.space, request.control, "control")
    if request.goal is None or not (request.analyses or request.observations):
        return None
    with runtime.db.read() as conn:
        return gather(conn, request, request.goal)


def _names(wanted: int, taken: Iterable[str | None]) -> list[str]:
    """Names that no earlier arm has, so that rounds can be read side by side."""
    used = set(taken)
    return list(islice((name for number in count(1) if (name := f"arm-{number}") not in used), wanted))


def _suggestion(evidence: PastResults, prediction: Prediction, arm: str | None, config: Config) -> Suggestion:
    predicted = {
        metric: PredictedEffect(
            mean=mean,
            sd=sd,
            interval=(mean - _QUANTILE * sd, mean + _QUANTILE * sd),
            percent=evidence.goal.in_percent(metric),
        )
        for metric, (mean, sd) in prediction.effects.items()
    }
    return Suggestion(arm=arm, config=config, predicted=predicted, feasible=prediction.feasible)


def _result(
    request: SuggestionRequest, batch: list[Suggestion], control: str, control_config: Config | None
) -> SuggestionResult:
    """A result that has a batch and no model."""
    configs = {suggestion.arm: suggestion.config for suggestion in batch if suggestion.arm is not None}
    short = Notice("space_exhausted", f"Only {len(batch)} untried configurations were found in this space.")
    return SuggestionResult(
        method="sobol",
        arms=[control, *configs],
        configs=configs if control_config is None else {control: control_config, **configs},
        suggestions=batch,
        best=None,
        best_tried=None,
        unavailable="There are no data yet. Run these arms, analyse them, and ask again with that analysis.",
        notices=[short] if len(batch) < request.count else [],
    )


def suggestion(job: JobContext) -> SuggestionResult:
    return run(job.runtime, validate(SuggestionRequest, job.request), job.runner)


HANDLERS: dict[str, Handler] = {KIND: suggestion}
