"""`mixwell.sample_data`."""

import numpy as np
import pyarrow as pa
from pydantic import Field

from mixwell.api.public.calls import parse, python_errors
from mixwell.api.schema import Fraction, Request, Seed
from mixwell.method.tuning.mixing import Ideal

_ARMS = ("control", "low", "high")
_STALLS = np.array([1.0, 0.85, 0.8])  # a video's mean, by its own arm, where no video has "high"
_SPILLOVER = 0.4  # added to every video's mean where all have "high"


class _SampleOptions(Request):
    clusters: int = Field(ge=1, le=10_000_000)
    rho_t: Fraction
    seed: Seed


def sample_data(clusters: int = 2000, *, rho_t: float = 0.5, seed: int = 0) -> pa.Table:
    """Simulated viewing sessions, whose videos share one connection.

    The arm "high" takes bandwidth from a session's other videos. Beside them it stalls less than control,
    but rolled out it stalls more: the true rollout effects on `stalls` are +0.2 for "high" and −0.15 for
    "low". No arm changes `minutes`.

    Args:
        clusters: How many sessions, up to ten million. They have about 8 videos each.
        rho_t: How alike the arms of a session's videos are: 0 randomizes videos, and 1 whole sessions.
        seed: Each seed gives other sessions, with other ids.

    Returns:
        An Arrow table with a row for each video, and the columns `session_id`, `device`, `past_stalls`
        (the session's, from before the experiment), `arm`, `stalls` and `minutes`.

    Example:
        >>> import mixwell
        >>> videos = mixwell.sample_data(clusters=100).to_pandas()
        >>> videos["session_id"].nunique()
        100
    """
    with python_errors():
        asked = parse(_SampleOptions, {"clusters": clusters, "rho_t": rho_t, "seed": seed})
    rng, count = np.random.default_rng(asked.seed), asked.clusters
    sizes = np.ceil(rng.lognormal(1.7, 0.8, count)).astype(np.int64)
    session = np.repeat(np.arange(count), sizes)
    mixes = Ideal.dirichlet(np.ones(len(_ARMS)), asked.rho_t).draw(rng.random(count), rng)
    arm = (rng.random((len(session), 1)) >= mixes.cumsum(axis=1)[session, :-1]).sum(axis=1)
    high_share = np.bincount(session, arm == _ARMS.index("high")) / sizes
    on_tv = rng.random(count) < 0.4
    strain = rng.gamma(6, 1 / 6, count) * np.where(on_tv, 0.7, 1.2)  # of the connection; 1 on average
    return pa.table(
        {
            "session_id": pa.array([f"s{asked.seed}-{number}" for number in range(count)]).take(session),
            "device": pa.array(["phone", "tv"]).take(on_tv.astype(np.int8)[session]),
            "past_stalls": np.round(strain * rng.gamma(20, 1 / 20, count), 2)[session],
            "arm": pa.array(_ARMS).take(arm),
            "stalls": rng.poisson(strain[session] * (_STALLS[arm] + _SPILLOVER * high_share[session])),
            "minutes": np.round(rng.gamma(2, 3, len(session)), 1),
        }
    )
