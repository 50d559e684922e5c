"""A simulated platform that calls the services directly, and the analysis of what it can export."""

import io
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

import mixwell
from app.analysis.live import refresh, results
from app.base.jobs.driver import JobContext
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from app.experiments.schemas import ExperimentChange, ExperimentRequest
from app.serving.events import export, service
from app.serving.events.schemas import Exposure, Outcome, PostedEvent
from mixwell.api.design import DesignRequest
from mixwell.method.runner import Inline


class Platform:
    def __init__(self, runtime, key="e", rho_t=0.5, **details):
        self.runtime, self.key = runtime, key
        design = designs.create(runtime, DesignRequest(arms=["control", "a"], rho_t=rho_t, library_size=16))
        with runtime.db.write() as conn:
            experiments.create(conn, ExperimentRequest(key=key, design_id=design.id, **details))
            experiments.start(conn, key)

    def expose(self, *rows):
        service.record_exposures(self.runtime.db, self.key, [Exposure(revision=1, **row) for row in rows])

    def score(self, *rows):
        service.record_outcomes(self.runtime.db, self.key, [Outcome(**row) for row in rows])

    def track(self, *rows):
        service.record_events(self.runtime.db, [PostedEvent(**row) for row in rows])

    def change(self, **fields):
        with self.runtime.db.write() as conn:
            experiments.amend(conn, self.key, ExperimentChange(**fields))

    def stored(self):
        with self.runtime.db.read() as conn:
            return results.stored(conn, self.key)

    def refresh(self, runner=None, **fields):
        request = results.RefreshRequest(experiment=self.key, **fields)
        with tempfile.TemporaryDirectory(dir=self.runtime.settings.data_dir) as folder:
            refresh.run(
                JobContext("job", request.model_dump(), self.runtime, runner or Inline(), Path(folder))
            )
        return (
            results.latest(self.runtime, self.key, fields["segment"])
            if "segment" in fields
            else self.stored()
        )

    def exported(self, rows):
        chunks = export.stream(self.runtime.db, partial(rows, key=self.key), "parquet")
        return pd.read_parquet(io.BytesIO(b"".join(chunks)))

    def units(self):
        """The exports, as a row for each unit. Events give columns like `stall_count` and `stall_any_60`."""
        ids = ["cluster_id", "unit_id"]
        units = self.exported(export.exposure_rows).sort_values(["exposed_at", "unit_id"])
        outcomes = self.exported(export.outcome_rows).pivot(index=ids, columns="metric", values="value")
        events = self.exported(export.event_rows)
        first = units.groupby("cluster_id")["unit_id"].first()
        events["unit_id"] = events["unit_id"].fillna(events["cluster_id"].map(first))
        events = events.merge(units[[*ids, "exposed_at"]], on=ids)
        delay = (events["at"] - events["exposed_at"]).dt.total_seconds()
        units = units.join(outcomes, on=ids)
        for name in ("stall", "play"):
            for suffix, window in (("", float("inf")), ("_60", 60)):
                values = events[(events["name"] == name) & delay.between(0, window)].groupby(ids)["value"]
                totals = pd.DataFrame({"count": values.size(), "sum": values.sum(), "max": values.max()})
                totals = totals.assign(any=1).rename(columns=f"{name}_{{}}{suffix}".format)
                units[totals.columns] = (
                    units[ids].join(totals, on=ids)[totals.columns].astype(float).fillna(0)
                )
        return units


def analyse(units, metrics, **options):
    found = mixwell.analyze(
        units, cluster="cluster_id", arm="arm", control="control", metrics=metrics, **options
    )
    return found.to_dict()
