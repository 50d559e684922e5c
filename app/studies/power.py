"""Power analysis: on its own, and to size a study's validation. Simulation runs on a worker."""

from app.core.decision.power import MAX_CLUSTERS, Trial
from app.core.decision.validation import needs
from app.core.tuning.model import variance_components
from app.designs import service as designs
from app.designs.schemas import DesignRequest
from app.errors import Conflict, Invalid
from app.files.names import listed
from app.runtime import Runtime
from app.studies import order, store
from app.studies.replies import PowerReply, ValidationPlan
from app.studies.schemas import PowerRequest, ValidationPlanRequest

DEFAULT_POWER = 0.8


def solve(request: PowerRequest) -> PowerReply:
    """Find whichever of the clusters, the effect and the power was left out."""
    trial, clusters, effect = _trial(request), request.plan.clusters, request.effect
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


def plan_validation(runtime: Runtime, key: str, request: ValidationPlanRequest) -> ValidationPlan:
    """The validation that this request would start. The study does not change."""
    with runtime.db.read() as conn:
        state = store.load(conn, key)
    order.require(state, "validation")
    rule, screening, (control, *others) = state.record.rule, state.record.screening, state.record.request.arms
    assert rule is not None
    assert screening is not None
    claimed = state.record.decisions["main"].outcome != "no_claim"
    named = request.arms or (screening.finalists if claimed else ())
    arms = [arm for arm in dict.fromkeys(named) if arm != control]
    if unknown := [arm for arm in arms if arm not in others]:
        raise Invalid(
            f"arms names {unknown[0]!r}, which is not an arm. Choose from {listed(others, 30)}.", "arms"
        )
    if not arms:
        raise Conflict(
            "There is no finalist to validate. Name the arms to try against control in `arms`.", "arms"
        )
    if request.clusters is None:
        found = runtime.pool.call(needs, rule.resolve(), screening, arms, request.power, request.effect)
        clusters, power = max(need.clusters for need in found), request.power
    elif request.clusters < (least := 2 * (len(arms) + 1)):
        raise Invalid(f"clusters must be at least {least}, two for each arm. Plan more.", "clusters")
    else:
        found, clusters, power = [], request.clusters, None
    design = designs.create(runtime, DesignRequest(arms=[control, *arms], rho_t=[1]))
    return ValidationPlan(
        arms=list(design.arms), clusters=clusters, power=power, needs=found, design_id=design.id
    )


def _trial(request: PowerRequest) -> Trial:
    try:
        sigma2, tau2 = variance_components(request.sigma2, request.tau2, request.variance, request.rho_u)
    except Invalid as error:  # which names a tuning's field
        raise Invalid(error.message, "sigma2") from None
    sizes = request.plan.stated()
    if sizes is None:
        raise Invalid(
            "plan has no cluster sizes. Give size, sizes, size_histogram, or size_mean with size_variance.",
            "plan",
        )
    return Trial(request.arms, sigma2, tau2, sizes, request.level)
