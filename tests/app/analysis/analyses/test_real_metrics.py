"""Defined metrics on real experiments, against R's estimatr."""

import json

from numpy.testing import assert_allclose

import mixwell
from tests.support.api import ok, run_job
from tests.support.real import real


def test_the_route_and_the_library_match_r(sqlite_api):
    for case in json.loads(real("expected_metrics.json").read_text()):
        path, metrics = real(case["file"]), [case["metric"]]
        columns = {"cluster": case["cluster"], "arm": "arm", "control": case["control"]}
        dataset = ok(sqlite_api.post("/v1/datasets", params=columns, content=path.read_bytes()), 201)
        routed = run_job(sqlite_api, "/v1/analyses", {"dataset_id": dataset["id"], "metrics": metrics})
        for result in (routed, mixwell.analyze(path, metrics=metrics, **columns).to_dict()):
            row = next(row for row in result["metrics"]["m"]["effects"] if row["arm"] == case["arm"])
            assert_allclose(*([it[key] for key in ("estimate", "se", "df")] for it in (row, case)), rtol=1e-8)
