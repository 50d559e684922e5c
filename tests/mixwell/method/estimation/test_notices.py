import numpy as np
import pytest

from mixwell.method.estimation.notices import mismatch_notices
from mixwell.method.estimation.slopes import Slopes
from tests.mixwell.method.estimation.units import codes, effects, listed, run, simulate


def notice(analysis, code):
    (found,) = (notice for notice in analysis.notices if notice.code == code)
    return found


def test_a_sound_mixed_experiment_is_warned_only_of_dms_bias():
    units = simulate(1, clusters=3000, kappa=1)
    analysis = units.analyse()
    assert codes(analysis) == {"dm_biased"}
    seen = [units.shares[units.arm == m, 1].mean() for m in range(2)]
    bias = effects(analysis, "dm")[0].predicted_bias
    assert bias == pytest.approx(seen[1] - seen[0] - 1, abs=0.06)
    assert f"{bias:+.3g} for 'a'" in notice(analysis, "dm_biased").message


@pytest.mark.parametrize("slopes", [Slopes(), Slopes(None, "shared")])
def test_lm_far_beyond_the_shares_seen(slopes):
    analysis = simulate(2, clusters=200, kappa=1000, sizes=(40, 60)).analyse(slopes=slopes)
    assert notice(analysis, "lm_extrapolates").estimator == "lm"
    assert "lm_extrapolates" not in codes(simulate(2, clusters=200, kappa=1).analyse(slopes=slopes))


def test_lm_falls_back_when_every_cluster_has_the_same_shares():
    y = np.random.default_rng(3).normal(size=200)
    analysis = listed(np.arange(200) // 4, np.arange(200) % 2, y).analyse()
    assert notice(analysis, "lm_fallback").arm == "a"
    assert "cannot say" in notice(analysis, "dm_biased").message
    assert effects(analysis, "lm")[0].interval == effects(analysis, "dm")[0].interval


def test_few_clusters_and_few_large_ones():
    assert "few_clusters" in codes(simulate(4, clusters=12, kappa=0).analyse())
    units = simulate(4, clusters=600, kappa=0, sizes=(5, 5))
    assert not units.analyse().notices
    units.cluster[units.cluster < 150] %= 3
    assert codes(units.analyse()) == {"few_effective_clusters"}


def test_outcomes_missing_in_one_arm_but_not_at_random():
    units = simulate(5, clusters=400)
    lot = np.random.default_rng(5).random(len(units.y))
    table = units.table(
        even=np.where(lot < 0.2, np.nan, units.y),
        odd=np.where(lot < 0.1 + 0.2 * (units.arm == 2), np.nan, units.y),
    )
    found = notice(run(table), "missing_outcomes")
    assert (found.metric, found.arm) == ("odd", "b")


def test_curved_spillover():
    units = simulate(6, clusters=1500)
    units.y += 4 * units.shares[:, 1] ** 2
    assert "nonlinear" in codes(units.analyse())
    assert {"nonlinear", "shrunk_slopes"} <= codes(units.analyse(slopes=Slopes(None, "shrunk")))


def test_a_control_mean_near_zero_and_many_segments():
    units = simulate(7, clusters=200)
    units.y -= units.y[units.arm == 0].mean() - 0.01
    analysis = run(units.table({"device": ["tv", "phone"] * 100}), segment="device")
    assert {"percent_unstable", "many_segments"} <= codes(analysis)


def test_served_arms_that_differ():
    assert not list(mismatch_notices(0))
    assert "1,200" in next(mismatch_notices(1200)).message


def test_a_percent_change_has_no_interval_where_its_own_base_is_loose():
    units = simulate(8, clusters=60, kappa=1e6, sizes=(50, 50), spillover=0, tau=0.7)
    units.y -= 9
    analysis = units.analyse()
    (dm, *_), (lm, *_) = effects(analysis, "dm"), effects(analysis, "lm")
    assert dm.percent.base == pytest.approx(units.y[units.arm == 0].mean())
    assert dm.percent.interval is not None
    assert lm.percent.estimate == pytest.approx(100 * lm.estimate / abs(lm.percent.base))
    assert lm.percent.interval is None
    assert "too uncertain" in lm.percent.unavailable
