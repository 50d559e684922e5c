"""How closely default libraries match the Dirichlet, as deployed, and how long they take to build."""

import itertools
import time
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import special

from benchmarks.report import Figure
from mixwell.method.arrays import Floats
from mixwell.method.design.build import DesignSpec, build_library

KAPPAS = (0.001, 0.003, 0.01, 0.03, 0.07, 0.2, 0.6, 1, 3, 10, 30, 100, 1000)
CLUSTER_SIZE = 50


def run(quick: bool) -> Iterable[Figure]:
    kappas = KAPPAS[::4] if quick else KAPPAS
    yield from _sweep("2 to 31 arms", (2, 11, 31) if quick else range(2, 32), kappas)
    if not quick:
        yield from _sweep("64 and 128 arms", (64, 128), (*KAPPAS[::3], 1e9))
    for arms in (3,) if quick else (3, 11, 31):
        yield _beyond_two_moments(arms, kappas[::2], draws=20_000 if quick else 200_000)


def _shares(arms: int) -> Iterator[Floats]:
    """Equal; a large control; up to tenfold apart; up to a thousandfold apart."""
    rng = np.random.default_rng(arms)
    large_control = np.append(arms, np.ones(arms - 1))
    for weights in (np.ones(arms), large_control, rng.uniform(1, 10, arms), 1000 ** rng.random(arms)):
        yield weights / weights.sum()


def _sweep(name: str, arm_counts: Iterable[int], kappas: Iterable[float]) -> Iterator[Figure]:
    results = []
    for seed, (arms, kappa) in enumerate(itertools.product(arm_counts, kappas)):
        rho_t = 1 / (kappa + 1)
        for shares in _shares(arms):
            started = time.process_time()
            library = build_library(DesignSpec(tuple(shares), (rho_t,), seed=seed))
            seconds = time.process_time() - started
            ideal_exposure = (1 - rho_t) * shares + rho_t * np.eye(arms)
            errors = (
                library.shares - shares,
                library.rho_t - rho_t,
                library.correlations - rho_t,
                library.exposure - ideal_exposure,
            )
            results.append([*(np.abs(error).max() for error in errors), seconds])
    share, pooled, own, exposure, slowest = np.max(results, axis=0)
    *_, typical_exposure, typical = np.median(results, axis=0)
    name = f"{name}, {len(results):,} libraries"
    yield Figure(f"{name}: worst error of a share", f"{share:.3g}")
    yield Figure(f"{name}: worst error of the pooled correlation", f"{pooled:.3g}")
    yield Figure(f"{name}: worst error of an arm's correlation", f"{own:.3g}")
    yield Figure(
        f"{name}: largest error of an exposure, median and worst", f"{typical_exposure:.2g}, {exposure:.2g}"
    )
    yield Figure(f"{name}: CPU seconds to build, median and worst", f"{typical:.3f}, {slowest:.2f}")


def _beyond_two_moments(arms: int, kappas: Iterable[float], draws: int) -> Figure:
    """LM's error rests on third and higher moments, which calibration does not touch."""
    rng, ratios = np.random.default_rng(0), []
    for kappa in kappas:
        library = build_library(DesignSpec((1,) * arms, (1 / (kappa + 1),)))
        # Gamma(a) = Gamma(a + 1) · U^(1/a), which does not underflow in logs.
        shape, size = kappa / arms, (draws, arms)
        ideal = special.softmax(np.log(rng.gamma(shape + 1, size=size)) - rng.exponential(1 / shape, size), 1)
        ratios.append(
            _lm_error(library.vectors, library.weights) / _lm_error(ideal, np.full(draws, 1 / draws))
        )
    return Figure(
        f"{arms} arms: LM's standard error over that of ideal Dirichlet draws, range over κ",
        f"{min(ratios):.3f} to {max(ratios):.3f}",
    )


def _lm_error(rows: Floats, weights: Floats) -> float:
    """The mean over arms of √(G⁺)_mm, with G = E[n_m p pᵀ] to first order in 1 / N."""
    errors = []
    for arm, column in enumerate(rows.T):
        third = (rows.T * (weights * column)) @ rows
        gram = third + (np.diag(third.sum(axis=1)) - third) / CLUSTER_SIZE
        errors.append(np.sqrt(np.linalg.pinv(gram, hermitian=True)[arm, arm]))
    return float(np.mean(errors))
