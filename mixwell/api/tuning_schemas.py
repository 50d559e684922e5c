"""A tuning's options and its result, as JSON has them."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from mixwell.api.design import Arms
from mixwell.api.schema import Fraction, Id, Name, Number, Reply, Request, Seed
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.estimation.sandwich import Variance
from mixwell.method.estimation.slopes import SlopeSpec
from mixwell.method.limits import MAX_ARMS
from mixwell.method.metric import MetricRef
from mixwell.method.notice import Notice
from mixwell.method.tuning.plan import MAX_SIZE, Sizes, stated_sizes
from mixwell.method.tuning.problem import Estimator, Method, ObjectiveKind
from mixwell.method.tuning.results import Advice, ArmError, Baseline, Point, Scenario, Stability

T = TypeVar("T")


def _listed(value: object) -> object:
    return [value] if isinstance(value, int | float) else value


Spread = Annotated[float, Field(strict=True, ge=0, le=1e60)]
Size = Annotated[int, Field(ge=1, le=MAX_SIZE)]
PerArm = Annotated[list[T], Field(min_length=1, max_length=MAX_ARMS)]
Grid = Annotated[list[Fraction], Field(min_length=1, max_length=200), BeforeValidator(_listed)]


class ModelRequest(Request):
    """State the noise as `sigma2` with `tau2`, `variance` with `rho_u`, or `sigma2` with `rho_u`."""

    arms: Arms = Field(description="The first is control.")
    beta: PerArm[Number]
    delta: PerArm[PerArm[Number]] = Field(
        description="A row for each own arm, and a column for the share of each arm but control."
    )
    sigma2: Spread | None = Field(default=None, description="Variance between units of one cluster.")
    tau2: Spread | None = Field(default=None, description="Variance between clusters.")
    variance: Spread | None = Field(default=None, description="sigma2 + tau2.")
    rho_u: Fraction | None = Field(default=None, description="tau2 / (sigma2 + tau2).")


class PlanRequest(Request):
    """The main run's traffic. State the sizes in one way; what is left out is taken from the pilot."""

    clusters: int | None = Field(default=None, ge=2, le=10**13)
    size: Size | None = None
    sizes: list[Size] | None = Field(default=None, min_length=1, max_length=1_000_000)
    size_histogram: list[tuple[Size, Annotated[float, Field(ge=0, le=1e15)]]] | None = Field(
        default=None, min_length=1, max_length=1_000_000, description="[[size, count], …]"
    )
    size_mean: float | None = Field(default=None, ge=1, le=MAX_SIZE)
    size_variance: float | None = Field(default=None, ge=0, le=MAX_SIZE**2)

    def stated(self) -> Sizes | None:
        return stated_sizes(self.size, self.sizes, self.size_histogram, self.size_mean, self.size_variance)


def no_sizes() -> Invalid:
    ways = (Option(f"plan.{way}") for way in ("size", "size_histogram", "size_mean", "size_variance"))
    return Invalid("plan needs the clusters' sizes.", "plan", Remedy("Give {}, or {}, or {} with {}.", *ways))


class TuningOptions(Request):
    """All of a tuning but where its model comes from."""

    plan: PlanRequest = Field(default_factory=PlanRequest)
    rho_t: Grid | None = Field(default=None, description="The first candidates. By default, ten from 0 to 1.")
    groups: dict[Id, PerArm[Id]] | None = Field(
        default=None, max_length=MAX_ARMS, description="Adds grouped candidates. Arms in no group form one."
    )
    rho_within: Grid | None = Field(default=None, description="The first values for grouped candidates.")
    search: bool = Field(default=True, description="Refine around the minimum, and widen a narrow grid.")
    weights: PerArm[Annotated[Number, Field(gt=0)]] | None = Field(
        default=None, description="As in a design."
    )
    slopes: SlopeSpec = Field(default_factory=SlopeSpec, description="Of the pilot's fit, and of LM.")
    estimators: list[Estimator] | None = Field(default=None, min_length=1, max_length=3)
    objective: ObjectiveKind = "mean"
    importance: dict[Id, Annotated[Number, Field(ge=0)]] | None = Field(
        default=None, max_length=MAX_ARMS, description='For "weighted": each arm\'s weight; 0 if left out.'
    )
    method: Method | Literal["auto"] = "auto"
    library: Literal["finite", "ideal"] = "finite"
    library_size: int | None = Field(default=None, ge=1, le=1_000_000)
    replications: int | None = Field(default=None, ge=2, le=10**9, description="By default 100 to 1,000.")
    resamples: int | None = Field(
        default=None, ge=0, le=1000, description="Of the pilot; by default up to 200."
    )
    variance: Variance = "cr2"
    min_valid_rate: Fraction = 0.99
    max_bias_ratio: float = Field(
        default=0.3, ge=0, description="Bias over sd past which a run only screens."
    )
    seed: Seed = 0
    name: Name | None = None


class ModelTuning(TuningOptions):
    model: ModelRequest


class PilotTuning(TuningOptions):
    """For a pilot that is given beside the request, as a file or a data frame."""

    metric: MetricRef | None = None


class Best(Reply):
    """A chosen point of the curve. Fields that may be null are so in results stored by release 0.1.0."""

    rho_t: float
    rho_within: float | None
    estimator: Estimator
    loss: float
    rmse: float
    loss_with_pilot_error: float | None = None
    rmse_with_pilot_error: float | None = None
    abs_bias: float
    sd: float
    coverage: float | None
    win_share: float | None
    reason: str | None
    design: dict[str, Any] | None = Field(default=None, description="The body of POST /v1/designs.")
    design_id: str | None = Field(
        default=None, description="Ready to deploy. Null where no server ran the tuning."
    )


class TunedModel(Reply):
    """In the form that a request takes."""

    arms: list[str]
    beta: list[float]
    delta: list[list[float]]
    sigma2: float
    tau2: float


class TunedPlan(Reply):
    """In the form that a request takes."""

    clusters: int
    size_mean: float
    size_variance: float


class TuningResult(Reply):
    """`advice`, `effects`, `cluster_uniform`, `stability` and `sensitivity` describe `safe`."""

    safe: Best | None = Field(
        default=None,
        description="The design to use. It counts the pilot's error, and mixes only to gain 3% or more.",
    )
    best: Best = Field(description="Has the least error if the pilot's slopes are exact.")
    design: dict[str, Any] = Field(description="The body of POST /v1/designs that makes `best`.")
    advice: Advice
    curve: list[Point]
    effects: list[ArmError]
    cluster_uniform: Baseline
    stability: Stability | None = Field(description="Null without a pilot, as are bands and shares of wins.")
    sensitivity: list[Scenario]
    model: TunedModel
    plan: TunedPlan
    slopes: SlopeSpec | None = Field(default=None, description="As fitted. Analyse the main run with these.")
    metric: str | None
    objective: ObjectiveKind
    method: Method
    replications: int | None
    notices: list[Notice]

    @property
    def advised(self) -> Best:
        """`safe`, which a result stored by release 0.1.0 lacks."""
        return self.safe or self.best
