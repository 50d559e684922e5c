import pickle

import pytest

from mixwell.errors import Invalid
from mixwell.method.metric import Metric, as_metrics


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"missing": "zero"}, "Set `of`"),
        ({"per": "cluster", "cap": 3}, "there is none"),
        ({"of": "y", "over": "y"}, "always 1"),
        ({"of": "y", "over": "d", "quantile": 0.5}, "no quantile"),
        ({"of": "y", "over": "d", "per": "cluster"}, "same per cluster"),
        ({"of": "y", "quantile": 0.5, "per": "cluster"}, "over units"),
        ({"of": "y", "quantile": 0.5, "covariates": ["x"]}, "Remove `covariates`"),
        ({"of": "y", "covariates": ["y"]}, "before assignment"),
        ({"of": "y", "covariates": list("abcdefghijk")}, "covariates: must name at most 10"),
        ({"of": "y", "quantile": 95}, "quantile: Input should be less than 1"),
        ({"of": "y", "cap": "3"}, "cap: Input should be a valid number"),
        ({"of": {"event": "stall", "window_seconds": 0}}, "of.window_seconds"),
        ({"of": "y", "capp": 3}, "capp"),
    ],
)
def test_a_kind_that_cannot_apply_says_why(fields, reason):
    with pytest.raises(Invalid, match=reason):
        Metric("m", **fields)


def test_a_definition_survives_json_and_pickling():
    metric = Metric("m", of={"event": "stall"}, over="hours", cap={"quantile": 0.9}, covariates=["x", "x"])
    assert metric.covariates == ("x",)
    assert {Metric.model_validate(metric.to_dict()), pickle.loads(pickle.dumps(metric))} == {metric}


def test_one_name_has_one_meaning():
    assert as_metrics(["y", Metric("y", of="y")]) == [Metric("y", of="y")]
    with pytest.raises(Invalid, match="Two different metrics are named 'y'"):
        as_metrics(["y", Metric("y", of="y", missing="zero")])
