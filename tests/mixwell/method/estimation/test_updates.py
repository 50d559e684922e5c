from dataclasses import asdict, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.sums import merge
from mixwell.method.estimation.updates import part_sums, update
from tests.mixwell.method.estimation.test_metrics import EVERY_KIND, with_columns
from tests.mixwell.method.estimation.units import assert_alike, codes, figures, in_parts, run, simulate


def updated(table, edges, **options):
    """The analysis of the first part, and that analysis renewed from every part's sums."""
    parts = [replace(table, parts=(part,)) for part in in_parts(table, edges).parts]
    old, asked = run(parts[0], **options), EstimationOptions(**options)
    return old, update(old, merge(part_sums(part, asked) for part in parts), replace(table, parts=()), asked)


@pytest.mark.parametrize("rho_t", [0, 0.5, 1])
def test_merged_sums_give_what_a_full_analysis_does(rho_t):
    library = build_library(DesignSpec((2, 1, 1), (rho_t,)))
    units = simulate(1, clusters=8000, library=library)
    columns = with_columns(units)
    units.y[::9] = np.nan
    units.y[(units.cluster > 4000) & (units.cluster % 8 == 0) & (units.arm == 1)] = np.nan
    table = units.defined(*EVERY_KIND, segments={"plan": ["free"] * 4000 + ["paid"] * 4000}, **columns)
    options = {"library": library, "segment": "plan", "planned_clusters": 1000}
    (old, new), full = updated(table, [3000, 3000, 7990], **options), run(table, **options)

    for name in ("clusters", "units", "checks", "cluster_sizes"):
        assert_alike(asdict(new)[name], asdict(full)[name])
    assert "missing_outcomes" in codes(new) - codes(old)
    assert new.metrics["p80"] == old.metrics["p80"]
    assert_alike(asdict(new.metrics["total"]), asdict(full.metrics["total"]))
    for name in ("y", "ratio", "adjusted", "both"):
        found, wanted = new.metrics[name], full.metrics[name]
        assert_alike([asdict(arm) for arm in found.arms], [asdict(arm) for arm in wanted.arms])
        if rho_t < 1:
            assert_allclose(figures(found.effects[2:]), figures(old.metrics[name].effects[2:]))
        close = 0.02 if wanted.effects[0].variance_reduction else 1e-3
        for ours, theirs in zip([found, *found.segments], [wanted, *wanted.segments], strict=True):
            rows = 4 if rho_t == 1 else 2
            assert_allclose(figures(ours.effects[:rows])[:, 0], figures(theirs.effects[:rows])[:, 0])
            for a, b in zip(ours.effects[:rows], theirs.effects[:rows], strict=True):
                assert (a.clusters, a.uneven_missing) == (b.clusters, b.uneven_missing)
                errors = ([r.se, r.guarded_se, r.percent.se, np.ptp(r.always_valid.interval)] for r in (a, b))
                assert_allclose(*errors, rtol=close)
                assert a.df == pytest.approx(b.df, rel=0.03)
                assert a.variance_reduction == pytest.approx(b.variance_reduction, abs=0.03)


def test_an_outcome_that_only_the_arm_sets_has_no_error_and_an_offset_costs_nothing():
    units = simulate(2, clusters=600, kappa=0)
    table = units.table(flat=0.1 * units.arm, far=units.y + 1e9)
    metrics = updated(table, [300])[1].metrics
    assert [row.se for row in metrics["flat"].effects] == [None] * 4
    assert_allclose(figures(metrics["far"].effects), figures(metrics["y"].effects), rtol=1e-5)
