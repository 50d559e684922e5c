"""Notices about data that give a figure which is exact and yet misleads."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from mixwell.data.columns import columns_of
from mixwell.data.definitions import MetricLayout, layout_notices
from mixwell.data.files.engine import Engine, one_row
from mixwell.data.files.names import fold, quote_value
from mixwell.data.files.numbers import Number
from mixwell.data.files.table import Column, Table
from mixwell.data.frames import column_batches
from mixwell.data.parts import Manifest, PartProfile, PartSummary
from mixwell.data.stored_metrics import find_stored
from mixwell.errors import quote_private
from mixwell.method.arrays import Floats
from mixwell.method.metric import Metric
from mixwell.method.notice import Notice

CELL_CODES = frozenset({"dominant_cluster", "shares_differ", "capped", "outlier"})  # of `cell_notices`

_REPEATS_UP_TO = 5_000_000  # rows; the check needs memory for every unit's id
_CODES = frozenset(
    {-9.0, -1.0}
    | {
        sign * float(code)
        for size in range(2, 10)
        for code in ("9" * size, "8" * size, "7" * size, "9" * (size - 1) + "8", "9" * (size - 1) + "7")
        for sign in (1, -1)
    }
)
_FEWEST_FOR_OUTLIER = 30
_UNEVEN_BELOW = 1e-4  # the chance of any false notice about shares


def cell_notices(
    manifest: Manifest, layouts: Sequence[MetricLayout], parts: Sequence[PartSummary]
) -> list[Notice]:
    """What the cells show, wherever they came from. `layouts` must be those that surveyed the rows."""
    profiles = [part.profile for part in parts]
    if not profiles:
        return []
    return [
        *_dominant_cluster(profiles, manifest.clusters, manifest.units),
        *map(_uneven_shares_notice, _uneven_segments(profiles, manifest)),
        *layout_notices(layouts),
        *_outliers(layouts, profiles),
    ]


def notices_about(
    notices: Sequence[Notice], manifest: Manifest, metrics: Sequence[Metric]
) -> tuple[Notice, ...]:
    """The notices that bear on these metrics, each under the name of the metric. With none, all of them."""
    if not metrics:
        return tuple(notices)
    serving = find_stored(manifest.layouts, metrics)
    outcomes = set(map(fold, columns_of(metrics, covariates=False)))
    answered = {
        _uneven_shares_notice(name)
        for name, segment in manifest.segments.items()
        if fold(name) in outcomes
        or all(stored and _adjusts_for(stored.layout, name, len(segment.values)) for stored in serving)
    }
    found = [notice for notice in notices if notice.metric is None and notice not in answered]
    of_columns, of_sums = defaultdict(list), defaultdict(list)
    for notice in notices:
        if notice.metric is not None and notice.code in CELL_CODES:
            of_sums[notice.metric].append(notice)
        elif notice.metric is not None:
            of_columns[fold(notice.metric)].append(notice)
    for metric, stored in zip(metrics, serving, strict=True):
        own = [notice for name in columns_of([metric]) for notice in of_columns[fold(name)]]
        own += of_sums[stored.layout.metric.name] if stored and stored.layout else []
        found += [replace(notice, metric=metric.name) for notice in own]
    return tuple(found)


def _adjusts_for(layout: MetricLayout | None, segment: str, values: int) -> bool:
    """A number is fitted by a line, which can meet only two of a segment's values."""
    if layout is None:
        return False
    names = [level.covariate for level in layout.levels] + (list(layout.numbers) if values <= 2 else [])
    return fold(segment) in map(fold, names)


def _dominant_cluster(profiles: Sequence[PartProfile], clusters: int, units: int) -> Iterator[Notice]:
    """A cluster that is far larger than the others, and weighs more in the variance than all of them."""
    size, cluster_id = max(profile.largest for profile in profiles)
    squares = sum(profile.squared_sizes for profile in profiles)
    if clusters > 1 and 2 * size**2 > squares and size >= 20 * (others := (units - size) / (clusters - 1)):
        yield Notice(
            "dominant_cluster",
            f"The cluster {quote_private(cluster_id)} holds {size:,} of the {units:,} units, and the others "
            f"{others:,.1f} on average, so it sways every figure. If it is a bot, or an id that stands for "
            "no cluster, remove its rows.",
        )


def _outliers(layouts: Sequence[MetricLayout], profiles: Sequence[PartProfile]) -> Iterator[Notice]:
    """One value that holds half of a metric's variance; or a tenth, if it is ten deviations out."""
    moments = np.sum([profile.moments for profile in profiles], axis=0)
    for layout, (n, total, squares) in zip(layouts, moments, strict=True):
        metric, spread = layout.metric, squares - total * total / max(n, 1)
        if n < _FEWEST_FOR_OUTLIER or spread <= 0 or metric.quantile or (layout.low, layout.high) == (0, 1):
            continue
        mean = layout.centre + total / n
        value = max(layout.low, layout.high, key=lambda end: abs(end - mean))
        share = min((value - mean) ** 2 / spread, 1)
        if layout.low < layout.high and value != layout.cap and share > min(0.5, max(0.1, 100 / n)):
            cap = ' If it is real, define the metric with a cap, such as "cap": {"quantile": 0.99}.'
            yield Notice(
                "outlier",
                f"One value, {quote_private(f'{value:.10g}')}, makes up {share:.0%} of the variance, so the "
                "effects rest on one unit. If it is a mistake, remove it." + cap * (value == layout.high),
                metric.name,
            )


def _uneven_segments(profiles: Sequence[PartProfile], manifest: Manifest) -> Iterator[str]:
    """The segments between whose values the arms' shares differ beyond chance."""
    for name, segment in manifest.segments.items():
        if manifest.metrics == (name,):  # the outcome, which an effect ties to the arm
            continue
        parts = [profile.shares[segment.index] for profile in profiles]
        values, arms = (max(part.shape[axis] for part in parts) for axis in (0, 1))
        counts, sums = np.zeros(values), np.zeros((2, values, arms))
        for part in parts:
            counts[: len(part)] += part[:, 0, 0]
            sums[:, : len(part), : part.shape[1]] += np.moveaxis(part[..., 1:], -1, 0)
        chances = (_chance_of_shares(counts, sums[0, :, m], sums[1, :, m]) for m in range(arms))
        if min(chances) < _UNEVEN_BELOW / len(manifest.segments) / arms:
            yield name


def _chance_of_shares(counts: Floats, sums: Floats, squares: Floats) -> float:
    """A chi-square test of one arm's share in each cluster, on the values that have clusters enough."""
    overall = sums.sum() / counts.sum()
    kept = counts * min(overall, 1 - overall) >= 2
    counts, sums, clusters = counts[kept], sums[kept], counts[kept].sum()
    if len(counts) < 2:
        return 1.0
    spread = squares[kept].sum() - sums.sum() ** 2 / clusters
    between = (sums**2 / counts).sum() - sums.sum() ** 2 / clusters
    if spread < 1e-9 * clusters or between > (1 - 1e-9) * spread:  # it is another name for the arm
        return 1.0
    return float(special.chdtrc(len(counts) - 1, (clusters - 1) * between / spread))


def _uneven_shares_notice(segment: str) -> Notice:
    return Notice(
        "shares_differ",
        f"The arms' shares differ by {quote_value(segment)}. If clusters were assigned within its values, "
        "or it was otherwise fixed before assignment, plain effects are biased: name it in each metric's "
        "covariates, and in as_text too if it holds numbers. If it is an outcome, all is well.",
    )


def missing_codes(db: Engine, table: Table, numbers: Iterable[Number]) -> Iterator[Notice]:
    """Values such as -999 that lie apart from the rest of their column."""
    suspects = [Column(each.name, each.sql) for each in numbers if _CODES.intersection((each.low, each.high))]
    for narrow, batch in column_batches(db, table, suspects):
        for number in batch:
            yield from _missing_codes(db, narrow, number)


def _missing_codes(db: Engine, table: Table, number: Column) -> Iterator[Notice]:
    coded = f"x % 1 = 0 AND list_contains('{sorted(_CODES)}'::DOUBLE[], x)"
    found, low, high = one_row(
        db,
        "SELECT histogram(x) FILTER (coded), min(x) FILTER (NOT coded), max(x) FILTER (NOT coded) "
        f"FROM (SELECT x, {coded} AS coded FROM (SELECT {number.sql} AS x FROM {table.sql()}))",
    )
    if low is None or low == high:
        return
    near = low - (high - low), high + (high - low)
    apart = {x: n for x, n in found.items() if not near[0] <= x <= near[1] or x <= -9 < 0 <= low}
    if apart:
        codes = ", ".join(quote_private(int(code)) for code in sorted(apart))
        yield Notice(
            "missing_code",
            f"Column {quote_value(number.name)} holds {codes} far from its other values "
            f"({sum(apart.values()):,} in all). If they mean missing, list them in the option missing.",
            number.name,
        )


def repeated_units(
    db: Engine, table: Table, cluster_sql: str, arm_sql: str, unit: Column
) -> Iterator[Notice]:
    if table.size > _REPEATS_UP_TO:
        return
    repeats = (
        f"SELECT count(*) - 1 AS more, max(line) AS last, min({arm_sql}) != max({arm_sql}) AS split "
        f"FROM {table.sql()} WHERE {unit.text} != '' GROUP BY {cluster_sql}, {unit.text} HAVING more > 0"
    )
    rows, line, units, split_line = one_row(
        db,
        "SELECT sum(more) FILTER (NOT split), min(last) FILTER (NOT split), count_if(split), "
        f"min(last) FILTER (split) FROM ({repeats})",
    )
    if units:
        yield Notice(
            "units_in_two_arms",
            f"On {table.where(split_line, unit)}, the unit has two arms ({units:,} such units in all). Each "
            "row counts as a unit, which blurs the effects. Check the assignment and its log.",
        )
    if rows:
        yield Notice(
            "repeated_units",
            f"On {table.where(line, unit)}, the unit is in its cluster again ({rows:,} such rows in all). "
            "Each row counts as a unit: remove them if exports overlap.",
        )
