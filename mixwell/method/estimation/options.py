"""What is asked of an analysis, and the checks that it can be done."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.design.library import Library
from mixwell.method.estimation.cells import CellTable, Measure
from mixwell.method.estimation.sandwich import Variance
from mixwell.method.estimation.slopes import FEWER_SLOPES, FULL, Slopes

MAX_OUTCOME = 1e100  # sums of squares over any table stay finite below this
MIN_OUTCOME = 1e-100  # smaller outcomes are scaled up, so that their squares do not underflow
MAX_SEGMENT_VALUES = 256
MAX_COEFFICIENTS = 2048
MAX_SUMMARY_ENTRIES = 25_000_000
NAMES_SHOWN = 20
PLANNED_CLUSTERS = 5000  # for always-valid intervals, where there is no plan


@dataclass(frozen=True)
class EstimationOptions:
    """What to estimate, with every name resolved."""

    metrics: tuple[str, ...] | None = None  # all by default
    variance: Variance = "cr2"
    level: float = 0.05  # two-sided
    slopes: Slopes = FULL
    segment: str | None = None
    library: Library | None = None  # the design, with its arms in the table's order
    shares: tuple[float, ...] | None = None  # intended and relative, where the design is not known
    planned_clusters: int | None = None  # asks for always-valid intervals, narrowest near this many clusters

    @property
    def rows(self) -> int:
        """Of the library, or 0 if there is none."""
        return 0 if self.library is None else len(self.library.weights)


def check_metrics(table: CellTable, metrics: Sequence[str], field: str = "metrics") -> None:
    for metric in metrics:
        check_name(metric, table.metrics, "metric", field)


def check_name(name: str, known: Sequence[str], kind: str, field: str) -> None:
    if name in known:
        return
    if not known:
        raise Invalid(
            f"The data have no {kind}s, so none named {name!r}.",
            field,
            Remedy("Leave out {}.", Option(field)),
        )
    shown = known if len(known) <= NAMES_SHOWN else get_close_matches(name, known, NAMES_SHOWN, 0)
    names = ", ".join(map(repr, shown))
    raise Invalid(f"{name!r} is not a {kind} of the data. Choose from {names}.", field)


def check_segment(name: str, values: int) -> None:
    if values > MAX_SEGMENT_VALUES:
        raise Invalid(
            f"The segment {name!r} has {values:,} values, and the limit is {MAX_SEGMENT_VALUES}. "
            "Group them into fewer.",
            "segment",
        )


def check_pilot_arms(arms: Sequence[str], pilot_arms: Sequence[str]) -> None:
    if odd := sorted(set(arms) ^ set(pilot_arms)):
        raise Invalid(
            f"The arm {odd[0]!r} is in only one of the pilot and the data. Both need the same arms.",
            "pilot",
        )


def check_range(metric: str, measure: Measure) -> Measure:
    largest = np.abs(measure.total).max(initial=abs(measure.centre))
    for sums in measure.covariates.values():
        largest = max(largest, np.abs(sums).max(initial=0))
    if measure.over is not None:
        check_range(metric, measure.over)
    if not (largest < MAX_OUTCOME and measure.m2.max(initial=0) < MAX_OUTCOME**2):
        raise Invalid(
            f"The metric {metric!r} has values near or past {MAX_OUTCOME:g}, too large to square. Rescale "
            "it.",
            "metrics",
        )
    return measure


def summary_entries(arms: int, regressors: int, metrics: int, groups: int) -> int:
    """About how many numbers a pass sums, for the whole and each segment or component."""
    return metrics * groups * arms * (regressors**2 + arms)


def estimated_seconds(clusters: int, arms: int, options: EstimationOptions, metrics: int) -> float:
    """Roughly how long both passes take on one core. A segment has each cluster fitted twice."""
    per_arm = 0.15 + options.slopes.basis(arms).shape[1] * (0.1 if options.slopes.coupled else 0.005)
    return float(1e-6 * clusters * metrics * arms * per_arm * (1 if options.segment is None else 2))


def check_slopes(arms: int, slopes: Slopes) -> None:
    if slopes.coupled and (size := slopes.basis(arms).size) > MAX_COEFFICIENTS:
        raise Invalid(
            f"Shared or shrunk slopes take up to {MAX_COEFFICIENTS:,} coefficients over all arms, and these "
            f"need {size:,}.",
            "slopes",
            FEWER_SLOPES,
        )


def check_size(entries: int) -> None:
    if entries > MAX_SUMMARY_ENTRIES:
        raise Invalid(
            f"This analysis would hold {entries:,} sums at once, and the limit is {MAX_SUMMARY_ENTRIES:,}.",
            "metrics",
            Remedy(
                "Name fewer metrics, leave out {}, or set {}.", Option("segment"), Option("slopes.groups")
            ),
        )
