"""Which spillover slopes a model has."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.arrays import Floats
from mixwell.method.limits import MAX_ARMS

Sharing = Literal["per_arm", "shared", "shrunk"]
FEWER_SLOPES = Remedy("Fit fewer slopes, with {} or {}.", Option("slopes.groups"), Option("slopes.features"))


@dataclass(frozen=True, eq=False)
class Slopes:
    """By default the full model: every arm has its own slope on every other arm's share."""

    features: Floats | None = None  # (A, F) slopes are on a cluster's mean features instead
    sharing: Sharing = "per_arm"
    penalty: float | None = None  # of shrunk slopes, on features scaled to [0, 1]; None cross-validates

    @property
    def coupled(self) -> bool:
        """Whether one arm's outcomes bear on another arm's fit."""
        return self.sharing != "per_arm"

    @property
    def needs_folds(self) -> bool:
        return self.sharing == "shrunk" and self.penalty is None

    @property
    def full(self) -> bool:
        return self.features is None and not self.coupled

    def basis(self, arms: int) -> Floats:
        """(A, d) Φ. A cluster's regressors are its shares times Φ; row m stands for rolling out arm m."""
        if self.full:
            # Bare shares are better conditioned than an intercept and shares when few clusters mix.
            return np.eye(arms)
        return np.column_stack([np.ones(arms), self.scaled_features(arms)])

    def intercept(self, arms: int) -> Floats:
        """(d,) the combination of the regressors that is one in every cluster."""
        return np.ones(arms) if self.full else np.eye(self.basis(arms).shape[1])[0]

    def scaled_features(self, arms: int) -> Floats:
        """(A, F) the features, each scaled to [0, 1] so that its units do not matter."""
        if self.features is None:
            return np.eye(arms)[:, 1:]
        span = np.ptp(self.features, axis=0)
        return np.asarray((self.features - self.features.min(axis=0)) / np.where(span > 0, span, 1))


FULL = Slopes()


@dataclass(frozen=True)
class SlopeSpec:
    """Slopes as a user states them. With no groups and no features, they are on every arm's share."""

    groups: dict[str, list[str]] = field(default_factory=dict)  # a slope on the share of each group of arms
    features: dict[str, dict[str, float]] = field(default_factory=dict)  # and on each feature's mean
    sharing: Sharing = "per_arm"
    penalty: float | None = None

    def resolve(self, arms: Sequence[str]) -> Slopes:
        if self.penalty is not None and not (self.sharing == "shrunk" and 1e-9 <= self.penalty <= 1e15):
            raise Invalid(
                "The penalty must be from 1e-9 to 1e15, and applies only to shrunk slopes.",
                "slopes.penalty",
                Remedy(
                    "Set {}, or leave out {}.", Option("slopes.sharing", "shrunk"), Option("slopes.penalty")
                ),
            )
        if len(self.groups) + len(self.features) > MAX_ARMS:
            raise Invalid(f"slopes has over {MAX_ARMS} groups and features. Give fewer.", "slopes")
        columns = [
            _column(f"slopes.groups.{name}", dict.fromkeys(arms, 0.0) | dict.fromkeys(members, 1.0), arms)
            for name, members in self.groups.items()
        ]
        columns += [
            _column(f"slopes.features.{name}", values, arms) for name, values in self.features.items()
        ]
        return Slopes(np.column_stack(columns) if columns else None, self.sharing, self.penalty)


def _column(place: str, values: dict[str, float], arms: Sequence[str]) -> Floats:
    if unknown := [arm for arm in values if arm not in arms]:
        raise Invalid(f"{place} names {unknown[0]!r}, which is not an arm. Use {', '.join(arms)}.", place)
    if missing := [arm for arm in arms if arm not in values]:
        raise Invalid(f"{place} has no value for the arm {missing[0]!r}. Give one for every arm.", place)
    column = np.array([values[arm] for arm in arms], dtype=np.float64)
    if not (np.abs(column) < 1e300).all():
        raise Invalid(f"{place} holds a value that is not finite, or too large. Rescale it.", place)
    if np.ptp(column) == 0:
        raise Invalid(f"{place} is the same for every arm, so it can have no slope. Leave it out.", place)
    return column
