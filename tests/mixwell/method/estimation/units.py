"""Small simulated experiments, as unit rows."""

import json
from dataclasses import asdict, dataclass, replace

import numpy as np

from mixwell.data.memory import table_of_units
from mixwell.method.estimation.analysis import analyse
from mixwell.method.estimation.cells import Cells, MemoryPart
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.runner import Inline

NAMES = ("control", "a", "b", "c")
FEATURES = np.array([[0, 0], [1, 0.3], [1, 1], [0, 0.5]])


@dataclass
class Units:
    arms: tuple[str, ...]
    cluster: np.ndarray
    arm: np.ndarray
    y: np.ndarray
    row: np.ndarray | None = None

    @property
    def counts(self):
        counts = np.zeros((self.cluster.max() + 1, len(self.arms)), dtype=np.int64)
        np.add.at(counts, (self.cluster, self.arm), 1)
        return counts

    @property
    def shares(self):
        """Those of each unit's cluster."""
        return (self.counts / self.counts.sum(axis=1, keepdims=True))[self.cluster]

    def only(self, chosen):
        return replace(self, cluster=self.cluster[chosen], arm=self.arm[chosen], y=self.y[chosen], row=None)

    def table(self, segments=None, **metrics):
        return table_of_units(self.arms, self.cluster, self.arm, {"y": self.y, **metrics}, self.row, segments)

    def defined(self, *metrics, segments=None, **columns):
        columns = {"y": self.y, **columns}
        return table_of_units(self.arms, self.cluster, self.arm, columns, self.row, segments, metrics)

    def analyse(self, pilot=None, **options):
        return run(self.table(), pilot and pilot.table(), **options)


def run(table, pilot=None, **options):
    analysis = analyse(table, EstimationOptions(**options), runner=Inline(), pilot=pilot)
    json.dumps(asdict(analysis), allow_nan=False)
    return analysis


def in_parts(table, edges):
    """The same table, cut at these clusters."""
    (part,) = table.parts
    cells, parts = part.cells, []
    for first, last in zip([0, *edges], [*edges, table.clusters], strict=True):
        keep = np.flatnonzero((cells.cluster >= first) & (cells.cluster < last))
        metrics = {name: measure.take(keep) for name, measure in cells.metrics.items()}
        row = None if cells.row is None else cells.row[first:last]
        some = Cells(cells.cluster[keep] - first, cells.arm[keep], cells.assigned[keep], metrics, row)
        parts.append(MemoryPart(some, {name: codes[first:last] for name, codes in part.segments.items()}))
    return replace(table, parts=tuple(parts))


def listed(cluster, arm, y, arms=NAMES[:2]):
    return Units(arms, np.array(cluster), np.array(arm), np.array(y, dtype=float))


def simulate(seed, clusters=30, arms=3, kappa=2.0, sizes=(1, 14), spillover=1.0, library=None, tau=0.5):
    """The rollout effect of arm m is m, plus `spillover` for arm 1."""
    rng, row = np.random.default_rng(seed), None
    if library is not None:
        row = rng.choice(len(library.weights), clusters, p=library.weights)
        chances = library.vectors[row]
    elif kappa == 0:
        chances = np.eye(arms)[np.arange(clusters) % arms]
    else:
        chances = rng.dirichlet(np.full(arms, kappa / arms), clusters)
    counts = rng.multinomial(rng.integers(*sizes, clusters, endpoint=True), chances)
    cluster, arm = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), arms)
    y = 10 + arm + spillover * (counts[:, 1] / counts.sum(axis=1))[cluster]
    y += tau * rng.normal(size=clusters)[cluster] + rng.normal(size=len(arm))
    names = NAMES[:arms] if arms <= len(NAMES) else tuple(f"arm{m}" for m in range(arms))
    return Units(names, cluster, arm, y, row)


def effects(analysis, estimator, metric="y"):
    return [row for row in analysis.metrics[metric].effects if row.estimator == estimator]


def figures(rows):
    return np.array([(row.estimate, row.se, row.df) for row in rows], dtype=float)


def codes(analysis):
    return {notice.code for notice in analysis.notices}


def assert_alike(left, right, rel=1e-8):
    """Two results, as nested dicts and lists, agree to rounding."""
    if isinstance(left, dict):
        assert left.keys() == right.keys()
        left, right = list(left.values()), [right[key] for key in left]
    if isinstance(left, list | tuple):
        for a, b in zip(left, right, strict=True):
            assert_alike(a, b, rel)
    elif isinstance(left, float):
        np.testing.assert_allclose(left, right, rtol=rel, atol=1e-10)
    else:
        assert left == right
