"""Beliefs about the arms' rollout effects. They steer traffic and say when to stop, but prove nothing.

Effects are in units of the least gain worth finding, and normal about zero before any data. The screening
round may show them enlarged, hidden or reversed, and with a bias for each arm. Later rounds tell which.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from mixwell.method.decision.adaptive.evidence import MetricEvidence

EFFECT_SD = 0.72
# What mixed clusters may show: a multiple of the rollout effect, plus a bias for each arm with this standard
# deviation. The last column is the chance of each kind before any data.
# Where they show nothing of the effects, they vary as much as the effects would: otherwise a screening in
# which few arms stand out would by itself count as a sign of that.
KINDS = np.array(
    [[1.1, 0.15, 0.28], [1.1, 0.5, 0.325], [1, 1.5, 0.235], [1, 4, 0.095], [0, 0.8, 0.04], [-1.1, 0.3, 0.025]]
)
DRAWS = 2000


@cache
def _normals(arms: int, stream: int) -> NDArray[np.float32]:
    """The same draws every time, so that the policy is a function of its inputs."""
    draws = np.random.default_rng(stream).standard_normal((arms, DRAWS // 2), dtype=np.float32)
    return np.stack([draws, -draws], axis=-1).reshape(arms, DRAWS)


def draw_effects(metric: MetricEvidence, unit: float, use_mixed: bool, stream: int) -> NDArray[np.float32]:
    """(K, DRAWS) draws from the posterior of the effects over `unit`. Streams are independent."""
    arms = len(metric.score)
    variance = max(np.nan_to_num(metric.variance) / unit / unit, 1e-4)
    precision = (np.eye(arms) / EFFECT_SD**2 + metric.information / variance)[None]
    score, evidence = (metric.score / unit / variance)[None], np.zeros(1)
    seen = np.isfinite(metric.mixed) & use_mixed
    if seen.sum() > 1:
        # The round has a level of its own, so only its arms' differences from their mean count.
        centring = np.diag(seen) - np.outer(seen, seen) / seen.sum()
        apart = np.where(seen, metric.mixed - metric.mixed[seen].mean(), 0) / unit
        multiple, bias, prior = KINDS.T
        noise = (metric.mixed_se / unit) ** 2 + bias**2
        precision = precision + centring[1:, 1:] * (multiple**2 / noise)[:, None, None]
        score = score + apart[1:] * (multiple / noise)[:, None]
        evidence = np.log(prior) - (apart @ apart / noise + (seen.sum() - 1) * np.log(noise)) / 2
    roots = np.linalg.inv(np.linalg.cholesky(precision))
    whitened = (roots @ score[..., None])[..., 0]
    evidence = evidence + (whitened**2).sum(axis=1) / 2 + np.log(np.einsum("sii->si", roots)).sum(axis=1)
    chances = np.exp(evidence - evidence.max())
    ends = np.rint(np.cumsum(chances) / chances.sum() * DRAWS).astype(int)
    normals, draws = _normals(arms, stream), np.empty((arms, DRAWS), dtype=np.float32)
    for root, mean, start, end in zip(roots, whitened, [0, *ends], ends, strict=False):
        draws[:, start:end] = root.T.astype(np.float32) @ (normals[:, start:end] + mean[:, None].astype("f"))
    return draws
