"""What is being tuned, and the candidates for it."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.estimation.sandwich import Variance
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.tuning.closed_form import ClosedForm, PredictedErrors, SharedSlopes
from mixwell.method.tuning.mixing import Finite, Ideal, Mixing
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import TrafficPlan

LEVEL = 0.05

ObjectiveKind = Literal["mean", "weighted", "worst", "pairs"]


@dataclass(frozen=True)
class Objective:
    """The RMSE of the effects: their mean, weighted mean or worst; or the mean over all pairs of arms."""

    kind: ObjectiveKind = "mean"
    importance: tuple[float, ...] | None = None  # one per arm but control, for "weighted"

    def loss(self, errors: PredictedErrors) -> float:
        if self.kind == "worst":
            return float(errors.rmse.max())
        if self.kind == "pairs":
            return _over_pairs(errors)
        if self.importance is None:
            return float(errors.rmse.mean())
        return float(np.average(errors.rmse, weights=self.importance))


def _over_pairs(errors: PredictedErrors) -> float:
    squares = np.pad(errors.covariance + np.outer(errors.bias, errors.bias), ((1, 0), (1, 0)))
    own, arms = np.diag(squares), len(squares)
    return float(np.sqrt(np.maximum(own[:, None] + own - 2 * squares, 0)).sum() / (arms * (arms - 1)))


Estimator = Literal["dm", "lm", "dm_corrected"]
Method = Literal["replay", "closed_form"]
ESTIMATORS: tuple[Estimator, ...] = ("dm", "lm", "dm_corrected")


@dataclass(frozen=True)
class Candidate:
    rho_t: float
    rho_within: float | None = None  # None for a plain Dirichlet design


CLUSTER_UNIFORM = Candidate(1.0)


@dataclass(frozen=True)
class SearchOptions:
    """How to search. What is None is chosen to suit the problem."""

    rho_t: tuple[float, ...] | None = None
    rho_within: tuple[float, ...] | None = None
    search: bool = True  # whether to refine and widen the grid
    method: Method | Literal["auto"] = "auto"
    estimators: tuple[Estimator, ...] | None = None
    replications: int | None = None
    resamples: int | None = None
    min_valid_rate: float = 0.99
    max_bias_ratio: float = 0.3
    groups_apart: bool = False  # whether the search must keep rho_t at 1, and mix only inside groups


@dataclass(frozen=True, eq=False)
class TuningProblem:
    arms: tuple[str, ...]
    model: Model
    plan: TrafficPlan
    weights: tuple[float, ...]
    groups: tuple[int, ...] | None = None
    slopes: Slopes = FULL  # of the main run's LM
    objective: Objective = field(default_factory=Objective)
    variance: Variance = "cr2"
    library: Literal["finite", "ideal"] = "finite"
    library_size: int | None = None
    seed: int = 0

    @property
    def shares(self) -> Floats:
        scaled = np.array(self.weights) / max(self.weights)
        return np.asarray(scaled / scaled.sum())

    @property
    def basis(self) -> Floats:
        return self.slopes.basis(len(self.arms))

    def spec(self, candidate: Candidate) -> DesignSpec:
        groups = None if candidate.rho_within is None else self.groups
        return DesignSpec(
            self.weights, (candidate.rho_t,), groups, candidate.rho_within, self.library_size, self.seed
        )

    def mixing(self, candidate: Candidate) -> Mixing:
        return self.ideal(candidate) if self.library == "ideal" else Finite(_library(self.spec(candidate)))

    def ideal(self, candidate: Candidate) -> Ideal:
        if candidate.rho_within is None:
            return Ideal.dirichlet(self.shares, candidate.rho_t)
        groups = np.unique(np.array(self.groups), return_inverse=True)[1]
        return Ideal.grouped(self.shares, groups, candidate.rho_t, candidate.rho_within)

    def lm(self, dm: ClosedForm) -> ClosedForm | SharedSlopes:
        """LM's closed form beside DM's. Shrunk slopes have none, and get that of their limit."""
        if self.slopes.coupled:
            return SharedSlopes(dm, self.slopes.scaled_features(len(self.arms)))
        return ClosedForm(dm.mixing, dm.plan, self.basis)


# A worker meets one candidate in several chunks.
_library = lru_cache(maxsize=16)(build_library)
