"""The plan before a study starts: its traffic and its days, for each way to choose an arm."""

import math
from typing import Annotated, Literal

from pydantic import Field

from mixwell.api.power import (
    DEFAULT_POWER,
    Level,
    PowerRequest,
    doubts_about,
    effect_unit,
    trial_of,
    with_past_data,
)
from mixwell.api.schema import Fraction, Number, Reply, Request, example
from mixwell.api.tuning import metric_of
from mixwell.api.tuning_schemas import PlanRequest, Spread
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.decision.forecast import forecast_adaptive, staged_sizes
from mixwell.method.estimation.results import Analysis
from mixwell.method.limits import MAX_ARMS
from mixwell.method.notice import Notice

_DAY = 86_400
_WORTHWHILE = 0.85  # an adaptive study is advised below this part of the plain test's traffic


class StudyPlanRequest(Request):
    """The noise and the clusters' sizes are stated as for power, or taken from past data."""

    model_config = example(
        {
            "arms": 11,
            "effect": 0.1,
            "sigma2": 0.9,
            "tau2": 0.1,
            "plan": {"size_mean": 9.25, "size_variance": 282},
            "clusters_per_day": 2000,
        }
    )

    arms: int = Field(ge=2, le=MAX_ARMS, strict=True, description="Control included.")
    effect: Annotated[Number, Field(ge=1e-30)] = Field(description="The least gain worth finding.")
    percent: bool = Field(default=False, description="`effect` is a percentage of `baseline`.")
    baseline: Number | None = Field(default=None, description="Control's mean.")
    sigma2: Spread | None = Field(default=None, description="Variance between units of one cluster.")
    tau2: Spread | None = Field(default=None, description="Variance between clusters.")
    variance: Spread | None = Field(default=None, description="sigma2 + tau2.")
    rho_u: Fraction | None = Field(default=None, description="tau2 / (sigma2 + tau2).")
    plan: PlanRequest = Field(default_factory=PlanRequest, description="The clusters' sizes.")
    level: Level = Field(default=0.05, description="Two-sided, and split over the arms.")
    clusters_per_day: Annotated[Number, Field(ge=1e-3, le=1e12)] | None = Field(
        default=None, description="Of the traffic that the study may use."
    )
    settle_seconds: Annotated[Number, Field(ge=0, le=366 * _DAY)] = Field(
        default=0, description="How long a cluster's outcomes take to be complete."
    )


class Forecast(Reply):
    """One way to choose an arm. Days are null without `clusters_per_day`, and include settling."""

    expected_clusters: int = Field(description="If one arm gains `effect`, and the others nothing.")
    clusters_if_no_gain: int
    most_clusters: int
    expected_days: float | None
    most_days: float | None
    power: float = Field(description="The chance of shipping that one arm.")
    note: str = Field(description="What the figures assume.")


class StudyPlan(Reply):
    adaptive: Forecast
    staged: Forecast
    plain: Forecast
    recommended: Literal["adaptive", "plain"]
    advice: str
    notices: list[Notice] = Field(default=[], description="Doubts about the past data.")


def plan_study(
    request: StudyPlanRequest, past: Analysis | None = None, metric: str | None = None
) -> StudyPlan:
    """It takes a few seconds. `past` gives the noise, the sizes and the baseline of its `metric`."""
    if request.plan.clusters is not None:
        raise Invalid(
            "The plan finds the clusters.", "plan.clusters", Remedy("Leave out {}.", Option("plan.clusters"))
        )
    shared = StudyPlanRequest.model_fields.keys() & PowerRequest.model_fields.keys()
    sizing, per_cluster = PowerRequest(**{name: getattr(request, name) for name in shared}), False
    if past is not None:
        sizing = with_past_data(sizing, past, metric)
        per_cluster = past.metrics[metric_of(metric, list(past.metrics), "metric")].kind == "per_cluster"
    trial, effect = trial_of(sizing), request.effect * effect_unit(sizing)
    size = trial.clusters(effect, DEFAULT_POWER).clusters
    wait, rate = request.settle_seconds / _DAY, request.clusters_per_day
    found, phases = (
        forecast_adaptive(trial, effect, wait * (rate or 0), per_cluster),
        staged_sizes(trial, effect),
    )
    screened = phases.pilot + phases.main

    def forecast(clusters: tuple[float, float, float], waits: int, power: float, note: str) -> Forecast:
        expected, no_gain, most = map(math.ceil, clusters)
        days = [count / rate + waits * wait if rate else None for count in (expected, most)]
        return Forecast(
            expected_clusters=expected,
            clusters_if_no_gain=no_gain,
            most_clusters=most,
            expected_days=days[0],
            most_days=days[1],
            power=power,
            note=note,
        )

    unsettled = " It leaves out the clusters that enrol while others settle." if wait and not rate else ""
    adaptive = forecast(
        (found.expected, found.without_gain, found.most),
        0,  # it goes on enrolling while clusters settle, and those are counted
        round(found.power, 2),
        "Simulated, to within about a tenth, with mixed clusters that roughly show the effects. Where they "
        f"mislead it takes up to twice as much, and its claim holds all the same.{unsettled}",
    )
    staged = forecast(
        (screened + phases.validation[0], screened, screened + phases.validation[-1]),
        3,
        DEFAULT_POWER,
        f"A pilot of {phases.pilot:,}, a main run of {phases.main:,} that mixes arms halfway, and a "
        "validation. The days are for phases that each get all of the traffic in turn.",
    )
    plain = forecast((size, size, size), 1, DEFAULT_POWER, "Whole clusters in equal shares, looked at once.")
    part = adaptive.expected_clusters / size
    worthwhile = part < _WORTHWHILE and trial.arms > 2
    takes = f"{part:.0%} of the plain test's traffic"
    if worthwhile:
        advice = f"Run an adaptive study: it is expected to take {takes}."
    elif part < _WORTHWHILE:
        advice = (
            f"Run the plain test. With one new arm there is no traffic to move: an adaptive study takes "
            f"{takes} only by stopping early, has less power, and can run longer."
        )
    else:
        advice = (
            f"Run the plain test: its size is known in advance, and an adaptive study would take {takes}."
        )
    recommended = "adaptive" if worthwhile else "plain"
    notices = [] if past is None else doubts_about(past, metric)
    return StudyPlan(
        adaptive=adaptive, staged=staged, plain=plain, recommended=recommended, advice=advice, notices=notices
    )
