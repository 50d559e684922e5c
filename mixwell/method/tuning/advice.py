"""A tuning's result in words."""

import math
from collections.abc import Sequence

from mixwell.method.tuning.curve import rounded
from mixwell.method.tuning.problem import CLUSTER_UNIFORM
from mixwell.method.tuning.results import Advice, Baseline, DesignKind, Point, Scenario, Stability

_END = 0.01  # a correlation this near 0 or 1 is described as that end
_SMALL_SAVING = 0.05
_FRAGILE_REGRET = 1.25
_STABLE_SHARE = 0.7
_ESTIMATORS = {
    "dm": "the difference in means (dm)",
    "lm": "the linear model (lm)",
    "dm_corrected": "the difference in means corrected by this pilot (dm_corrected: name it in the analysis)",
}


def baseline(best: Point, uniform: Point, clusters: int) -> Baseline:
    """Cluster-uniform DM has no bias, so its loss falls as one over the root of the clusters."""
    if not uniform.loss or not best.loss:
        reason = uniform.reason or "The model leaves no error to compare."
        return Baseline(uniform.loss, None, None, reason)
    ratio = (uniform.loss / best.loss) ** 2
    return Baseline(uniform.loss, math.ceil(clusters * ratio), rounded(1 - 1 / ratio), uniform.reason)


def advise(
    best: Point,
    bias_ratio: float,
    max_bias_ratio: float,
    uniform: Baseline,
    stability: Stability | None,
    sensitivity: Sequence[Scenario],
) -> Advice:
    """`bias_ratio` is the largest, over arms, of the bias over the standard deviation."""
    kind, screening = _kind(best), bias_ratio > max_bias_ratio
    sentences = [f"{_design(kind, best)}, and estimate with {_ESTIMATORS[best.estimator]}."]
    sentences += _saving(best, uniform)
    if screening:
        size = f"{bias_ratio:.2g}" if bias_ratio < 100 else "over 100"
        sentences.append(
            f"Screening only, validate before you claim: the bias reaches {size} times the standard "
            "deviation, so intervals will miss the rollout effect too often."
        )
    if kind != "cluster_uniform" and uniform.reason is None:
        sentences.append("If valid intervals are the aim, cluster-uniform gives them without the model.")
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


def _kind(best: Point) -> DesignKind:
    correlations = [best.rho_t] if best.rho_within is None else [best.rho_t, best.rho_within]
    if min(correlations) >= 1 - _END:
        return "cluster_uniform"
    if max(correlations) <= _END:
        return "unit_randomized"
    return "between" if best.rho_within is None else "grouped"


def _design(kind: DesignKind, best: Point) -> str:
    words = {
        "cluster_uniform": "Randomize whole clusters",
        "unit_randomized": "Randomize each unit on its own",
        "between": "Mix arms within clusters in part",
        "grouped": "Use a grouped design",
    }[kind]
    within = "" if best.rho_within is None else f" between groups, rho_within {best.rho_within:g} inside them"
    return f"{words} (rho_t {best.rho_t:g}{within})"


def _saving(best: Point, uniform: Baseline) -> list[str]:
    saved = uniform.traffic_saved
    if best.candidate == CLUSTER_UNIFORM or saved is None:
        return []
    if uniform.reason is not None:
        return [f"There are too few clusters for cluster-uniform. {uniform.reason}"]
    if saved < 0:
        return ["Cluster-uniform (rho_t 1 with dm), which was not among the candidates, has less error."]
    if saved < _SMALL_SAVING:
        return [f"It saves only {saved:.1%} of the traffic, so rho_t 1 with dm would do about as well."]
    # Traffic goes as the square of the loss, and each of the two losses has about this error.
    if best.mc_error and best.rmse and saved < 4 * math.sqrt(2) * best.mc_error / best.rmse:
        return [f"Its saving of {saved:.0%} over cluster-uniform may be replay's own noise."]
    return [
        f"It takes {min(saved, 0.99):.0%} less traffic than cluster-uniform, which needs "
        f"{uniform.clusters_needed:,} clusters for the same error."
    ]
