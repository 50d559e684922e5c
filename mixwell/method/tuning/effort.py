"""Which candidates a tuning scores, by which method, and how much work that is.

Seconds here are a formula's estimate for one core. They depend on the request alone, never on a clock, so
the same request always makes the same choices.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mixwell.errors import Invalid, Option, Remedy, TooLarge
from mixwell.method.design.build import check, default_size
from mixwell.method.notice import Notice
from mixwell.method.tuning.closed_form import is_reliable
from mixwell.method.tuning.problem import (
    ESTIMATORS,
    Candidate,
    Estimator,
    Method,
    SearchOptions,
    TuningProblem,
)

RHO_T = (0.0, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1.0)
GROUPED_RHO_T = (0.0, 0.5, 0.8, 1.0)
RHO_WITHIN = (0.0, 0.4, 0.8)
_DECIMALS = 3  # a finer step changes the error by about a thousandth at most

T = TypeVar("T")

MAX_REPLAY_ENTRIES = 10_000_000  # in one replication, which must fit in a worker's memory
MAX_CANDIDATES = 500
DEFAULT_SECONDS = 8.0  # what defaults aim for, for the curve and again for the resamples
REPLICATIONS = (100, 1000)
RESAMPLES = (20, 200)
_CHUNK_SECONDS = 0.5
_FEW_CHUNKS = 32
_ROUNDS: dict[Method, int] = {"replay": 2, "closed_form": 7}
_VARIANTS = 10


def first_grid(options: SearchOptions, grouped: bool) -> list[Candidate]:
    grid = [Candidate(rho_t) for rho_t in options.rho_t or RHO_T]
    if grouped:
        inside = options.rho_within or RHO_WITHIN
        grid += [Candidate(rho_t, within) for within in inside for rho_t in options.rho_t or GROUPED_RHO_T]
    return list(dict.fromkeys(grid))


def neighbours_to_try(best: Candidate, losses: dict[Candidate, float], tolerance: float) -> list[Candidate]:
    """Candidates to try around the best of one family, on each axis that has more than one value.

    On an open side the grid widens. Otherwise it is halved, until the neighbours are within `tolerance`.
    """
    found = []
    for axis in ("rho_t",) if best.rho_within is None else ("rho_t", "rho_within"):
        tried = sorted({getattr(candidate, axis) for candidate in losses})
        if len(tried) > 1:
            found += _along(best, axis, tried, losses, tolerance)
    return [candidate for candidate in dict.fromkeys(found) if candidate not in losses]


def grid_beyond(tried: Sequence[float], edge: float) -> list[float]:
    """The default grid past an edge of `tried`; nothing if it is no edge."""
    return [v for v in RHO_T if (v < edge == min(tried)) or (v > edge == max(tried))]


def _along(
    best: Candidate, axis: str, tried: list[float], losses: dict[Candidate, float], tolerance: float
) -> list[Candidate]:
    def at(value: float) -> Candidate:
        change: dict[str, Any] = {axis: value}
        return replace(best, **change)

    here = getattr(best, axis)
    index = tried.index(here)
    sides = tried[max(index - 1, 0) : index] + tried[index + 1 : index + 2]
    # A step along one axis leaves the other's neighbours untried.
    untried = [side for side in sides if at(side) not in losses]
    steep = any(losses[at(side)] > losses[best] + tolerance for side in sides if side not in untried)
    halves = [round((here + side) / 2, _DECIMALS) for side in sides if steep and abs(here - side) > 1.5e-3]
    return [at(value) for value in (*grid_beyond(tried, here), *untried, *halves)]


@dataclass(frozen=True)
class Effort:
    method: Method
    estimators: tuple[Estimator, ...]
    replications: int
    resamples: int
    rounds: int  # of refining the grid
    candidates: int  # expected, with refining
    candidate_seconds: float  # to build a library and find its closed form
    replication_seconds: float
    model_seconds: float  # to score one candidate under one more model
    notices: tuple[Notice, ...] = ()

    @property
    def seconds(self) -> float:
        replay, models = self.replications * self.replication_seconds, self.resamples + _VARIANTS
        return self.candidates * (self.candidate_seconds + replay + models * self.model_seconds)


def plan_effort(
    problem: TuningProblem, options: SearchOptions, piloted: bool, max_seconds: float = math.inf
) -> Effort:
    """Settle what the request leaves open. This is cheap, and refuses what cannot be done."""
    grid = first_grid(options, problem.groups is not None)
    if len(grid) > MAX_CANDIDATES:
        raise TooLarge(
            f"rho_t and rho_within make {len(grid):,} candidates, and the limit is {MAX_CANDIDATES}. Give "
            "fewer values: the search refines around the best.",
            "rho_t",
        )
    for candidate in grid:
        check(problem.spec(candidate))
    effort = _effort(problem, options, _wanted(problem, options, piloted), piloted)
    rest = tuple(name for name in effort.estimators if name != "lm")
    if rest and "lm" in effort.estimators and (why := _why_not_lm(problem, options, effort)):
        notice = Notice("lm_left_out", f"LM was not compared: {why}", estimator="lm")
        effort = replace(_effort(problem, options, rest, piloted), notices=(notice,))
    _check_work(problem, effort, max_seconds)
    if effort.method == "closed_form" and not _closed_form_holds(problem, effort.estimators):
        clusters = problem.plan.effective_clusters(problem.shares)
        message = (
            f"The closed form may understate the error here: the smallest arm is worth only {clusters:.3g} "
            "clusters of equal size. Set method to replay to confirm the choice."
        )
        effort = replace(effort, notices=(*effort.notices, Notice("closed_form_optimistic", message)))
    return effort


def chunked(items: Sequence[T], seconds_each: float) -> list[Sequence[T]]:
    """Pieces of about half a second; longer ones where there would be too many results to store."""
    size = max(1, int(_CHUNK_SECONDS / seconds_each))
    size = max(size, min(len(items) // _FEW_CHUNKS, 8 * size))
    return [items[start : start + size] for start in range(0, len(items), size)]


def model_seconds(arms: int) -> float:
    return 2e-4 + 8e-9 * arms**3


def _wanted(problem: TuningProblem, options: SearchOptions, piloted: bool) -> tuple[Estimator, ...]:
    asked = options.estimators
    if asked is None:
        return ESTIMATORS if piloted else ("dm", "lm")
    if "dm_corrected" in asked and not piloted:
        raise Invalid(
            "dm_corrected needs a pilot. Give one in place of model, or leave it out.", "estimators"
        )
    if set(asked) == {"lm"} and problem.slopes.sharing == "shrunk" and options.method == "closed_form":
        raise Invalid("LM with shrunk slopes has no closed form. Use replay, or add dm.", "estimators")
    return tuple(name for name in ESTIMATORS if name in asked)


def _effort(
    problem: TuningProblem, options: SearchOptions, estimators: tuple[Estimator, ...], piloted: bool
) -> Effort:
    method, arms, grouped = options.method, len(problem.arms), problem.groups is not None
    if method == "auto":
        method = "closed_form" if _closed_form_holds(problem, estimators) else "replay"
    rounds = _ROUNDS[method] if options.search else 0
    candidates = (
        len(first_grid(options, grouped)) + 1 + rounds * (5 if grouped else 2) * (2 if piloted else 1)
    )
    each = _replication_seconds(problem, "lm" in estimators)
    replications = options.replications or _affordable(candidates * each, REPLICATIONS)
    resamples = options.resamples
    if resamples is None:
        resamples = _affordable(candidates * model_seconds(arms), RESAMPLES)
    rows = (problem.library_size or default_size(arms)) if problem.library == "finite" else 0
    return Effort(
        method=method,
        estimators=estimators,
        replications=replications if method == "replay" else 0,
        resamples=resamples if piloted else 0,
        rounds=rounds,
        candidates=candidates,
        candidate_seconds=0.01 + rows * arms * (1.2e-6 + 1e-10 * arms**2) + 2e-7 * arms**3,
        replication_seconds=each,
        model_seconds=model_seconds(arms),
    )


def _affordable(seconds_each: float, bounds: tuple[int, int]) -> int:
    return int(np.clip(DEFAULT_SECONDS / seconds_each // bounds[0] * bounds[0], *bounds))


def _replication_seconds(problem: TuningProblem, with_lm: bool) -> float:
    arms, width = len(problem.arms), len(problem.basis.T)
    per_cell, per_arm = 200.0, 4000.0  # nanoseconds
    if with_lm:
        per_cell += arms * (150 + 5 * width) if problem.slopes.coupled else width * (15 + 0.2 * width)
        per_arm += 80 * width**2
        if problem.slopes.needs_folds:
            per_arm *= 70
    return 1e-9 * arms * (problem.plan.clusters * per_cell + per_arm)


def _entries(problem: TuningProblem, estimators: Sequence[Estimator]) -> int:
    arms, width = len(problem.arms), len(problem.basis.T)
    return problem.plan.clusters * arms * (width if "lm" in estimators and problem.slopes.coupled else 1)


def _closed_form_holds(problem: TuningProblem, estimators: Sequence[Estimator]) -> bool:
    if "lm" not in estimators:
        return is_reliable(problem.plan, problem.shares)
    width = 2 if problem.slopes.coupled else problem.basis.shape[1]
    return _lm_fits(problem) and is_reliable(problem.plan, problem.shares, width)


def _lm_fits(problem: TuningProblem) -> bool:
    """Whether LM is unpenalised and can match the model, as its closed form assumes."""
    if problem.slopes.sharing == "shrunk":
        return False
    spillover, basis = problem.model.spillover, problem.basis
    slopes = spillover - spillover[:, :1]
    common = slopes[:1] if problem.slopes.coupled else slopes
    misfit = slopes - common @ basis @ np.linalg.pinv(basis)
    return bool(
        np.abs(misfit).max() <= 1e-6 * np.abs(slopes).max() + 1e-12 * np.abs(problem.model.theta).max()
    )


def _why_not_lm(problem: TuningProblem, options: SearchOptions, effort: Effort) -> str | None:
    if effort.method == "closed_form":
        shrunk = problem.slopes.sharing == "shrunk"
        return "with shrunk slopes it has no closed form. Set method to replay to see it." if shrunk else None
    fewest = effort.candidates * REPLICATIONS[0] * effort.replication_seconds
    too_large = _entries(problem, effort.estimators) > MAX_REPLAY_ENTRIES
    if options.method == "auto" and (too_large or fewest > DEFAULT_SECONDS):
        return (
            "its closed form does not hold here, and its replay is slow. Set method to replay to see it, "
            "or give it fewer slopes."
        )
    return None


def _check_work(problem: TuningProblem, effort: Effort, max_seconds: float) -> None:
    closed_form = Remedy(
        "Use {}, whose cost does not grow with the clusters.", Option("method", "closed_form")
    )
    if effort.method == "replay" and (entries := _entries(problem, effort.estimators)) > MAX_REPLAY_ENTRIES:
        raise TooLarge(
            f"One replication of {problem.plan.clusters:,} clusters would hold {entries:,} numbers, and the "
            f"limit is {MAX_REPLAY_ENTRIES:,}.",
            "method",
            closed_form,
        )
    if effort.seconds <= max_seconds:
        return
    fixed = replace(effort, replications=0).seconds
    fitting = int((max_seconds - fixed) / (effort.candidates * effort.replication_seconds))
    if fixed > max_seconds:
        options = Option("rho_t"), Option("resamples"), Option("library", "ideal")
        field, cheaper = "rho_t", Remedy("Ask for less in {} or {}, or use {}.", *options)
    elif fitting >= REPLICATIONS[0]:
        fewer = Option("replications", min(fitting, REPLICATIONS[1]))
        field, cheaper = "replications", Remedy("Use {}, or {}.", fewer, *closed_form.parts)
    else:
        field, cheaper = "method", closed_form
    raise TooLarge(
        f"This tuning would take about {effort.seconds:,.0f} seconds of one core, and the limit is "
        f"{max_seconds:,.0f}.",
        field,
        cheaper,
    )
