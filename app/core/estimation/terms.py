"""Tests of added terms: spillover slopes added to DM, and squared terms added to LM.

Each is a Wald test whose cluster-robust covariance uses the residuals of the model without the terms. With
the larger model's residuals the test rejects far too often when cluster sizes are skewed.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from app.core.arrays import Floats
from app.core.estimation.results import WaldTest
from app.core.estimation.sample import Sample, transform
from app.core.estimation.sums import Sums

MAX_TERMS = 256
CLUSTERS_PER_TERM = 2


def must_pool(terms: int, clusters: float) -> bool:
    """Whether terms of each arm's own are too many, so that the test takes them as common to the arms."""
    return terms > min(MAX_TERMS, clusters / CLUSTERS_PER_TERM)


@dataclass(frozen=True)
class Terms:
    """How the smaller model predicts the added terms. Only what it leaves of them can be tested."""

    predicted: Floats  # (A, d, k)
    pooled: bool


@dataclass(frozen=True)
class Scores(Sums):
    total: Floats  # (q,)
    outer: Floats  # (q, q)
    scale: float  # Σ r² over cells; the terms lie in [0, 1], so this bounds the diagonal

    @classmethod
    def of(cls, sample: Sample, residuals: list[Floats], added: list[Floats], terms: Terms) -> Self:
        """From the smaller model's sample and residuals, and each arm's (k, C) added terms."""
        columns = zip(sample.arms, residuals, added, terms.predicted, strict=True)
        scores = [(w - transform(predicted, arm.x)) * r for arm, r, w, predicted in columns]
        scale = float(sum(r @ r for r in residuals))
        if not terms.pooled:
            return cls(np.concatenate([s.sum(axis=1) for s in scores]), sample.outer(scores), scale)
        table = np.zeros((len(sample.observed), len(scores[0])))
        for arm, score in zip(sample.arms, scores, strict=True):
            table[arm.rows] += score.T
        return cls(table.sum(axis=0), table.T @ table, scale)

    def test(self, clusters: float, pooled: bool, nothing: str) -> WaldTest:
        """`nothing` is the reason to give when no term can be estimated."""
        values, vectors = np.linalg.eigh(self.outer)
        kept = values > max(1e-12 * values[-1], 1e-15 * self.scale)
        df = int(kept.sum())
        if df == 0:
            return WaldTest(unavailable=nothing)
        if df >= clusters - 1:
            return WaldTest(unavailable="There are too few clusters for the number of coefficients to test.")
        statistic = float(((self.total @ vectors[:, kept]) ** 2 / values[kept]).sum())
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)), pooled)
