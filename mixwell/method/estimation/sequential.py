"""Intervals and p-values that hold however often they are looked at.

This is the anytime-valid t test of Lindon, Ham, Tingley and Bojinov. Its use with a count of clusters and
Satterthwaite's degrees of freedom rests on simulation, which benchmarks/bench_monitoring.py repeats.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mixwell.method.arrays import Floats


def mixture_precision(planned: float, level: float) -> float:
    """The g that makes intervals narrowest near `planned` clusters. It must be fixed before the data."""
    return planned / (-2 * math.log(level) + math.log(1 - 2 * math.log(level)))


def multiplier(clusters: ArrayLike, df: ArrayLike, g: float, level: float) -> Floats:
    """How many standard errors an interval reaches to each side; infinite while there are too few data."""
    log_r, df = -np.log1p(np.asarray(clusters) / g), np.asarray(df)
    log_w = (log_r + 2 * math.log(level)) / (df + 1)
    gap = np.exp(log_w) - np.exp(log_r)
    return np.where(gap > 0, np.sqrt(-df * np.expm1(log_w) / np.where(gap > 0, gap, 1)), np.inf)


def p_value(t: ArrayLike, clusters: ArrayLike, df: ArrayLike, g: float) -> Floats:
    """The least level at which the interval leaves out zero."""
    r, df = g / (g + np.asarray(clusters)), np.asarray(df)
    ratio = np.asarray(t) ** 2 / df
    evidence = np.log(r) / 2 + (df + 1) / 2 * (np.log1p(ratio) - np.log1p(r * ratio))
    return np.asarray(np.exp(-np.maximum(evidence, 0)))


def over_repeated_looks(p: float, clusters: int, g: float) -> float:
    """A check's p-value for one look, as one that holds over all looks, by way of its normal score."""
    r, z = g / (g + clusters), float(special.ndtri(max(p, 1e-300) / 2))
    return math.exp(-max(math.log(r) / 2 + (1 - r) * z**2 / 2, 0))
