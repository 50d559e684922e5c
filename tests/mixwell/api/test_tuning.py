import json

import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from app.analysis.tunings.schemas import TuningRequest
from mixwell.api.schema import validate
from mixwell.api.tuning import tune_model
from mixwell.errors import MixwellError
from mixwell.method.runner import Inline

SCALES = st.sampled_from([0, 1e-30, 0.01, 1, 1e29])
SIZES = st.sampled_from(
    [
        {"size": 1},
        {"size": 7},
        {"size": 10**7},
        {"sizes": [1, 2, 900]},
        {"size_mean": 9.25, "size_variance": 282},
    ]
)


@st.composite
def requests(draw):
    arms = [f"arm {index}" for index in range(draw(st.integers(2, 4)))]
    delta = draw(SCALES) * np.random.default_rng(0).uniform(-1, 1, (len(arms), len(arms) - 1))
    model = {"arms": arms, "beta": [draw(SCALES)] * len(arms), "delta": delta.tolist()}
    return {
        "model": model | {"sigma2": draw(SCALES) ** 2, "tau2": draw(SCALES) ** 2},
        "plan": draw(SIZES) | {"clusters": draw(st.sampled_from([2, 3, 12, 200, 10**13]))},
        "rho_t": draw(st.lists(st.sampled_from([0, 1e-9, 0.5, 0.999, 1]), min_size=1, max_size=2)),
        "groups": draw(st.sampled_from([None, {"last": arms[-1:]}])),
        "weights": [draw(st.sampled_from([1, 1, 1000])), *[1] * (len(arms) - 1)],
        "slopes": {"sharing": draw(st.sampled_from(["per_arm", "shared", "shrunk"]))},
        "objective": draw(st.sampled_from(["mean", "worst", "pairs"])),
        "method": draw(st.sampled_from(["auto", "replay", "closed_form"])),
        "library": draw(st.sampled_from(["finite", "ideal"])),
        "min_valid_rate": draw(st.sampled_from([0, 0.99])),
        "search": draw(st.booleans()),
        "replications": draw(st.sampled_from([2, 10])),
    }


@settings(max_examples=25)
@given(requests())
def test_any_request_gives_finite_figures_or_a_clear_refusal(fields):
    request = validate(TuningRequest, fields)
    try:
        result = tune_model(request, request.model, Inline(), 3600)
    except MixwellError:
        assume(False)
    json.dumps(result.model_dump(), allow_nan=False)
    assert result.best.loss == min(point.loss for point in result.curve if point.eligible)
    for point in result.curve:
        assert point.reason or (point.eligible and 0 <= point.coverage <= 1 and point.rmse >= point.abs_bias)
