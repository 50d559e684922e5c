"""Calibration: the smallest change to a weighted sample that gives it the ideal moments.

Weights and rows both move by exponential tilting, so nothing turns negative and a zero stays zero.
Each step is the least-norm Newton step in the Fisher metric. Moving a row costs more than reweighting
it, so a library with rows to spare keeps them close to where the Dirichlet put them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.dirichlet import NestedDirichlet

_TOLERANCE = 1e-9  # of a moment, in units of a standard deviation or a correlation
_LAST_TOLERANCE = 1e-6  # beside an end point, Newton's last digits come slowly
_EASY_STEPS = 8
_MAX_STEPS = 60
_MAX_LOG_STEP = 1.5
_MOBILITY = 0.2
_RIDGE = 1e-13
_ROWS_PER_MOMENT = 3
_MAX_STEP_WORK = 2e9  # multiplications; matching every pair costs the fourth power of the arms


@dataclass(frozen=True)
class _MomentTargets:
    """F targets E[z_left · z_right], where z holds the centred totals of sets of arms, then a 1."""

    sets: Floats  # (A, C + 1) indicators; the last, for the 1, is empty
    centre: Floats  # (C + 1,)
    left: Ints  # (F,)
    right: Ints  # (F,)
    target: Floats  # (F,)
    scale: Floats  # (F,)

    @classmethod
    def of(cls, nesting: NestedDirichlet, covariances: bool) -> Self:
        """The means and variances of arms and of groups, and with `covariances` every other second moment."""
        arms, groups = nesting.membership.shape
        sets = np.eye(arms)
        if covariances:
            left, right = np.triu_indices(arms)
        else:
            if groups > 1 and 0 < nesting.between < 1:
                sets = np.hstack([sets, nesting.membership])
            left = right = np.arange(sets.shape[1])
        means = nesting.shares @ sets
        spread = np.sqrt(means * (1 - means))
        return cls(
            sets=np.hstack([sets, np.zeros((arms, 1))]),
            centre=np.append(means, -1),
            left=np.concatenate([np.arange(arms), left]),
            right=np.concatenate([np.full(arms, len(means)), right]),
            target=np.concatenate([np.zeros(arms), (sets.T @ nesting.covariance @ sets)[left, right]]),
            scale=np.concatenate([spread[:arms], spread[left] * spread[right]]),
        )

    def totals(self, rows: Floats) -> Floats:
        return rows @ self.sets - self.centre

    def gradients(self, z: Floats, arms: Ints) -> Iterator[tuple[int, Ints, Floats]]:
        """For each arm, the moments that it enters and their (K, ·) derivatives in its probability."""
        for arm in arms:
            in_left, in_right = self.sets[arm, self.left], self.sets[arm, self.right]
            at = np.flatnonzero(in_left + in_right)
            yield arm, at, z[:, self.right[at]] * in_left[at] + z[:, self.left[at]] * in_right[at]


def calibrate(rows: Floats, weights: Floats, nesting: NestedDirichlet) -> tuple[Floats, Floats] | None:
    """Rows and weights with the moments of `nesting`, or None if none is found near this sample.

    Shares and correlations always match. So do all exposures, unless that is too hard or too slow.
    """
    size, arms = rows.shape
    pairs = arms * (arms + 1) // 2
    affordable = size >= _ROWS_PER_MOMENT * pairs and size * pairs**2 <= _MAX_STEP_WORK
    if affordable and (found := _match(rows, weights, nesting, covariances=True, steps=_EASY_STEPS)):
        return found
    return _match(rows, weights, nesting, covariances=False, steps=_MAX_STEPS)


def _match(
    rows: Floats, weights: Floats, nesting: NestedDirichlet, covariances: bool, steps: int
) -> tuple[Floats, Floats] | None:
    moments = _MomentTargets.of(nesting, covariances)
    # Probability moves freely inside a block. Groups are blocks when their totals must not vary.
    labels = nesting.groups if nesting.between == 0 else np.zeros_like(nesting.groups)
    blocks = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    mobility = _MOBILITY * min(rho for rho in (nesting.between, nesting.within) if rho > 0)

    for step in range(steps + 1):
        z = moments.totals(rows)
        features = z[:, moments.left] * z[:, moments.right]
        mean = weights @ features
        tolerance = _TOLERANCE if step < _MAX_STEPS else _LAST_TOLERANCE
        if np.max(np.abs(moments.target - mean) / moments.scale) < tolerance:
            return rows, weights
        features -= mean
        gram = (features.T * weights) @ features + mobility * _row_gram(moments, z, rows, weights, blocks)
        multipliers = _solve(gram, moments.target - mean, floor=mobility * moments.scale**2)
        row_tilt = mobility * _row_tilt(moments, z, rows, multipliers, blocks)
        rows, weights = _step(rows, weights, row_tilt, features @ multipliers, blocks)
    return None


def _row_gram(
    moments: _MomentTargets, z: Floats, rows: Floats, weights: Floats, blocks: list[Ints]
) -> Floats:
    """(F, F) Σ q·∇fᵀ(diag π − ππᵀ)∇f: how the moments answer when the rows follow their gradients."""
    gram = np.zeros((len(moments.target),) * 2)
    for block in blocks:
        drift = np.zeros((len(gram), len(rows)))
        for arm, at, gradient in moments.gradients(z, block):
            flow = gradient.T * rows[:, arm]
            gram[np.ix_(at, at)] += (flow * weights) @ gradient
            drift[at] += flow
        at = np.flatnonzero(drift.any(axis=1))
        gram[np.ix_(at, at)] -= (drift[at] * (weights / rows[:, block].sum(axis=1))) @ drift[at].T
    return gram


def _row_tilt(
    moments: _MomentTargets, z: Floats, rows: Floats, multipliers: Floats, blocks: list[Ints]
) -> Floats:
    """(K, A) the change in log probabilities that goes with `multipliers`."""
    form = np.zeros((z.shape[1],) * 2)
    form[moments.left, moments.right] = multipliers
    tilt = z @ (form + form.T) @ moments.sets.T
    for block in blocks:
        part = rows[:, block]
        tilt[:, block] -= ((part * tilt[:, block]).sum(axis=1) / part.sum(axis=1))[:, None]
    return tilt


def _solve(gram: Floats, residual: Floats, floor: Floats) -> Floats:
    """The ridge is for moments that the others imply, as the last share is, or that cannot vary."""
    diagonal = np.abs(np.diag(gram)) + floor
    return np.asarray(np.linalg.solve(gram + np.diag(_RIDGE * diagonal), residual))


def _step(
    rows: Floats, weights: Floats, row_tilt: Floats, weight_tilt: Floats, blocks: list[Ints]
) -> tuple[Floats, Floats]:
    """Apply the tilts, shortened to the range in which they are near linear."""
    longest = max(np.abs(weight_tilt).max(), np.abs(row_tilt * np.sqrt(rows)).max(), _MAX_LOG_STEP)
    length = _MAX_LOG_STEP / longest
    moved = rows * np.exp(np.clip(length * row_tilt, -_MAX_LOG_STEP, _MAX_LOG_STEP))
    for block in blocks:
        moved[:, block] *= (rows[:, block].sum(axis=1) / moved[:, block].sum(axis=1))[:, None]
    weights = weights * np.exp(length * weight_tilt)
    return moved, weights / weights.sum()
