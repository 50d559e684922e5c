"""What a tuning reports. Figures are means over the arms but control, unless they say otherwise."""

from dataclasses import dataclass
from typing import Literal

from mixwell.method.notice import Notice
from mixwell.method.tuning.problem import Candidate, Estimator, Method

DesignKind = Literal["cluster_uniform", "unit_randomized", "between", "grouped"]
Change = Literal["slopes", "tau2", "sigma2", "slopes_within_groups"]


@dataclass(frozen=True, kw_only=True)
class Point:
    """One design with one estimator. `reason` says why it is not eligible, or why a figure is null."""

    rho_t: float
    rho_within: float | None  # null for a plain Dirichlet design
    estimator: Estimator
    loss: float | None = None  # the objective, which by default is `rmse`
    rmse: float | None = None
    # With the variance of the pilot's estimate of DM's bias added. Without a pilot, as `loss` and `rmse`.
    loss_with_pilot_error: float | None = None
    rmse_with_pilot_error: float | None = None
    abs_bias: float | None = None
    sd: float | None = None
    mean_se: float | None = None
    coverage: float | None = None
    valid_rate: float
    fallback_rate: float | None = None
    mc_error: float | None = None  # of `rmse`
    eligible: bool
    reason: str | None = None
    band: tuple[float, float] | None = None  # of `loss`, over the pilot's resamples
    win_share: float | None = None

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.rho_t, self.rho_within)


@dataclass(frozen=True)
class ArmError:
    """One arm's rollout effect under the model, and the advised design's error in it."""

    arm: str
    effect: float
    bias: float
    sd: float
    rmse: float


@dataclass(frozen=True)
class Baseline:
    """A per-cluster test with DM, and the traffic that it takes to match the advised design."""

    loss: float | None
    clusters_needed: int | None
    traffic_saved: float | None  # counting the pilot, so it may be below 0
    reason: str | None = None
    clusters_used: int | None = None  # by the pilot and the main run
    main_run_saved: float | None = None  # not counting the pilot


@dataclass(frozen=True)
class Stability:
    """How the advised design fares when the pilot's clusters are resampled."""

    resamples: int
    band_level: float
    near_best_share: float  # of resamples in which the choice is within 5% of the best
    mean_regret: float


@dataclass(frozen=True)
class Scenario:
    """The advised design under a changed model, beside the candidate that would then be best."""

    change: Change
    factor: float
    description: str
    loss: float
    best_loss: float
    regret: float  # loss / best_loss
    rho_t: float
    rho_within: float | None
    estimator: Estimator


@dataclass(frozen=True)
class Advice:
    design: DesignKind
    screening_only: bool
    text: str


@dataclass(frozen=True)
class Tuning:
    best: Point  # has the least `loss`
    safe: Point  # chosen by `loss_with_pilot_error`; the advice and the figures below describe it
    curve: list[Point]
    effects: list[ArmError]
    cluster_uniform: Baseline
    stability: Stability | None  # null without a pilot
    sensitivity: list[Scenario]
    advice: Advice
    method: Method
    replications: int | None
    notices: list[Notice]
