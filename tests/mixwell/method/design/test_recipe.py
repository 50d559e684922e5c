import json
from pathlib import Path

import numpy as np
import pytest

from mixwell.method.design.build import DesignSpec, build_library
from mixwell.method.design.library import SCALE, to_cuts
from mixwell.method.design.recipe import Recipe, pick

VECTORS = json.loads((Path(__file__).parents[3] / "data" / "assignment_vectors.json").read_text())
LIBRARY = build_library(DesignSpec((2, 1, 1), (0.4,), seed=1))
Z = 4.5  # a bound that a correct hash exceeds about once in 100,000 comparisons


def recipe(traffic=1.0, layer_salt="0" * 32, salt="1" * 32):
    cuts = LIBRARY.row_cuts.tolist(), LIBRARY.arm_cuts.tolist()
    return Recipe("running", layer_salt, [(0, round(traffic * SCALE))], salt, *cuts)


def assert_mean(samples, expected):
    assert np.all(np.abs(samples.mean(axis=0) - expected) < Z * samples.std(axis=0) / np.sqrt(len(samples)))


def test_the_published_vectors():
    snapshot = VECTORS["snapshot"]
    frozen = Recipe(**{name: snapshot[name] for name in Recipe.__dataclass_fields__})
    for case in VECTORS["cases"]:
        assert frozen.enrols(case["cluster_id"]) == case["enrolled"]
        if case["enrolled"]:
            row, (arm,) = frozen.assign(case["cluster_id"], [case["unit_id"]])
            assert (row, snapshot["arms"][arm]) == (case["row"], case["arm"])


def test_a_million_units_match_their_librarys_shares_and_correlation():
    units, full = [f"video-{n}" for n in range(10)], recipe()
    arms = np.array([full.assign(f"session-{n}", units)[1] for n in range(100_000)])
    counts = (arms[:, :, None] == np.arange(3)).sum(axis=1)
    w = np.array([0.5, 0.25, 0.25])
    assert_mean(counts / 10, w)
    assert_mean((counts * (counts - 1) / 90 - w**2) / (w * (1 - w)), LIBRARY.correlations)


def test_a_tenth_of_the_traffic_still_follows_the_library_with_unit_ids_equal_to_cluster_ids():
    tenth = recipe(0.1)
    enrolled = np.array([tenth.enrols(str(n)) for n in range(100_000)])
    draws = [tenth.assign(str(n), [str(n)]) for n in np.flatnonzero(enrolled)]
    vectors = LIBRARY.vectors[[row for row, _ in draws]]
    arms = np.eye(3)[[arm for _, (arm,) in draws]]
    assert_mean(enrolled, 0.1)
    assert_mean(vectors, LIBRARY.shares)
    assert_mean(arms, LIBRARY.shares)
    assert_mean(arms * vectors, np.diag(LIBRARY.second_moment))


def test_experiments_in_different_layers_are_independent():
    def outcomes(experiment):
        ids = map(str, range(1, 100_001))
        return np.eye(4)[[experiment.assign(n, ["u"])[1][0] if experiment.enrols(n) else 3 for n in ids]]

    first, second = outcomes(recipe(0.5, "a" * 32, "b" * 32)), outcomes(recipe(0.5, "c" * 32, "d" * 32))
    margin = np.append(LIBRARY.shares / 2, 0.5)
    assert_mean(first[:, :, None] * second[:, None, :], np.outer(margin, margin))


@pytest.mark.parametrize(("drawn", "arm"), [(0, 1), (SCALE // 2 - 1, 1), (SCALE // 2, 2), (SCALE - 1, 2)])
def test_an_arm_of_probability_zero_is_never_picked(drawn, arm):
    assert pick(to_cuts(np.array([0, 0.5, 0.5, 0])).tolist(), drawn) == arm
