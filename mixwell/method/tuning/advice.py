"""A tuning's result in words, and the traffic that it saves."""

import math
from collections.abc import Sequence

from mixwell.method.tuning.curve import rounded
from mixwell.method.tuning.problem import CLUSTER_UNIFORM
from mixwell.method.tuning.results import Advice, Baseline, DesignKind, Point, Scenario, Stability

_END = 0.01  # a correlation this near 0 or 1 is described as that end
_SMALL_SAVING = 0.05
_FRAGILE_REGRET = 1.25
_STABLE_SHARE = 0.7
_DESIGNS = {
    "cluster_uniform": "Randomize per cluster",
    "unit_randomized": "Mix the arms fully, by randomizing each unit on its own",
    "between": "Mix the arms partly inside each cluster",
    "grouped": "Mix the arms by groups",
}
_ESTIMATORS = {
    "dm": "the difference in means (dm)",
    "lm": "the linear model (lm)",
    "dm_corrected": "the difference in means, corrected (dm_corrected, whose analysis needs this pilot)",
}


def baseline(safe: Point, uniform: Point, clusters: int, pilot_clusters: int) -> Baseline:
    """A per-cluster test has no bias and needs no pilot. Its loss falls as 1 / √clusters."""
    used = clusters + pilot_clusters
    if not uniform.loss or not safe.loss_with_pilot_error:
        return Baseline(
            uniform.loss, None, None, uniform.reason or "The model leaves no error to compare.", used
        )
    needed = clusters * (uniform.loss / safe.loss_with_pilot_error) ** 2
    saved, main_run_saved = rounded(1 - used / needed), rounded(1 - clusters / needed)
    return Baseline(uniform.loss, math.ceil(needed), saved, uniform.reason, used, main_run_saved)


def advise(
    safe: Point,
    bias_ratio: float,
    max_bias_ratio: float,
    uniform: Baseline,
    stability: Stability | None,
    sensitivity: Sequence[Scenario],
) -> Advice:
    """`bias_ratio` is the largest, over arms, of the bias over the standard deviation."""
    kind, screening = _kind(safe), bias_ratio > max_bias_ratio
    within = "" if safe.rho_within is None else f" between groups, rho_within {safe.rho_within:g} inside them"
    design = f"{_DESIGNS[kind]} (rho_t {safe.rho_t:g}{within})"
    sentences = [f"{design}, and estimate with {_ESTIMATORS[safe.estimator]}.", *_saving(safe, uniform)]
    if screening:
        size = f"{bias_ratio:.2g}" if bias_ratio < 100 else "over 100"
        sentences.append(
            f"Screening only, validate before you claim: the bias may reach {size} times the standard "
            "deviation, so intervals will miss the rollout effect too often. Validation takes more clusters."
        )
    if kind != "cluster_uniform" and uniform.reason is None:
        sentences.append("If valid intervals are the aim, a per-cluster test gives them without the model.")
    if stability is not None and stability.near_best_share < _STABLE_SHARE:
        sentences.append(
            f"The pilot leaves the choice uncertain: it is near the best in {stability.near_best_share:.0%} "
            "of resamples. A larger pilot would settle it."
        )
    # Without spillover every mixed design gains, so that case would always be the one named.
    worst = max((s for s in sensitivity if s.factor > 0), key=lambda s: s.regret, default=None)
    if worst is not None and worst.regret > _FRAGILE_REGRET:
        sentences.append(
            f"The choice is sensitive to the model. {worst.description}: its error is then "
            f"{worst.regret:.1f} times the best design's."
        )
    return Advice(kind, screening, " ".join(sentences))


def despite_curvature(advice: Advice) -> Advice:
    """For a pilot whose outcomes are not linear in the shares, as every figure for a mixed design assumes."""
    if advice.design == "cluster_uniform":
        return advice
    warning = (
        "The pilot's spillover is not linear, so mixing has a bias that these errors leave out. Use a mixed "
        "design only to screen, and randomize per cluster before you claim."
    )
    return Advice(advice.design, True, f"{warning} To screen: {advice.text}")


def _kind(point: Point) -> DesignKind:
    correlations = [point.rho_t] if point.rho_within is None else [point.rho_t, point.rho_within]
    if min(correlations) >= 1 - _END:
        return "cluster_uniform"
    if max(correlations) <= _END:
        return "unit_randomized"
    return "between" if point.rho_within is None else "grouped"


def _saving(safe: Point, uniform: Baseline) -> list[str]:
    saved, in_main_run = uniform.traffic_saved, uniform.main_run_saved
    if safe.candidate == CLUSTER_UNIFORM or saved is None or in_main_run is None:
        return []
    if uniform.reason is not None:
        return [f"There are too few clusters for a per-cluster test. {uniform.reason}"]
    if in_main_run < 0:
        return ["A per-cluster test (rho_t 1 with dm), which was not among the candidates, has less error."]
    if in_main_run < _SMALL_SAVING:
        return ["A per-cluster test (rho_t 1 with dm) would do about as well, and is simpler."]
    # Traffic goes as the square of the loss, and each of the two losses has about this error.
    if safe.mc_error and safe.rmse and in_main_run < 4 * math.sqrt(2) * safe.mc_error / safe.rmse:
        return ["Its gain over a per-cluster test may be the simulation's own noise."]
    needs = f"A per-cluster test needs {uniform.clusters_needed:,} clusters for the same error"
    if saved == in_main_run:
        return [f"{needs}, so this saves {min(saved, 0.99):.0%} of the traffic."]
    uses = f"{needs}, and the pilot and this run use {uniform.clusters_used:,}"
    if saved < 0.005:
        return [
            f"{uses}. So it saves no traffic in all, though it is the better use of the clusters to come."
        ]
    return [f"{uses}, which saves {min(saved, 0.99):.0%} of the traffic."]
