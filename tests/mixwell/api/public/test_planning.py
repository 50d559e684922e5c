"""`design`, `power` and `tune`."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import norm

import mixwell

MODEL = {"arms": ["control", "high"], "beta": [0, 1], "delta": [[0.2], [0.2]], "sigma2": 1, "tau2": 0.5}


def test_a_design_has_its_shares_and_can_be_made_again_from_its_request():
    design = mixwell.design(("control", "low", "<b>"), rho_t=np.float32(0.5), weights=np.array([2, 1, 1]))
    table = design.to_pandas()
    np.testing.assert_allclose(table["share"], [0.5, 0.25, 0.25], atol=1e-6)
    assert design.rho_t == pytest.approx(0.5, abs=1e-6)
    assert mixwell.design(**design.request).to_dict() == design.to_dict()
    assert [np.mean(bar.y) for bar in design.plot().data] == pytest.approx(table["share"], abs=0.02)
    assert "<b>" not in design._repr_html_()
    assert "25.0%" in repr(design)


def test_power_agrees_with_the_textbook_formula():
    found = mixwell.power(effect=0.02, sigma2=0.9, tau2=0.1, plan={"size": 50})
    wanted = 4 * (norm.ppf(0.975) + norm.ppf(0.8)) ** 2 * (0.1 + 0.9 / 50) / 0.02**2
    assert 0 <= found.clusters - wanted < 5
    assert found.to_polars()["clusters"].to_list() == [found.clusters]
    curve = found.plot().data[0]
    assert np.interp(found.clusters, curve.x, curve.y) == pytest.approx(0.8, abs=0.001)
    assert f"{found.clusters:,} clusters" in repr(found)


def test_a_tuning_shows_its_curve_and_gives_a_design_like_any_other():
    tuning = mixwell.tune(model=MODEL, plan={"clusters": 100, "size": 20}, weights=(2, 1), estimators="dm")
    table = tuning.to_pandas()
    least = table.loc[table["rmse"].idxmin()]
    assert 0 < least["rho_t"] < 1
    assert tuning.design.to_dict() == (
        mixwell.design(MODEL["arms"], rho_t=least["rho_t"], weights=[2, 1]).to_dict()
    )
    assert (tuning.plot().data[-1].x, tuning.plot().data[-1].y) == ((least["rho_t"],), (least["rmse"],))
    assert tuning.advice in " ".join(repr(tuning).split())
    assert "<table>" in tuning._repr_html_()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mixwell.design(["a", "b"], rho=0.5), "Did you mean 'rho_t'?"),
        (lambda: mixwell.design("ab", rho_t=0.5), "arms: "),
        (lambda: mixwell.power(efect=1, plan={"size": 5}), "Did you mean 'effect'?"),
        (lambda: mixwell.power(effect=1, sigma2=1, tau2=1, plan={}), "plan={'size': ...}"),
        (lambda: mixwell.tune(), "either a pilot's data, or a model"),
        (lambda: mixwell.tune(model=MODEL, plan={"size": 5}), "plan={'clusters': ...}"),
        (lambda: mixwell.tune(model=MODEL, metric="y"), "metric is for a pilot's data"),
        (lambda: mixwell.tune(model=MODEL, sead=1), "Did you mean 'seed'?"),
        (lambda: mixwell.tune(mixwell.sample_data(50)), "to use with metric=..."),
        (lambda: mixwell.sample_data(0), "clusters: "),
    ],
)
def test_errors_speak_of_python_arguments(call, words):
    with pytest.raises(mixwell.Invalid) as caught:
        call()
    assert words in str(caught.value)


PAST = mixwell.sample_data(3000, rho_t=1).to_pandas()
PAST["rare"] = PAST["stalls"].where(np.random.default_rng(0).random(len(PAST)) < 0.2)
KINDS = [
    mixwell.Metric("plain", of="stalls"),
    mixwell.Metric("rare", of="rare"),
    mixwell.Metric("adjusted", of="stalls", covariates=["past_stalls", "device"]),
    mixwell.Metric("ratio", of="stalls", over="minutes"),
    mixwell.Metric("total", of="minutes", per="cluster"),
    mixwell.Metric("slow", of="minutes", quantile=0.9),
]


@pytest.mark.parametrize("metric", KINDS, ids=lambda metric: metric.name)
def test_planning_from_data_predicts_the_error_that_the_data_have(metric):
    analysis = mixwell.analyze(PAST, metrics=metric)
    se = analysis.to_pandas().query("estimator == 'dm'")["se"].mean()
    found = mixwell.power(analysis, arms=3, plan={"clusters": 3000}, level=0.1)
    assert found.effect == pytest.approx(2.8016 * se, rel=0.07)
    assert (
        found.to_dict()
        == mixwell.power(PAST, metric=metric, arms=3, plan={"clusters": 3000}, level=0.1).to_dict()
    )


@pytest.mark.parametrize("metric", [*KINDS[1:4], KINDS[5]], ids=lambda metric: metric.name)
def test_a_tuning_states_the_error_that_a_run_then_has(metric):
    pilot = mixwell.sample_data(3000, seed=1).to_pandas()
    pilot["rare"] = pilot["stalls"].where(np.random.default_rng(1).random(len(pilot)) < 0.2)
    tuning = mixwell.tune(pilot, metric=metric, rho_t=[1], search=False, resamples=0)
    se = mixwell.analyze(PAST, metrics=metric).to_pandas().query("estimator == 'dm'")["se"].mean()
    assert tuning.to_dict()["safe"]["rmse_with_pilot_error"] == pytest.approx(se, rel=0.15)
    assert set(tuning.to_pandas()["estimator"]) == (
        {"dm"} if metric.quantile else {"dm", "lm", "dm_corrected"}
    )


def test_a_total_per_cluster_is_not_tuned_for():
    with pytest.raises(mixwell.Invalid, match="Randomize per cluster"):
        mixwell.tune(PAST, metric=KINDS[4])


def test_a_pilot_with_curved_spillover_is_good_for_screening_only():
    rng = np.random.default_rng(0)
    treated = rng.random((2000, 10)) < rng.random((2000, 1))
    share = treated.mean(axis=1, keepdims=True)
    y = 4 * share * (1 - share) + rng.normal(size=(2000, 1)) + rng.normal(size=treated.shape)
    rows = {
        "cluster_id": np.arange(20_000) // 10,
        "arm": np.where(treated, "new", "control").ravel(),
        "y": y.ravel(),
    }
    tuning = mixwell.tune(pa.table(rows), plan={"clusters": 500}, resamples=0)
    assert tuning.advice.startswith("The pilot's spillover is not linear")
    assert tuning.to_dict()["advice"]["screening_only"]


def test_sizing_from_few_clusters_says_how_far_off_it_may_be():
    few, many = (mixwell.power(PAST[:rows], metric="stalls", effect=0.1) for rows in (200, len(PAST)))
    assert "may be off by" in " ".join(repr(few).split())
    assert many.notices == []


def test_a_plan_from_data_has_powers_plain_test_in_its_table_plot_and_summary():
    asked = {"metric": "stalls", "arms": 2, "effect": 10, "percent": True}
    found, plain = mixwell.plan(PAST, **asked, clusters_per_day=100), mixwell.power(PAST, **asked).clusters
    row = found.to_pandas().set_index("way").loc["plain"]
    assert (row["expected_clusters"], row["expected_days"]) == (plain, plain / 100)
    assert found.plot().data[0].y[-1] == plain
    assert f"{plain:,}" in repr(found)
