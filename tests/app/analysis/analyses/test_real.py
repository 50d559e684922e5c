"""Real experiments against R's sandwich and clubSandwich."""

import csv
import json
from dataclasses import asdict

import numpy as np
import pytest

from mixwell.data.memory import table_of_units
from tests.mixwell.method.estimation.units import run
from tests.support.api import ok, run_job
from tests.support.real import real

FILES = ["rsby.csv", "star_k.csv", "cai_insurance.csv", "awards_2001.csv"]


def expected(file):
    cases = {case["file"]: case for case in json.loads(real("expected.json").read_text())}
    assert sorted(cases) == sorted(FILES)
    return cases[file]


def assert_matches(case, analyse):
    cr2, hc1 = (analyse(variance)["metrics"][case["metric"]] for variance in ("cr2", "hc1"))
    assert len(cr2["effects"]) == len(case["effects"])
    for wanted in case["effects"]:
        key = wanted["arm"], wanted["estimator"]
        small, large = (
            {(r["arm"], r["estimator"]): r for r in result["effects"]}[key] for result in (cr2, hc1)
        )
        found = {
            "estimate": small["estimate"],
            "se_hc1": large["se"],
            "se_cr2": small["se"],
            "df": small["df"],
            "rank": cr2["slopes"]["rank"] if key[1] == "lm" else len(cr2["arms"]),
        }
        assert found == pytest.approx({name: wanted[name] for name in found}, rel=1e-8, abs=0)


@pytest.mark.parametrize("file", FILES)
def test_the_core_agrees_with_r(file):
    case = expected(file)
    with real(file).open(newline="") as text:
        rows = list(csv.DictReader(text))
    arms = sorted({row[case["arm"]] for row in rows}, key=lambda arm: (arm != case["control"], arm))
    cluster = np.unique([row[case["cluster"]] for row in rows], return_inverse=True)[1]
    arm = np.array([arms.index(row[case["arm"]]) for row in rows])
    outcomes = {case["metric"]: np.array([float(row[case["metric"]] or "nan") for row in rows])}
    assert_matches(
        case, lambda variance: asdict(run(table_of_units(arms, cluster, arm, outcomes), variance=variance))
    )


@pytest.mark.parametrize("file", FILES)
def test_the_api_agrees_with_r(file, api):
    case = expected(file)
    columns = {name: case[name] for name in ("cluster", "arm", "control")}
    dataset = ok(api.post("/v1/datasets", params=columns, content=real(file).read_bytes()), 201)
    body = {"dataset_id": dataset["id"], "metrics": [case["metric"]]}
    assert_matches(case, lambda variance: run_job(api, "/v1/analyses", {**body, "variance": variance}))
