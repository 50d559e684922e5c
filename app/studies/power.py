"""Power analysis: on its own, and to size a study's validation. Simulation runs on a worker."""

from app.base.runtime import Runtime
from app.experiments.designs import service as designs
from app.studies import order, store
from app.studies.replies import ValidationPlan
from app.studies.schemas import ValidationPlanRequest
from mixwell.api.design import DesignRequest
from mixwell.data.files.names import listed
from mixwell.errors import Conflict, Invalid
from mixwell.method.decision.validation import needs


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
