"""What an analysis says. A figure that cannot be had is None, with the reason in `unavailable`."""

from dataclasses import dataclass, field
from typing import Any, Literal

from mixwell.method.estimation.sandwich import Variance
from mixwell.method.estimation.slopes import Sharing
from mixwell.method.notice import Notice

Estimator = Literal["dm", "lm", "dm_corrected"]
Kind = Literal["mean", "ratio", "per_cluster", "quantile"]
Interval = tuple[float, float]


@dataclass(frozen=True)
class Percent:
    """An effect as a percentage of the size of control's mean."""

    estimate: float | None = None
    se: float | None = None
    interval: Interval | None = None
    unavailable: str | None = None
    base: float | None = None  # control's mean under its own rollout, by the same estimator
    guarded_se: float | None = None
    guarded_interval: Interval | None = None


@dataclass(frozen=True)
class AlwaysValid:
    """An interval and a p-value that hold however often they are looked at."""

    interval: Interval
    p_value: float
    percent_interval: Interval | None = None


@dataclass(frozen=True)
class Effect:
    """One estimate of the rollout effect of an arm against control."""

    arm: str
    estimator: Estimator
    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    interval: Interval | None = None
    unavailable: str | None = None
    p_value: float | None = None
    p_holm: float | None = None  # corrected over the arms, within this metric and estimator
    percent: Percent = Percent()
    fallback: bool = False  # LM could not identify this effect, so the figures are DM's
    predicted_bias: float | None = None  # on DM's rows, where the working model gives one
    clusters: int | None = None  # with an outcome in this arm or in control
    # `se`, or if larger the error that gives each arm the variance of all clusters. Decisions use it.
    guarded_se: float | None = None
    guarded_interval: Interval | None = None
    guarded_p_value: float | None = None
    always_valid: AlwaysValid | None = None  # if it was asked for, and there are enough data
    variance_reduction: float | None = None  # the share of this estimate's variance that covariates removed
    uneven_missing: bool = False  # outcomes are missing more or less often than in control, so claim nothing


@dataclass(frozen=True)
class DirectEffect:
    """The effect of changing one unit's arm while the rest stay mixed. It is not the rollout effect."""

    arm: str
    estimator: Literal["model", "horvitz_thompson"]
    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    interval: Interval | None = None
    unavailable: str | None = None


@dataclass(frozen=True)
class ArmSummary:
    """An arm's outcomes on one metric."""

    arm: str
    units: int  # with an outcome
    missing: int
    clusters: int
    mean: float | None  # on the metric's own scale: the ratio, the quantile or the mean total, if it is one
    unavailable: str | None = None


@dataclass(frozen=True)
class VarianceComponents:
    """The variance between units of a cluster, that between clusters, and the latter's share."""

    sigma2: float | None = None
    tau2: float | None = None
    rho_u: float | None = None
    unavailable: str | None = None


@dataclass(frozen=True)
class WaldTest:
    """A cluster-robust test that some coefficients are all zero."""

    statistic: float | None = None
    df: int | None = None
    p_value: float | None = None
    pooled: bool = False  # the coefficients were taken as common to the arms
    unavailable: str | None = None


@dataclass(frozen=True)
class FittedSlopes:
    """The model behind LM."""

    sharing: Sharing
    rank: float  # the effective number of coefficients if shrunk
    penalty: float | None = None  # if shrunk


@dataclass(frozen=True)
class PilotComponent:
    """DM on the clusters that drew from one component. Ratios are to the component of highest `rho_t`."""

    rho_t: float
    clusters: int
    units: int
    effects: list[Effect]
    se_ratio: float | None = None
    effect_ratio: float | None = None  # of mean absolute effects
    unavailable: str | None = None


@dataclass(frozen=True)
class SegmentResult:
    """DM and LM on the clusters with one value of the segment; None stands for those with no value."""

    value: str | None
    clusters: int
    units: int
    effects: list[Effect]
    variance_components: VarianceComponents


@dataclass(frozen=True)
class MetricResult:
    """Everything about one metric."""

    effects: list[Effect]  # one for each estimator and each arm but control
    arms: list[ArmSummary]
    covariance: dict[Estimator, list[list[float | None]]]  # of the effects; None where an error is
    variance_components: VarianceComponents
    slopes: FittedSlopes
    spillover: WaldTest
    linearity: WaldTest
    direct_effects: list[DirectEffect]
    components: list[PilotComponent]  # empty unless the data are a logged pilot
    segments: list[SegmentResult]  # empty unless a segment was asked for
    kind: Kind = "mean"
    direction: Literal["lower", "higher"] | None = None  # which is better
    definition: dict[str, Any] | None = None
    cap: float | None = None  # the upper limit that was put on a unit's value


@dataclass(frozen=True)
class SampleRatio:
    """Whether the arms got the units that they should have."""

    passed: bool | None
    p_value: float | None
    units: list[int]  # of each arm
    shares: list[float] | None = None  # intended
    method: Literal["two_stage", "cluster_robust"] | None = None
    p_rows: float | None = None  # two_stage: clusters over the library's rows
    p_arms: float | None = None  # two_stage: units over arms, given those rows
    unavailable: str | None = None


@dataclass(frozen=True)
class ClusterSize:
    """Whether the arms leave the number of units in a cluster unchanged."""

    passed: bool | None = None
    p_value: float | None = None  # corrected over the arms
    units_per_cluster: list[float | None] = field(default_factory=list)  # under each arm's rollout
    arms: list[str] = field(default_factory=list)  # those that change it
    unavailable: str | None = None


@dataclass(frozen=True)
class Checks:
    sample_ratio: SampleRatio
    cluster_size: ClusterSize = ClusterSize(unavailable="This analysis was made before the check existed.")


@dataclass(frozen=True)
class SizeProfile:
    """Assigned units per cluster."""

    mean: float
    variance: float
    min: int
    median: int
    p90: int
    p99: int
    max: int
    effective_clusters: float  # (Σ N)² / Σ N²: as many equal clusters would average as well
    histogram: list[tuple[int, int]]  # [size, count]; past 500 distinct sizes, large ones are binned


@dataclass(frozen=True)
class Analysis:
    """Intervals are two-sided at 1 − `level`, for one look at a planned size."""

    arms: list[str]  # control first
    clusters: int
    units: int
    mixed: bool  # some cluster holds more than one arm
    variance: Variance
    level: float
    segment: str | None
    metrics: dict[str, MetricResult]
    checks: Checks
    cluster_sizes: SizeProfile | None  # None when there are no clusters
    notices: list[Notice]
