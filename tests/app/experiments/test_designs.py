import numpy as np
import pytest

from tests.support.api import ARMS, make_design, make_experiment, ok, refused


def test_moments_are_those_of_the_library_that_is_deployed(api):
    design = make_design(api, arms=ARMS, rho_t=0.6, weights=[2, 1, 1], library_size=256, seed=1)
    snapshot = ok(api.get(f"/v1/experiments/{make_experiment(api, design['id'])}/snapshot"))
    q, vectors = (np.diff(snapshot[name], prepend=0) / 2**32 for name in ("row_cuts", "arm_cuts"))
    w, second = q @ vectors, np.einsum("k,km,kl->ml", q, vectors, vectors)
    assert (design["library"]["weights"], design["library"]["vectors"]) == (q.tolist(), vectors.tolist())
    np.testing.assert_allclose(design["moments"]["shares"], w, rtol=1e-12)
    np.testing.assert_allclose(
        design["moments"]["rho_t"], (np.diag(second) - w**2) / (w * (1 - w)), rtol=1e-9
    )
    np.testing.assert_allclose(design["moments"]["exposure"], second / w[:, None], rtol=1e-12)
    np.testing.assert_allclose(w, [0.5, 0.25, 0.25], atol=1e-6)
    assert ok(api.get(f"/v1/designs/{design['id']}")) == design


@pytest.mark.parametrize("fields", [{"rho_t": 0.25}, {"kappa": 3}, {"alpha": 1}, {"rho_t": [0, 0.25, 0.5]}])
def test_each_way_to_state_the_correlation(api, fields):
    assert make_design(api, arms=ARMS, **fields)["pooled_rho_t"] == pytest.approx(0.25, abs=1e-4)


def test_a_grouped_design_never_mixes_its_groups(api):
    groups = {"high": ["h1", "h2"]}
    design = make_design(api, arms=["control", "l1", "h1", "h2"], groups=groups, rho_t=1, rho_within=0)
    assert sorted(design["library"]["vectors"]) == [[0, 0, 0.5, 0.5], [0.5, 0.5, 0, 0]]


def test_a_custom_library(api):
    library = {"vectors": [[0.75, 0.25], [0.25, 0.75]], "weights": [3, 1]}
    assert make_design(api, arms=["0", 1], library=library)["moments"]["shares"] == [0.625, 0.375]


def test_a_large_library_is_built_on_a_worker(sqlite_api):
    design = make_design(sqlite_api, arms=[f"arm-{n}" for n in range(31)], kappa=0.6, library_size=2048)
    np.testing.assert_allclose(design["moments"]["shares"], 1 / 31, atol=1e-6)


@pytest.mark.parametrize("weights", [[1 / 7] * 7, [0.1] * 10])
def test_weights_that_do_not_sum_to_one_in_floating_point(api, weights):
    design = make_design(api, arms=list(range(len(weights))), weights=weights, rho_t=0)
    snapshot = ok(api.get(f"/v1/experiments/{make_experiment(api, design['id'])}/snapshot"))
    assert snapshot["row_cuts"][-1] == snapshot["arm_cuts"][0][-1] == 2**32


@pytest.mark.parametrize(
    ("fields", "word"),
    [
        ({}, "rho_t"),
        ({"rho_t": 0.5, "kappa": 1}, "rho_t and kappa"),
        ({"rho_t": 1.1}, "rho_t"),
        ({"rho_t": []}, "rho_t"),
        ({"rho": 0.5}, "rho is not a known field"),
        ({"rho_t": 0.5, "weights": [1, 1]}, "weights"),
        ({"rho_t": 0.5, "weights": [1, 0, 1]}, "weights[1]"),
        ({"rho_t": 0.5, "arms": ["a", "a"]}, "twice"),
        ({"rho_t": 0.5, "arms": ["a"]}, "arms"),
        ({"rho_t": 0.5, "arms": list(range(129))}, "128"),
        ({"rho_t": 0.5, "groups": {"g": ["nope"]}, "rho_within": 0}, "nope"),
        ({"library": {"vectors": [[0.5, 0.5]]}}, "library.vectors[0]"),
        ({"library": {"vectors": [[0.5, 0.5, 0]]}}, "arm"),
    ],
)
def test_bad_designs_are_refused(sqlite_api, fields, word):
    refused(sqlite_api.post("/v1/designs", json={"arms": ARMS, **fields}), 422, word)


def test_a_library_past_the_limit_is_refused(sqlite_api):
    body = {"arms": ARMS, "rho_t": 0.5, "library_size": 700_000}
    refused(sqlite_api.post("/v1/designs", json=body), 413, "2,000,000")
