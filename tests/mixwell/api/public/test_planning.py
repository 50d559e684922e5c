"""`design`, `power` and `tune`."""

import numpy as np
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
    tuning = mixwell.tune(model=MODEL, plan={"clusters": 400, "size": 20}, weights=(2, 1), estimators="dm")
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
        (lambda: mixwell.tune(mixwell.sample_data(50)), "to tune for with metric=..."),
        (lambda: mixwell.sample_data(0), "clusters: "),
    ],
)
def test_errors_speak_of_python_arguments(call, words):
    with pytest.raises(mixwell.Invalid) as caught:
        call()
    assert words in str(caught.value)
