"""Plain words wherever a figure of an analysis could mislead."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mixwell.method.arrays import Floats
from mixwell.method.estimation.moments import UNLIKELY
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.passes import Views, mean_regressors
from mixwell.method.estimation.report import GroupFindings
from mixwell.method.estimation.results import Checks, MetricResult
from mixwell.method.metric import Metric
from mixwell.method.notice import Notice

NAMED = 4
FAR = 3  # standard deviations of the shares that were seen
FEW_CLUSTERS = 10
FEW_EFFECTIVE = 30


def design_notices(arms: Sequence[str], checks: Checks) -> Iterator[Notice]:
    ratio, size = checks.sample_ratio, checks.cluster_size
    if ratio.passed is False:
        yield Notice(
            "sample_ratio",
            "The arms did not get the units that they should have. Units may be lost, logged twice or "
            "assigned by another design, which can bias every effect: find the cause first.",
        )
    if size.passed is False:
        units = dict(zip(arms, size.units_per_cluster, strict=True))
        sizes = _list(f"{units[arm]:.3g} in {arm!r}" for arm in (arms[0], *size.arms))
        yield Notice(
            "cluster_size",
            f"The number of units in a cluster depends on the arm: {sizes}. An arm that ends clusters early "
            "keeps different units, so a metric per unit can improve while the arm does harm. Judge it by a "
            "metric per cluster.",
            arm=_only(size.arms),
        )
    if empty := [arm for arm, units in zip(arms, ratio.units, strict=True) if not units]:
        yield Notice("empty_arm", f"No unit was assigned to {_list(map(repr, empty))}.", arm=_only(empty))


def mismatch_notices(mismatches: int) -> Iterator[Notice]:
    if mismatches:
        yield Notice(
            "served_arm_mismatch",
            f"The arm that was served differs from the recipe's in {mismatches:,} of the exposures. They "
            "count under the recipe's arm, which keeps the comparison randomized but can dilute the effects.",
        )


def metric_notices(
    metric: Metric, result: MetricResult, whole: GroupFindings, options: EstimationOptions
) -> list[Notice]:
    notices = [
        *missing_notices(metric.name, result),
        *_few_clusters(result, np.diagonal(whole.sums.counts.pairs)),
        *_covariates(metric, whole.fits.views),
        *_percent(result, whole, options),
        *(_mixing(result, whole, options) if whole.assigned.mixed else ()),
    ]
    return [replace(notice, metric=metric.name) for notice in notices]


def per_cluster_notices(metric: str, result: MetricResult, mixed: bool) -> list[Notice]:
    notices = list(_few_clusters(result, None))
    if mixed and any(row.estimate is not None for row in result.effects):
        message = (
            "Clusters mix arms, so their totals were fitted by a straight line in the probabilities that "
            "each cluster drew, and read off at each arm's rollout. Confirm it with a cluster-uniform design."
        )
        notices.append(Notice("per_cluster_mixed", message))
    return [replace(notice, metric=metric) for notice in notices]


def _covariates(metric: Metric, views: Views) -> Iterator[Notice]:
    def named(columns: Sequence[str]) -> Counter[str]:
        """A text covariate's columns are named `name=value`, and a value may be private."""
        names = sorted(metric.covariates, key=len, reverse=True)
        return Counter(next((n for n in names if c == n or c.startswith(f"{n}=")), c) for c in columns)

    if unbalanced := named(views.unbalanced):
        yield Notice(
            "covariate_imbalance",
            f"The arms differ in {_list(map(repr, unbalanced))} beyond chance. That is as it should be for "
            "blocks with different shares. Otherwise it was probably measured after assignment, and "
            "adjusting for it biases the effects: remove it from the covariates.",
        )
    if reasons := [reason for reason in views.dm.refused.values() if reason.startswith("The covariates")]:
        yield Notice("too_many_covariates", reasons[0].replace("this arm and in control", "each arm"))
        return
    # One value of each text is always left out, as the one that the others are compared with.
    if unused := [name for name, count in named(views.unused).items() if count > 1 or name in views.unused]:
        yield Notice(
            "covariates_dropped",
            f"{_list(map(repr, unused))} could not be used in full. Within some arm a covariate is constant "
            "or follows from the others, or one of its values is in fewer than two clusters.",
        )


def _mixing(result: MetricResult, whole: GroupFindings, options: EstimationOptions) -> Iterator[Notice]:
    biases = [(row.predicted_bias, row.arm) for row in result.effects if row.predicted_bias is not None]
    sizes = [
        f"{float(f'{bias:.3g}'):+,g} for {arm!r}"
        for bias, arm in sorted(biases, key=lambda pair: -abs(pair[0]))
    ]
    size = f"The model puts its bias at {_list(sizes)}, with about LM's error." if sizes else ""
    if any(row.estimate is not None for row in result.effects):
        yield Notice(
            "dm_biased",
            "Clusters mix arms, so DM misses the rollout effect if arms spill over. "
            + (size or "These data cannot say by how much."),
            estimator="dm",
        )
    if fallen := [row.arm for row in result.effects if row.fallback]:
        yield Notice(
            "lm_fallback",
            f"LM cannot identify the effect of {_list(map(repr, fallen))}, so DM's figures stand in, with "
            "DM's bias. Shares that vary more between clusters, more clusters or fewer slopes would "
            "identify it.",
            arm=_only(fallen),
            estimator="lm",
        )
    yield from _extrapolation(result, whole, options)
    if result.linearity.p_value is not None and result.linearity.p_value < UNLIKELY:
        yield Notice(
            "nonlinear",
            f"Outcomes are not linear in the shares (p = {result.linearity.p_value:.2g}), so LM and what is "
            "built on it can be far off. An outcome that depends on the cluster's size does this even with "
            "no spillover. Confirm the effects in a cluster-uniform experiment.",
            estimator="lm",
        )
    if options.slopes.sharing == "shrunk":
        yield Notice(
            "shrunk_slopes",
            "Slopes are shrunk toward those that the arms share. LM's intervals allow for noise, but not "
            "for the bias that this gives an arm whose slopes truly differ.",
            estimator="lm",
        )


def _extrapolation(
    result: MetricResult, whole: GroupFindings, options: EstimationOptions
) -> Iterator[Notice]:
    fit = whole.fits.lm
    if fit is None:
        return
    basis, n = options.slopes.basis(len(result.arms)), fit.gram.n
    gaps = fit.padded(basis - mean_regressors(fit.gram, options.slopes))
    # Mahalanobis distance from the shares that an arm's units saw to those of its rollout.
    squares = n * (np.vecmat(gaps, fit.own) ** 2).sum(axis=1) + n.sum() * (
        np.vecmat(gaps, fit.shared) ** 2
    ).sum(axis=1)
    distance = np.sqrt(np.maximum(squares[1:], squares[0]))
    rows = [row for row in result.effects if row.estimator == "lm"]
    far = {
        r.arm: d
        for r, d in zip(rows, distance, strict=True)
        if d > FAR and r.estimate is not None and not r.fallback
    }
    if far:
        yield Notice(
            "lm_extrapolates",
            f"For {_list(map(repr, far))}, a rollout lies up to {max(far.values()):.1f} standard deviations "
            "beyond the shares that were seen. LM gets there by a straight line that the data cannot check.",
            arm=_only(list(far)),
            estimator="lm",
        )


def _few_clusters(result: MetricResult, squares: Floats | None) -> Iterator[Notice]:
    """`squares` is each arm's Σ n² over cells, or None if clusters weigh the same."""
    seen = [(m, arm) for m, arm in enumerate(result.arms) if arm.units]
    if few := [arm.arm for _, arm in seen if arm.clusters < FEW_CLUSTERS]:
        yield Notice(
            "few_clusters",
            f"Fewer than {FEW_CLUSTERS} clusters have outcomes in {_list(map(repr, few))}. Errors from so "
            "few are themselves uncertain, and intervals can miss more often than they say.",
            arm=_only(few),
        )
        return
    effective = [arm.clusters if squares is None else arm.units**2 / squares[m] for m, arm in seen]
    if thinnest := [n for n in effective if n < FEW_EFFECTIVE]:
        yield Notice(
            "few_effective_clusters",
            f"The thinnest arm has the weight of only {min(thinnest):.0f} clusters of equal size. With so "
            "few, and above all if some are large, even CR2 intervals can miss more often than they say.",
        )


def missing_notices(metric: str, result: MetricResult) -> Iterator[Notice]:
    if uneven := list(dict.fromkeys(row.arm for row in result.effects if row.uneven_missing)):
        shown = [arm for m, arm in enumerate(result.arms) if m == 0 or arm.arm in uneven]
        rates = [f"{arm.missing / (arm.missing + arm.units):.1%} in {arm.arm!r}" for arm in shown]
        yield Notice(
            "missing_outcomes",
            f"Outcomes are missing more often in some arms: {_list(rates)}. If an arm changes which units "
            "have an outcome, those that remain are not comparable, so claim nothing from this metric. If no "
            'outcome means none, as with revenue, define the metric with "missing": "zero".',
            metric,
            _only(uneven),
        )


def _percent(result: MetricResult, whole: GroupFindings, options: EstimationOptions) -> Iterator[Notice]:
    mean, se = result.arms[0].mean, float(np.sqrt(whole.errors.dm.meat[0, 0])) * whole.unit
    given = any(row.percent.estimate is not None for row in result.effects)
    if given and mean is not None and abs(mean) < -special.ndtri(options.level / 2) * se:
        yield Notice(
            "percent_unstable",
            "Control's mean cannot be told from zero, so percent changes and their intervals mean little. "
            "Read the absolute effects.",
        )


def segment_notices(clusters: Mapping[str | None, int], arms: int) -> Iterator[Notice]:
    """From the number of clusters with each value of the segment."""
    if len(clusters) > 1:
        yield Notice(
            "many_segments",
            f"P-values are corrected over the arms, but not over the {len(clusters)} segments. Among many "
            "segments, some will look different by chance.",
        )
    if thin := [value for value, count in clusters.items() if count < FEW_CLUSTERS * arms]:
        names = _list("no value" if value is None else repr(value) for value in thin)
        yield Notice(
            "thin_segments",
            f"The segments with {names} have fewer than {FEW_CLUSTERS} clusters for each arm, so their "
            "intervals can miss more often than they say.",
        )


def _list(names: Iterable[str]) -> str:
    *most, last = every = list(names)
    if len(every) > NAMED:
        most, last = every[: NAMED - 1], f"{len(every) - NAMED + 1} more"
    return f"{', '.join(most)} and {last}" if most else last


def _only(arms: Sequence[str]) -> str | None:
    return arms[0] if len(arms) == 1 else None
