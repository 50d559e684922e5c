"""From a request's names to the numbers that the method takes."""

from collections.abc import Sequence

from app.core.estimation.slopes import Slopes
from app.core.tuning.model import Model, variance_components
from app.core.tuning.objective import Objective
from app.core.tuning.plan import Plan, Sizes
from app.core.tuning.problem import Options, Problem
from app.designs.service import number_groups
from app.errors import Invalid
from app.tunings.schemas import ModelRequest, PlanRequest, TuningOptions


def stated_problem(request: TuningOptions, stated: ModelRequest) -> Problem:
    arms = tuple(stated.arms)
    _check_length(stated.beta, arms, "model.beta")
    noise = variance_components(stated.sigma2, stated.tau2, stated.variance, stated.rho_u)
    model = Model.stated(stated.beta, stated.delta, *noise)
    return problem_of(request, arms, model, plan_of(request.plan), request.slopes.resolve(arms))


def problem_of(
    request: TuningOptions, arms: tuple[str, ...], model: Model, plan: Plan, slopes: Slopes
) -> Problem:
    weights = request.weights or [1.0] * len(arms)
    _check_length(weights, arms, "weights")
    return Problem(
        arms=arms,
        model=model,
        plan=plan,
        weights=tuple(weights),
        groups=_groups(request, arms),
        slopes=slopes,
        objective=_objective(request, arms),
        variance=request.variance,
        library=request.library,
        library_size=request.library_size,
        seed=request.seed,
    )


def options_of(request: TuningOptions) -> Options:
    return Options(
        rho_t=tuple(request.rho_t) if request.rho_t else None,
        rho_within=tuple(request.rho_within) if request.rho_within else None,
        search=request.search,
        method=request.method,
        estimators=tuple(request.estimators) if request.estimators else None,
        replications=request.replications,
        resamples=request.resamples,
        min_valid_rate=request.min_valid_rate,
        max_bias_ratio=request.max_bias_ratio,
    )


def plan_of(request: PlanRequest, pilot_sizes: Sizes | None = None) -> Plan:
    """Listed sizes say how many clusters there are. Failing that, the pilot does."""
    sizes = request.stated() or pilot_sizes
    if sizes is None:
        raise Invalid(
            "plan needs the clusters' sizes: give size, sizes, size_histogram, or size_mean with "
            "size_variance.",
            "plan",
        )
    counted = sizes if request.sizes or request.size_histogram else pilot_sizes
    clusters = request.clusters or (round(float(counted.counts.sum())) if counted else 0)
    if clusters < 2:
        raise Invalid("plan.clusters is needed: give the main run's clusters, two or more.", "plan.clusters")
    return Plan(clusters, sizes)


def metric_of(named: str | None, metrics: Sequence[str]) -> str:
    if named is not None:
        return named
    if len(metrics) != 1:
        known = ", ".join(map(repr, metrics[:20])) or "none"
        raise Invalid(f"Name the metric to tune for. The pilot has {known}.", "pilot.metric")
    return metrics[0]


def _check_length(values: Sequence[float], arms: Sequence[str], field: str) -> None:
    if len(values) != len(arms):
        raise Invalid(f"{field} has {len(values)} values for {len(arms)} arms. Give one for each arm.", field)


def _groups(request: TuningOptions, arms: Sequence[str]) -> tuple[int, ...] | None:
    if not request.groups:
        if request.rho_within:
            raise Invalid("rho_within acts inside groups. Give groups too, or leave it out.", "rho_within")
        return None
    return number_groups(list(arms), request.groups)


def _objective(request: TuningOptions, arms: Sequence[str]) -> Objective:
    if (request.objective == "weighted") != (request.importance is not None):
        raise Invalid(
            '"objective": "weighted" and importance go together. Give both or neither.', "importance"
        )
    if request.importance is None:
        return Objective(request.objective)
    for arm in request.importance:
        if arm not in arms[1:]:
            raise Invalid(f"importance names {arm!r}. Name only arms other than control.", "importance")
    if not any(request.importance.values()):
        raise Invalid("importance is 0 for every arm. Give one a weight above 0.", "importance")
    return Objective("weighted", tuple(request.importance.get(arm, 0.0) for arm in arms[1:]))
