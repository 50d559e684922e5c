import json
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mixwell
from mixwell.api.public import calls
from tests.support.real import real

VIDEOS = mixwell.sample_data(300)
MARKUP = '<img src=x onerror="alert(1)">$a$\x1b'


@pytest.fixture(scope="module")
def result():
    return mixwell.analyze(VIDEOS, metrics=["stalls", "minutes"])


def test_a_real_experiment_goes_from_pandas_to_rs_figures_and_on_to_a_design():
    frame = pd.read_csv(real("rsby.csv"))
    table = mixwell.analyze(frame, cluster="village", metrics=["expenditure"]).to_pandas()
    (case,) = (case for case in json.loads(real("expected.json").read_text()) if case["file"] == "rsby.csv")
    wanted = pd.DataFrame(case["effects"])
    assert table[["arm", "estimator"]].to_dict() == wanted[["arm", "estimator"]].to_dict()
    np.testing.assert_allclose(table[["estimate", "se", "df"]], wanted[["estimate", "se_cr2", "df"]], 1e-8)
    tuning = mixwell.tune(frame, cluster="village", metric="expenditure", plan={"clusters": 5000})
    assert tuning.design.arms == ["control", "free_insurance"]
    assert tuning.design.rho_t == pytest.approx(tuning.to_dict()["safe"]["rho_t"], abs=1e-6)


def test_dm_is_the_difference_in_means_in_each_kind_of_table(result):
    means = VIDEOS.to_pandas().groupby("arm")[["stalls", "minutes"]].mean()
    rows = result.to_arrow().to_pylist()
    assert len(rows) == 2 * 2 * 2
    for row in (row for row in rows if row["estimator"] == "dm"):
        wanted = means[row["metric"]][row["arm"]] - means[row["metric"]]["control"]
        assert (row["estimate"], (row["low"] + row["high"]) / 2) == pytest.approx((wanted, wanted))
    assert result.to_polars().to_dicts() == rows
    assert result.to_pandas()["se"].tolist() == [row["se"] for row in rows]


@pytest.mark.parametrize("kind", ["pandas", "polars", "duckdb", "path", "text"])
def test_every_kind_of_data_gives_the_same_figures(kind, result, tmp_path):
    VIDEOS.to_pandas().to_csv(path := tmp_path / "videos.csv", index=False)
    data = {
        "pandas": VIDEOS.to_pandas(),
        "polars": pl.from_arrow(VIDEOS),
        "duckdb": duckdb.from_arrow(VIDEOS),
        "path": path,
        "text": str(path),
    }[kind]
    found = mixwell.analyze(data, metrics=pd.Index(["stalls", "minutes"]))
    pd.testing.assert_frame_equal(found.to_pandas(), result.to_pandas(), rtol=1e-10)


def test_the_sample_has_the_effects_that_it_documents():
    table = mixwell.analyze(mixwell.sample_data(30_000), metrics="stalls").to_pandas()
    rows = table.set_index(["estimator", "arm"])
    for arm, truth in (("high", 0.2), ("low", -0.15)):
        assert abs(rows.estimate["lm", arm] - truth) < 4 * rows.se["lm", arm] < 0.08
    assert rows.high["dm", "high"] < 0.1


def test_reading_options_take_python_values(tmp_path):
    rows = [f"{n // 2};{n // 2 % 2};{'-999' if n == 0 else f'1,{200 + n}'}" for n in range(16)]
    (path := tmp_path / "rows.csv").write_text("\n".join(["cluster;arm;y", *rows]))
    found = mixwell.analyze(path, control=1, decimal="comma", missing=-999, metric="y").to_dict()
    assert found["arms"] == ["1", "0"]
    assert found["metrics"]["y"]["arms"][0]["mean"] == pytest.approx(1.2085)
    assert found["metrics"]["y"]["arms"][1]["missing"] == 1


def test_a_segment_adds_labelled_rows():
    result = mixwell.analyze(VIDEOS, metrics="stalls", segment="device")
    table, frame = result.to_pandas().query("arm == 'low' and estimator == 'dm'"), VIDEOS.to_pandas()
    assert table["segment"].tolist() == ["(all)", "phone", "tv"]
    means = frame[frame.device == "tv"].groupby("arm")["stalls"].mean()
    assert table["estimate"].iloc[2] == pytest.approx(means["low"] - means["control"])
    assert "low, tv" in result.plot().data[0].y


def test_a_design_checks_the_sample_ratio_and_a_pilot_adds_corrected_dm():
    design = mixwell.design(["control", "low", "high"], rho_t=0.5, weights=[8, 1, 1])
    result = mixwell.analyze(VIDEOS, metrics="stalls", design=design, pilot=mixwell.sample_data(300, seed=1))
    assert result.to_dict()["checks"]["sample_ratio"]["passed"] is False
    assert "FAILED" in repr(result)
    assert set(result.to_pandas()["estimator"]) == {"dm", "lm", "dm_corrected"}


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"clutser": "session_id"}, "no argument 'clutser'. Did you mean 'cluster'?"),
        ({"metrcs": ["stalls"]}, "Did you mean 'metrics'?"),
        ({"zzz": 1}, "help(mixwell.analyze)"),
        ({"metrics": ["stalls"], "metric": "minutes"}, "Give one of them"),
        ({"level": 0.95}, "level: "),
        ({"control": "usual"}, "No arm is named 'usual'"),
        ({"pilot": VIDEOS}, "set different_clusters=True"),
        ({"design": {"rho_t": 1}}, "mixwell.design()"),
        ({"slopes": {"sharng": "shared"}}, "slopes.sharng is not a known field"),
    ],
)
def test_errors_speak_of_python_arguments(keywords, words):
    with pytest.raises(mixwell.Invalid) as caught:
        mixwell.analyze(VIDEOS, **keywords)
    assert words in str(caught.value)


def test_views_show_figures_and_notices_and_keep_names_as_text():
    frame = VIDEOS.to_pandas().rename(columns={"stalls": MARKUP}).replace({"low": MARKUP})
    result = mixwell.analyze(frame, metrics=[MARKUP])
    row, page, trace = result.to_arrow().to_pylist()[0], result._repr_html_(), result.plot().data[0]
    for view in (repr(result), page):
        assert f"{row['low']:.3f} to {row['high']:.3f}" in view
        assert result.notices[0].message[:15] in view
        assert "\x1b" not in view
    assert "<img" not in page + result.plot().to_json().replace("\\u003c", "<")
    assert "&lt;img src=x" in page
    assert (trace.x[0], trace.x[0] + trace.error_x.array[0]) == pytest.approx((row["estimate"], row["high"]))


def test_a_figure_that_cannot_be_had_is_null_with_its_reason():
    result = mixwell.analyze(pa.table({"cluster": [1, 1, 2, 2], "arm": [0, 0, 1, 1], "y": [1, 2, 5, 9]}))
    table = result.to_arrow()
    assert (table["se"].type, table["se"].null_count) == (pa.float64(), 2)
    assert "single cluster" in table["unavailable"][0].as_py()
    assert result.plot().data[0].x == pytest.approx((5.5,))


def test_a_missing_frame_library_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(ImportError, match="needs polars"):
        result.to_polars()


@pytest.mark.parametrize("progress", [True, False])
def test_a_notebook_gets_a_bar_that_is_cleared(progress, monkeypatch):
    shown = []
    monkeypatch.setattr(calls, "QUIET_SECONDS", 0)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr(
        "IPython.core.display_functions.display", lambda bundle, **_: shown.append(bundle["text/html"])
    )
    mixwell.analyze(VIDEOS, metrics="stalls", progress=progress)
    assert (any("<progress" in bar for bar in shown), shown[-1:]) == (progress, [""] * progress)


STALLS = mixwell.Metric("stalls", of="stalls", direction="lower")


def verdicts(data, **keywords):
    table = mixwell.analyze(data, metrics=STALLS, **keywords).to_pandas()
    return dict(zip(zip(table["arm"], table["estimator"], strict=True), table["verdict"], strict=True))


def test_a_verdict_is_given_only_where_it_can_be_trusted():
    whole, mixed = mixwell.sample_data(4000, rho_t=1), mixwell.sample_data(4000)
    assert [verdicts(whole)[arm, "dm"] for arm in ("high", "low")] == ["worse", "better"]
    assert [verdicts(mixed)["high", name] for name in ("dm", "lm")] == ["may be biased", "worse"]
    assert set(verdicts(whole, shares={"control": 2, "low": 1, "high": 1}).values()) == {"no claim"}
    assert set(verdicts(whole, always_valid={"planned_clusters": 10**9}).values()) == {"unclear"}


def test_a_watched_analysis_shows_always_valid_intervals_and_direction():
    result = mixwell.analyze(VIDEOS, metrics=STALLS, always_valid=True)
    row = result.to_pandas().iloc[0]
    assert row["always_valid_low"] < row["low"] < row["high"] < row["always_valid_high"]
    assert f"{row['always_valid_high']:.3f}" in repr(result)
    assert "stalls (lower is better)" in repr(result)
    assert result.plot().data[0].error_x.array[0] == pytest.approx(row["always_valid_high"] - row["estimate"])
    assert result.plot(percent=True).data[0].x[0] == row["percent"]
