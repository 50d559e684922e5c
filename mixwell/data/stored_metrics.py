"""Which definitions a table's stored sums can serve, and the measures that they give.

A total per cluster, a count of units and missing as zero all follow from a column's plain sums. So they
work on any cells, with no need for the rows.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mixwell.data.builder import product_name, total_name
from mixwell.data.definitions import MetricLayout
from mixwell.data.files.names import fold
from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Measure
from mixwell.method.metric import Metric, as_metric


@dataclass(frozen=True)
class StoredMetric:
    """A definition, and the stored sums that serve it. A count of units needs none."""

    metric: Metric
    index: int = 0
    layout: MetricLayout | None = None

    @property
    def columns(self) -> list[str]:
        i, layout = self.index, self.layout
        if layout is None:
            return []
        names = [f"n_{i}", *(total_name(i, k) for k in range(layout.variables))]
        names += [product_name(i, a, b) for a, b in layout.pairs]
        names += [f"level_{i}_{k}" for k in range(len(layout.levels))]
        return names + [f"values_{i}"] * (layout.metric.quantile is not None)

    def measure(self, cells: pa.Table, assigned: Ints) -> Measure:
        if self.layout is None:
            return Measure(1.0, assigned, np.zeros(len(assigned)), np.zeros(len(assigned)))
        stored = _read_measure(cells, self.index, self.layout)
        return stored if self.metric.missing == self.layout.metric.missing else _with_zeros(stored, assigned)


def _read_measure(cells: pa.Table, i: int, layout: MetricLayout) -> Measure:
    def floats(name: str) -> Floats:
        return np.asarray(cells[name].to_numpy(), dtype=np.float64)

    n, size, within, over = np.asarray(cells[f"n_{i}"].to_numpy(), np.int64), layout.variables, None, None
    if size > 1:
        within = np.empty((size, size, len(n)))
        for a, b in layout.pairs:
            within[a, b] = within[b, a] = floats(product_name(i, a, b))
        if layout.metric.over is not None:
            over = Measure(layout.over_centre, n, floats(total_name(i, 1)), within[1, 1])
    places = enumerate(layout.numbers, size - len(layout.numbers))
    covariates = {name: floats(total_name(i, k)) for k, name in places}
    for k, level in enumerate(layout.levels):
        covariates[f"{level.covariate}={level.value}"] = floats(f"level_{i}_{k}")
    values = None
    if layout.metric.quantile is not None:
        values = cells[f"values_{i}"].combine_chunks().flatten().to_numpy()
    return Measure(
        layout.centre, n, floats(f"total_{i}"), floats(f"m2_{i}"), over, covariates, within, values
    )


def _with_zeros(seen: Measure, assigned: Ints) -> Measure:
    zeros, mean = assigned - seen.n, seen.centre + seen.total / np.maximum(seen.n, 1)
    between = mean * mean * seen.n * (zeros / assigned)
    return Measure(seen.centre, assigned, seen.total - zeros * seen.centre, seen.m2 + between)


def to_sum(metrics: Iterable[Metric]) -> list[Metric]:
    """The fewest definitions whose sums serve all of these."""
    needed: dict[Hashable, Metric] = {}
    for metric in filter(_has_sums, map(_summed_form, metrics)):
        needed.setdefault(_sums_key(metric), metric)
    return list(needed.values())


def find_stored(layouts: Sequence[MetricLayout], metrics: Iterable[Metric]) -> list[StoredMetric | None]:
    """For each metric, the sums that serve it, if any do. Columns may be named in another case or spacing."""
    exact = {_sums_key(layout.metric): i for i, layout in enumerate(layouts)}
    named = {layout.metric.name: i for i, layout in enumerate(layouts)}
    folded: dict[Hashable, int | None] = {}
    for i, layout in enumerate(layouts):
        key = _sums_key(layout.metric, fold)
        folded[key] = None if key in folded else i

    def find(metric: Metric) -> StoredMetric | None:
        if not _has_sums(metric):
            return StoredMetric(metric)
        if metric == as_metric(metric.name) and (i := named.get(metric.name)) is not None:
            return StoredMetric(layouts[i].metric, i, layouts[i])  # a name alone means what it was stored as
        for form in (metric, _summed_form(metric)):
            if (i := exact.get(_sums_key(form), folded.get(_sums_key(form, fold)))) is not None:
                return StoredMetric(metric, i, layouts[i])
        return None

    return list(map(find, metrics))


def _has_sums(metric: Metric) -> bool:
    return bool(metric.sources)


def _summed_form(metric: Metric) -> Metric:
    plain = metric.model_copy(update={"per": "unit", "missing": "skip"})
    return plain if plain.is_plain else metric


def _sums_key(metric: Metric, spelled: Callable[[str], str] = str) -> Hashable:
    """What decides a definition's sums."""
    sources = tuple(spelled(s) if isinstance(s, str) else s for s in (metric.of, metric.over))
    covariates = tuple((spelled(name), name in metric.as_text) for name in metric.covariates)
    return sources, metric.missing, metric.cap, covariates, metric.quantile is not None
