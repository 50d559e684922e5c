"""Plain words wherever a figure of an analysis could mislead."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mixwell.method.estimation.kernel import estimate_contrasts
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.passes import mean_regressors
from mixwell.method.estimation.report import GroupFindings
from mixwell.method.estimation.results import MetricResult, SampleRatio
from mixwell.method.notice import Notice

NAMED = 4
FAR = 3  # standard deviations of the shares that were seen
FEW_CLUSTERS = 10
FEW_EFFECTIVE = 30
UNLIKELY = 0.01


def design_notices(arms: Sequence[str], ratio: SampleRatio) -> Iterator[Notice]:
    if ratio.passed is False:
        yield Notice(
            "sample_ratio",
            "The arms did not get the units that they should have. Units may be lost, logged twice or "
            "assigned by another design, which can bias every effect: find the cause first.",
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
    metric: str, result: MetricResult, whole: GroupFindings, options: EstimationOptions
) -> list[Notice]:
    notices = [
        *_missing(result, whole),
        *_few_clusters(result, whole),
        *_percent(result, whole, options),
        *(_mixing(result, whole, options) if whole.assigned.mixed else ()),
    ]
    return [replace(notice, metric=metric) for notice in notices]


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
            "built on it are approximations. Confirm the effects in a cluster-uniform experiment.",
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
    gaps = basis - mean_regressors(fit.gram, options.slopes)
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


def _few_clusters(result: MetricResult, whole: GroupFindings) -> Iterator[Notice]:
    seen = [(m, arm) for m, arm in enumerate(result.arms) if arm.units]
    if few := [arm.arm for _, arm in seen if arm.clusters < FEW_CLUSTERS]:
        yield Notice(
            "few_clusters",
            f"Fewer than {FEW_CLUSTERS} clusters have outcomes in {_list(map(repr, few))}. Errors from so "
            "few are themselves uncertain, and intervals can miss more often than they say.",
            arm=_only(few),
        )
        return
    effective = [arm.units**2 / whole.sums.squared_counts[m] for m, arm in seen]
    if thinnest := [n for n in effective if n < FEW_EFFECTIVE]:
        yield Notice(
            "few_effective_clusters",
            f"The thinnest arm has the weight of only {min(thinnest):.0f} clusters of equal size. With so "
            "few, and above all if some are large, even CR2 intervals can miss more often than they say.",
        )


def _missing(result: MetricResult, whole: GroupFindings) -> Iterator[Notice]:
    diagnostics, diagnostic_sums = whole.fits.diagnostics, whole.errors.diagnostics
    if (
        diagnostics is None
        or diagnostics.presence is None
        or diagnostic_sums is None
        or diagnostic_sums.presence is None
    ):
        return
    gaps, arms = (
        estimate_contrasts(diagnostics.presence, diagnostic_sums.presence, np.ones((len(result.arms), 1))),
        result.arms,
    )
    reach = -special.stdtrit(gaps.df, UNLIKELY / 2 / len(gaps.df)) * gaps.se
    if uneven := [arms[i + 1] for i in np.flatnonzero(np.abs(gaps.estimate) > reach + 1e-12)]:
        rates = [
            f"{arm.missing / (arm.missing + arm.units):.1%} in {arm.arm!r}" for arm in (arms[0], *uneven)
        ]
        yield Notice(
            "missing_outcomes",
            f"Outcomes are missing more often in some arms: {_list(rates)}. If an arm changes which units "
            "have an outcome, those that remain are not comparable.",
            arm=_only([arm.arm for arm in uneven]),
        )


def _percent(result: MetricResult, whole: GroupFindings, options: EstimationOptions) -> Iterator[Notice]:
    mean, se = result.arms[0].mean, float(np.sqrt(whole.errors.dm.meat[0, 0]))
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
