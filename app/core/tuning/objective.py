"""What a tuning minimises."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from app.core.tuning.closed_form import Errors

Kind = Literal["mean", "weighted", "worst", "pairs"]


@dataclass(frozen=True)
class Objective:
    """The RMSE of the effects: their mean, weighted mean or worst; or the mean over all pairs of arms."""

    kind: Kind = "mean"
    importance: tuple[float, ...] | None = None  # one per arm but control, for "weighted"

    def loss(self, errors: Errors) -> float:
        if self.kind == "worst":
            return float(errors.rmse.max())
        if self.kind == "pairs":
            return _over_pairs(errors)
        if self.importance is None:
            return float(errors.rmse.mean())
        return float(np.average(errors.rmse, weights=self.importance))


def _over_pairs(errors: Errors) -> float:
    squares = np.pad(errors.covariance + np.outer(errors.bias, errors.bias), ((1, 0), (1, 0)))
    own, arms = np.diag(squares), len(squares)
    return float(np.sqrt(np.maximum(own[:, None] + own - 2 * squares, 0)).sum() / (arms * (arms - 1)))
