"""Power analysis: the clusters, the effect or the power, from the other two."""

import math
from typing import Annotated

from pydantic import Field

from mixwell.api.schema import Fraction, Number, Reply, Request, example
from mixwell.api.tuning import metric_of
from mixwell.api.tuning_schemas import PlanRequest, Spread, no_sizes
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.decision.power import MAX_CLUSTERS, Method, Trial
from mixwell.method.estimation.options import check_name
from mixwell.method.estimation.results import Analysis
from mixwell.method.limits import MAX_ARMS
from mixwell.method.notice import Notice
from mixwell.method.tuning.model import per_assigned_unit, variance_components

Level = Annotated[float, Field(strict=True, ge=1e-6, le=0.5)]
Power = Annotated[float, Field(strict=True, ge=0.1, le=0.999)]


class PowerRequest(Request):
    """Give two of `plan.clusters`, `effect` and `power`; `power` is 0.8 where only one is given."""

    model_config = example({"arms": 2, "effect": 0.1, "sigma2": 0.9, "tau2": 0.1, "plan": {"size": 50}})

    arms: int = Field(default=2, ge=2, le=MAX_ARMS, strict=True, description="Control included.")
    effect: Number | None = None
    sigma2: Spread | None = Field(default=None, description="Variance between units of one cluster.")
    tau2: Spread | None = Field(default=None, description="Variance between clusters.")
    variance: Spread | None = Field(default=None, description="sigma2 + tau2.")
    rho_u: Fraction | None = Field(default=None, description="tau2 / (sigma2 + tau2).")
    plan: PlanRequest = Field(default_factory=PlanRequest)
    power: Power | None = None
    level: Level = Field(default=0.05, description="Two-sided, and split evenly over the comparisons.")
    percent: bool = Field(default=False, description="`effect` is a percentage of `baseline`.")
    baseline: Number | None = Field(default=None, description="Control's mean.")
    always_valid: bool = Field(
        default=False, description="Size for intervals that may be watched throughout."
    )


class PowerReply(Reply):
    clusters: int = Field(description="Over all arms.")
    effect: float = Field(description="A percentage, if `percent` is set.")
    percent: bool = False
    power: float
    units: int = Field(description="Expected, over all arms.")
    design_effect: float = Field(description="The variance over that of as many independent units.")
    method: Method
    notices: list[Notice] = Field(default=[], description="Doubts about the past data, if any were used.")


DEFAULT_POWER = 0.8
_ENOUGH_CLUSTERS = 200
_DOUBTS = ("outlier", "dominant_cluster", "missing_code")
_NOISE = ("sigma2", "tau2", "variance", "rho_u")


def solve(request: PowerRequest) -> PowerReply:
    """Find whichever of the clusters, the effect and the power was left out."""
    trial, clusters, effect = trial_of(request), request.plan.clusters, request.effect
    scale = effect_unit(request)
    if clusters is not None and not 2 * request.arms <= clusters <= MAX_CLUSTERS:
        raise Invalid(
            f"plan.clusters must be from two an arm to {MAX_CLUSTERS:,}. Change it.", "plan.clusters"
        )
    if clusters is None and effect is not None:
        found = trial.clusters(effect * scale, request.power or DEFAULT_POWER)
    elif clusters is not None and effect is None:
        found = trial.smallest_effect(clusters, request.power or DEFAULT_POWER)
    elif clusters is not None and effect is not None and request.power is None:
        found = trial.power(clusters, effect * scale)
    else:
        raise Invalid("Give two of plan.clusters, effect and power, and leave out the one to find.", "effect")
    units = round(found.clusters * trial.sizes.mean)
    figures = vars(found) | {"effect": found.effect / scale if effect is None else effect}
    return PowerReply(**figures, percent=request.percent, units=units, design_effect=trial.design_effect)


def effect_unit(request: PowerRequest) -> float:
    """What an `effect` of 1 is in the metric's units."""
    if not request.percent:
        return 1.0
    if not request.baseline:
        remedy = Remedy(
            "Set {} to control's mean, or give the effect in the metric's units.", Option("baseline")
        )
        raise Invalid("An effect in percent needs a baseline other than 0.", "baseline", remedy)
    return abs(request.baseline) / 100


def with_past_data(request: PowerRequest, analysis: Analysis, metric: str | None) -> PowerRequest:
    """The request, with the noise, the sizes and the baseline that a past analysis found for one metric.

    The noise is that of the metric as defined there, so caps, ratios and covariates carry over.
    """
    if stated := [name for name in _NOISE if getattr(request, name) is not None]:
        remedy = Remedy("Leave out {}.", Option(stated[0]))
        raise Invalid("The noise comes from the data.", stated[0], remedy)
    name = metric_of(metric, list(analysis.metrics), "metric")
    check_name(name, list(analysis.metrics), "metric", "metric")
    result, plan = analysis.metrics[name], request.plan
    noise = result.variance_components
    if noise.sigma2 is None or noise.tau2 is None or analysis.cluster_sizes is None:
        raise Invalid(
            f"These data cannot show the noise in {name!r}. {noise.unavailable or ''}".strip(), "metric"
        )
    if result.kind == "per_cluster" and plan.stated() is not None:
        raise Invalid(
            f"{name!r} is a total per cluster, whose noise holds only at the data's own sizes.", "plan"
        )
    if plan.stated() is None:
        plan = plan.model_copy(update={"size_histogram": analysis.cluster_sizes.histogram})
    sigma2, tau2 = noise.sigma2, noise.tau2
    if result.kind == "per_cluster":  # as the noise of a mean per unit that has the same error
        sigma2, tau2 = 0.0, tau2 / (1 + analysis.cluster_sizes.variance / analysis.cluster_sizes.mean**2)
    else:
        sigma2 = per_assigned_unit(sigma2, tau2, sum(arm.units for arm in result.arms) / analysis.units)
    baseline = result.arms[0].mean if request.baseline is None else request.baseline
    return request.model_copy(update={"sigma2": sigma2, "tau2": tau2, "plan": plan, "baseline": baseline})


def doubts_about(analysis: Analysis, metric: str | None) -> list[Notice]:
    """Why the noise that `with_past_data` takes from an analysis may be off."""
    found = [n for n in analysis.notices if n.code in _DOUBTS and metric in (None, n.metric or metric)]
    sizes = analysis.cluster_sizes
    if sizes is not None and sizes.effective_clusters < _ENOUGH_CLUSTERS:
        spread = 2 * math.sqrt(2 / sizes.effective_clusters)
        message = (
            f"The past data are worth only {sizes.effective_clusters:.0f} clusters of equal size, so the "
            f"clusters that a test needs may be off by {spread:.0%} or more."
        )
        found.append(Notice("few_past_clusters", message))
    return found


def trial_of(request: PowerRequest) -> Trial:
    try:
        sigma2, tau2 = variance_components(request.sigma2, request.tau2, request.variance, request.rho_u)
    except Invalid as error:  # which names a tuning's field
        raise Invalid(error.cause, "sigma2") from None
    sizes = request.plan.stated()
    if sizes is None:
        raise no_sizes()
    return Trial(request.arms, sigma2, tau2, sizes, request.level, request.always_valid)
