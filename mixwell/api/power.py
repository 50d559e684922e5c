"""Power analysis: the clusters, the effect or the power, from the other two."""

from typing import Annotated

from pydantic import Field

from mixwell.api.schema import Fraction, Number, Reply, Request, example
from mixwell.api.tuning_schemas import PlanRequest, Spread, no_sizes
from mixwell.errors import Invalid
from mixwell.method.decision.power import MAX_CLUSTERS, Method, Trial
from mixwell.method.limits import MAX_ARMS
from mixwell.method.tuning.model import variance_components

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
    plan: PlanRequest
    power: Power | None = None
    level: Level = Field(default=0.05, description="Two-sided, and split evenly over the comparisons.")


class PowerReply(Reply):
    clusters: int = Field(description="Over all arms.")
    effect: float
    power: float
    units: int = Field(description="Expected, over all arms.")
    design_effect: float = Field(description="The variance over that of as many independent units.")
    method: Method


DEFAULT_POWER = 0.8


def solve(request: PowerRequest) -> PowerReply:
    """Find whichever of the clusters, the effect and the power was left out."""
    trial, clusters, effect = trial_of(request), request.plan.clusters, request.effect
    if clusters is not None and not 2 * request.arms <= clusters <= MAX_CLUSTERS:
        raise Invalid(
            f"plan.clusters must be from two an arm to {MAX_CLUSTERS:,}. Change it.", "plan.clusters"
        )
    if clusters is None and effect is not None:
        found = trial.clusters(effect, request.power or DEFAULT_POWER)
    elif clusters is not None and effect is None:
        found = trial.smallest_effect(clusters, request.power or DEFAULT_POWER)
    elif clusters is not None and effect is not None and request.power is None:
        found = trial.power(clusters, effect)
    else:
        raise Invalid("Give two of plan.clusters, effect and power, and leave out the one to find.", "effect")
    units = round(found.clusters * trial.sizes.mean)
    return PowerReply(**vars(found), units=units, design_effect=trial.design_effect)


def trial_of(request: PowerRequest) -> Trial:
    try:
        sigma2, tau2 = variance_components(request.sigma2, request.tau2, request.variance, request.rho_u)
    except Invalid as error:  # which names a tuning's field
        raise Invalid(error.cause, "sigma2") from None
    sizes = request.plan.stated()
    if sizes is None:
        raise no_sizes()
    return Trial(request.arms, sigma2, tau2, sizes, request.level)
