"""A mirror's clusters as unit rows, with a column for each outcome, total of events and covariate."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.analysis.datasets.logs.choice import ChosenPart
from app.analysis.datasets.logs.rows import NO_UNIT, hashes
from mixwell.data.definitions import LocalRows
from mixwell.data.files.engine import Engine
from mixwell.method.arrays import Floats, Ints
from mixwell.method.metric import EventTotal, Metric

_VALUES_AT_ONCE = 8_000_000

Tally = Counter[tuple[str, str | EventTotal]]  # how often something was seen of a source or a covariate


@dataclass(frozen=True)
class LogColumns:
    """What some metrics need. A covariate is a cluster's covariate of that name, or else its segment."""

    metrics: tuple[Metric, ...]
    segment: str | None = None

    @cached_property
    def sources(self) -> list[str | EventTotal]:
        return list(dict.fromkeys(source for metric in self.metrics for source in metric.sources))

    @cached_property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for metric in self.metrics for name in metric.covariates))

    @property
    def events(self) -> list[str]:
        return [source.event for source in self.sources if isinstance(source, EventTotal)]

    def rows(self, db: Engine, sql: str, texts: frozenset[str]) -> LocalRows:
        """`texts` are the covariates to read as text. A number among texts is one more label."""
        numbers: dict[str | EventTotal, str] = {name: f"number_{i}" for i, name in enumerate(self.covariates)}
        numbers |= {source: f"source_{i}" for i, source in enumerate(self.sources)}
        labels = {
            name: f"coalesce(text_{i}, regexp_replace(number_{i}::VARCHAR, '[.]0$', ''))"
            for i, name in enumerate(self.covariates)
            if name in texts
        }
        return LocalRows(db, sql, numbers, labels)

    def batches(self, parts: Sequence[ChosenPart]) -> Iterator["UnitBatch"]:
        needs = {
            "outcomes": len(self.sources) > len(self.events),
            "events": self.events,
            "labels": self.covariates or self.segment,
        }
        lists = ["row", "round", "units", *(name for name, needed in needs.items() if needed)]
        clusters = pa.concat_tables(part.read(lists) for part in parts)
        values = np.cumsum(clusters["size"].to_numpy()) * (len(self.sources) + 2 * len(self.covariates))
        cuts = np.flatnonzero(np.diff(values // _VALUES_AT_ONCE)) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(clusters)]):
            yield UnitBatch(self, clusters[start:stop])


@dataclass
class UnitBatch:
    columns: LogColumns
    clusters: pa.Table
    tally: Tally = field(default_factory=Counter)  # filled by `units`

    def units(self) -> pa.Table:
        """`cluster_id` is the place of the unit's cluster in `clusters`."""
        cluster = np.repeat(np.arange(len(self.clusters)), self.clusters["size"].to_numpy())
        found = {
            "cluster_id": cluster,
            "arm": pc.struct_field(pc.list_flatten(self.clusters["units"]), "arm"),
        }
        for i, source in enumerate(self.columns.sources):
            values = np.full(len(cluster), np.nan)
            (self._fill_outcome if isinstance(source, str) else self._fill_events)(values, source)
            found[f"source_{i}"] = pa.array(values, from_pandas=True)
        for i, name in enumerate(self.columns.covariates):
            number, text = self.labels(f"segment:{name}", f"covariate:{name}")
            self.tally["number", name] += len(number) - number.null_count
            self.tally["text", name] += len(text) - text.null_count
            found |= {f"number_{i}": number.take(cluster), f"text_{i}": text.take(cluster)}
        return pa.table(found)

    def labels(self, *names: str) -> tuple[pa.Array, pa.Array]:
        """Each cluster's number and text, under the last of these names that it has."""
        column, place = self.clusters["labels"].combine_chunks(), np.full(len(self.clusters), -1)
        items, cluster = column.flatten(), np.repeat(np.arange(len(column)), column.value_lengths())
        for hashed in hashes(names):
            theirs = np.flatnonzero(items.field("name").to_numpy() == hashed)
            place[cluster[theirs]] = theirs
        number, text = (
            items.field(name).take(pa.array(place, mask=place < 0)) for name in ("number", "text")
        )
        is_text = pc.is_nan(number)
        return pc.if_else(is_text, None, number), pc.if_else(is_text, text, None)

    def _fill_outcome(self, values: Floats, name: Any) -> None:
        items = self._outcomes
        theirs = np.flatnonzero((items["name"] == hashes([name])[0]) & (items["unit"] != NO_UNIT))
        values[items["place"][theirs]] = items["value"][theirs]

    def _fill_events(self, values: Floats, total: Any) -> None:
        items = self._events
        named = items["name"] == hashes([total.event])[0]
        counted = named & (items["unit"] != NO_UNIT) & (items["delay"] >= 0)
        self.tally["left out", total] += int(named.sum() - counted.sum())
        if total.window_seconds is not None:
            counted &= items["delay"] <= round(total.window_seconds * 1e6)
        place, value = items["place"][counted], items["value"][counted]
        self.tally["counted", total] += len(place)
        if total.aggregate in ("count", "any"):
            values[:] = np.bincount(place, minlength=len(values)).clip(
                0, 1 if total.aggregate == "any" else None
            )
            return
        self.tally["no value", total] += int(np.isnan(value).sum())
        if total.aggregate == "sum":
            values[:] = np.bincount(place, np.nan_to_num(value), len(values))
        else:
            np.fmax.at(values, place, value)
            np.nan_to_num(values, copy=False)

    @cached_property
    def _outcomes(self) -> dict[str, Any]:
        return self._items("outcomes")

    @cached_property
    def _events(self) -> dict[str, Any]:
        return self._items("events")

    def _items(self, name: str) -> dict[str, Any]:
        """The fields of a column of lists, and each item's `place` among the unit rows."""
        column, sizes = self.clusters[name].combine_chunks(), self.clusters["size"].to_numpy()
        items = column.flatten()
        found = {each.name: items.field(each.name).to_numpy() for each in items.type}
        starts: Ints = np.cumsum(sizes) - sizes
        return found | {"place": np.repeat(starts, column.value_lengths()) + found["unit"]}
