"""Simulated data on which exact arithmetic gives a misleading figure."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mixwell
from mixwell.data.builder import build_cells
from mixwell.data.checks import cell_notices
from mixwell.data.parts import Manifest, make_parts

CASES = Path(__file__).parents[2] / "data" / "files"


def analyze(data, **options):
    """The first DM row, and the notices by code."""
    result = mixwell.analyze(CASES / data if isinstance(data, str) else data, **options).to_dict()
    effect = next(row for each in result["metrics"].values() for row in each["effects"])
    return effect, {notice["code"]: notice["message"] for notice in result["notices"]}


def test_a_dominant_cluster_is_named():
    ids = ["undefined"] * 600 + [f"s{i // 2}" for i in range(6000)]
    frame = pd.DataFrame({"session_id": ids, "arm": ["control", "new"] * 3300, "y": np.arange(6600) % 7})
    assert "‹undefined› holds 600 of the 6,600 units" in analyze(frame)[1]["dominant_cluster"]
    assert "dominant_cluster" not in analyze(frame[570:])[1]


def test_an_outlier_points_to_a_cap():
    effect, notices = analyze("whale.csv")
    assert effect["estimate"] == pytest.approx(-125, abs=1)
    assert all(words in notices["outlier"] for words in ("‹50000›", "100%", '"cap"'))
    effect, notices = analyze("whale.csv", metrics=[{"name": "y", "of": "y", "cap": {"quantile": 0.99}}])
    assert abs(effect["estimate"]) < 1
    assert "capped" in notices
    assert "outlier" not in notices


def test_missing_codes_point_to_the_option():
    message = analyze("sentinel_999.csv")[1]["missing_code"]
    assert all(words in message for words in ("‹-999›, ‹-888›", "14 in all", "option missing"))
    effect, notices = analyze("sentinel_999.csv", missing=[-999, -888])
    assert abs(effect["estimate"]) < 1
    assert not {"missing_code", "outlier"} & notices.keys()


def test_ordinary_columns_are_not_remarked_on():
    columns = {"score": np.arange(100), "change": np.arange(100) % 3 - 1, "rare": np.arange(100) == 7}
    frame = pd.DataFrame({"cluster": range(100), "arm": ["control", "new"] * 50, **columns})
    assert not {"missing_code", "outlier"} & analyze(frame.assign(price=frame.score % 2 * 99))[1].keys()


def test_blocks_with_different_shares_point_to_a_covariate():
    effect, notices = analyze("blocked.csv")
    assert effect["estimate"] == pytest.approx(2.29, abs=0.005)
    assert "shares differ by 'block'" in notices["shares_differ"]
    effect, notices = analyze("blocked.csv", metrics=[{"name": "y", "of": "y", "covariates": ["block"]}])
    assert effect["estimate"] == pytest.approx(0.3706, abs=5e-5)
    assert "shares_differ" not in notices


def test_numbered_blocks_must_be_taken_as_text():
    cluster = np.arange(300)
    high = cluster // 3 % 10 < np.where(cluster % 3 == 1, 8, 2)
    frame = pd.DataFrame({"cluster": cluster, "block": cluster % 3, "arm": high})
    frame["y"] = 5 * (frame.block == 1) + cluster % 7 / 7
    metric = {"name": "y", "of": "y", "covariates": ["block"]}
    (line, warned), (fitted, quiet) = (
        analyze(frame, metrics=[metric | {"as_text": names}]) for names in ([], ["block"])
    )
    assert (line["estimate"] > 2, "shares_differ" in warned) == (True, True)
    assert (abs(fitted["estimate"]) < 0.1, "shares_differ" in quiet) == (True, False)


@pytest.mark.parametrize(("values", "shares"), [(2, [0.5, 0.5]), (30, [0.9, 0.05, 0.05])])
def test_equal_shares_are_not_said_to_differ(values, shares):
    """At the stated rate, a notice in 200 runs has a chance of 2%, and two of 0.02%."""
    rng, raised = np.random.default_rng(1), 0
    for _ in range(200):
        arm, segment = rng.choice(len(shares), 1000, p=shares), rng.geometric(0.1, 1000) % values
        rows = pa.table({"cluster_id": np.arange(1000), "arm": arm, "segment_0": segment})
        parts = list(make_parts(build_cells(rows), "cells", None))
        manifest = Manifest.of("abc", [], {"block": tuple(map(str, range(values)))}, parts)
        raised += len(cell_notices(manifest, [], parts))
    assert raised <= 1


def test_units_in_two_arms_are_counted():
    rows = pd.read_csv(CASES / "unit_in_two_arms.csv")
    count = (rows.groupby(["session_id", "video_id"]).arm.nunique() > 1).sum()
    notices = analyze("unit_in_two_arms.csv")[1]
    assert f"two arms ({count} such units" in notices["units_in_two_arms"]
    assert "repeated_units" not in notices


def test_several_columns_make_one_cluster():
    effect, _ = analyze("switchback.csv", cluster=["city", "day"])
    assert (effect["estimate"], effect["se"]) == pytest.approx((0.343, 0.130), abs=5e-4)
    by_city = [{"name": "y", "of": "y", "covariates": ["city"]}]
    assert analyze("switchback.csv", cluster=["city", "day"], metrics=by_city)[0]["variance_reduction"]
    frame = pd.DataFrame({"a": ["x|", "x", "x\\"], "b": ["y", "|y", "|y"], "arm": [0, 1, 0], "y": [1, 2, 3]})
    assert mixwell.analyze(frame, cluster=["a", "b"]).to_dict()["clusters"] == 3


def test_a_sum_of_squares_rounded_below_zero_is_zero():
    cells = pd.read_csv(CASES / "cells_tiny_negative_m2.csv")
    assert cells.y_m2.min() < 0
    found, wanted = (
        analyze("cells_tiny_negative_m2.csv")[0],
        analyze(cells.assign(y_m2=cells.y_m2.clip(0)))[0],
    )
    assert (found["estimate"], found["se"]) == pytest.approx((wanted["estimate"], wanted["se"]), rel=1e-12)


def test_a_control_with_no_rows_fails_the_sample_ratio_check():
    frame = pd.DataFrame({"cluster": range(60), "arm": ["high", "lowest"] * 30, "y": np.arange(60) % 7})
    result = mixwell.analyze(frame, control="control").to_dict()
    assert (result["arms"][0], result["checks"]["sample_ratio"]["passed"]) == ("control", False)
    assert "control_without_rows" in {notice["code"] for notice in result["notices"]}
    with pytest.raises(mixwell.Invalid, match="No arm is named 'lowst'"):
        mixwell.analyze(frame, control="lowst")


def test_data_with_no_arms_are_split_by_cluster():
    frame = pd.DataFrame({"cluster": np.arange(2000) // 2, "y": np.arange(2000) % 7})
    result = mixwell.analyze(frame, split=True).to_dict()
    assert (result["arms"], result["mixed"]) == (["control", "copy"], False)
    assert 900 < result["metrics"]["y"]["arms"][0]["units"] < 1100
    assert (
        mixwell.analyze(frame.astype({"cluster": str}), split=True).to_dict()["metrics"] == result["metrics"]
    )
