"""Every form works with no script, and says what is wrong beside the field."""

import html

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.dashboard.forms import Form
from mixwell.errors import Invalid
from tests.app.dashboard import simulated
from tests.app.dashboard.visitor import Visitor, alerts, refused_beside
from tests.support.api import make_design, make_experiment, make_key, ok, unique

ARMS = simulated.players("control", "predictive", "eager")
DESIGN = {"arms": "a\r\nb\r\nc", "rho_t": "50"}
STUDY = {"key": "never-made", "arms": "a\nb", "traffic.pilot": "20", "traffic.main": "50"}
RULE = {"metric": "stalls", "direction": "lower", "clusters": "100"}


def check(visitor, address, action, fields, field, words):
    page = html.unescape(refused_beside(visitor.submit(address, action, fields), field, words))
    for name, typed in fields.items():
        assert f'value="{typed}"' in page or f">\n{typed}</textarea>" in page, name


@pytest.mark.parametrize(
    ("field", "typed", "words"),
    [
        ("arms", "alone", "two or more"),
        ("arms", "a\nb\na", "twice"),
        ("arms", "a\n" + "b" * 300, "256 bytes"),
        ("arms", "a\nb\0", "NUL"),
        ("rho_t", "", "from 0 to 100"),
        ("rho_t", "150", "from 0 to 100"),
        ("rho_t", "nan", "not a number"),
        ("rho_t", '"><script>', "not a number"),
        ("weights", "1, 2", "2 entries for 3 arms"),
        ("weights", "1 0 1", "greater than 0"),
        ("groups", "b, c", "NAME: ARM"),
        ("groups", "g: b, z", "'z'"),
        ("rho_within", "0.5", "groups"),
    ],
)
def test_a_new_design(analyst, field, typed, words):
    check(analyst, "/new/design", "create", DESIGN | {field: typed}, field, words)


@pytest.mark.parametrize(
    ("field", "typed", "words"),
    [
        ("key", "two words", "letters, digits"),
        ("traffic.main", "101", "0 to 100"),
        ("traffic.validation", "40", "110%"),
        ("pilot_rho_t", "0, 200", "from 0 to 100"),
        ("configs", "{", "not valid JSON"),
        ("configs", '{"z": {}}', "'z'"),
        ("configs", "[]", "dictionary"),
        ("layer", "l" * 300, "256 bytes"),
    ],
)
def test_a_new_study(analyst, field, typed, words):
    check(analyst, "/new/study", "create", STUDY | {field: typed}, field, words)


def test_a_new_experiment(analyst, sqlite_api):
    layer = unique()
    taken = make_experiment(sqlite_api, layer=layer, traffic=0.8)
    fields = {"key": unique(), "design_id": make_design(sqlite_api)["id"], "traffic": "30 %", "layer": layer}
    address = f"/new/experiment?design_id={fields['design_id']}"
    check(analyst, address, "create", fields | {"key": taken}, "key", taken)
    check(analyst, address, "create", fields, "traffic", "0.2")
    assert analyst.done(address, "create", fields | {"traffic": "0.7"}) == f"/experiments/{fields['key']}"
    assert ok(sqlite_api.get(f"/v1/experiments/{fields['key']}"))["traffic"] == 0.007


def test_stopping_takes_a_confirmation_and_is_final(analyst, sqlite_api):
    key = make_experiment(sqlite_api)
    address = f"/experiments/{key}"
    check(analyst, address, "ramp", {"traffic": "half"}, "traffic", "not a number")
    refused_beside(analyst.submit(address, "stop", {"serve": "high"}), "confirm", "cannot be undone")
    analyst.done(address, "pause")
    analyst.done(address, "start")
    analyst.done(address, "stop", {"serve": "high", "confirm": "yes"})
    assert ok(sqlite_api.get(f"/v1{address}"))["shipped"] == "high"
    late = analyst.submit(address, "start")  # from a page that was loaded before the stop
    assert late.status_code == 409
    assert "which is final" in alerts(late.text)[0]


def test_a_rule(analyst, sqlite_api):
    address = analyst.done("/new/study", "create", STUDY | {"key": unique()})
    second = {"guardrails[2].metric": "bitrate", "guardrails[2].at_least": "-2"}
    for change, field, words in [
        ({"clusters": "1.5"}, "clusters", "whole number"),
        ({"clusters": "2"}, "clusters", "4"),
        ({"direction": ""}, "direction", "which way"),
        ({"level": "5"}, "level", "at least 50"),
        ({"minimum_effect": "-1"}, "minimum_effect", "0"),
        ({"guardrails[2].metric": "bitrate"}, "guardrails[2].at_least", "bound"),
        ({"guardrails[0].at_most": "1"}, "guardrails[0].metric", "Name the metric"),
        (second | {"guardrails[2].at_most": "-3"}, "guardrails[2].at_most", "above"),
        (second | {"guardrails[2].at_most": "1e99"}, "guardrails[2].at_most", "less than"),
        (second | {"guardrails[2].metric": "stalls"}, "guardrails[2].metric", "already"),
        ({"settle_seconds": "-1"}, "settle_seconds", "minutes"),
    ]:
        check(analyst, address, "rule", RULE | change, field, words)
    analyst.done(address, "rule", RULE | second | {"guardrails[2].percent": "yes", "level": "90"})
    rule = ok(sqlite_api.get(f"/v1{address}"))["rule"]
    assert rule["level"] == 0.1
    guardrail = {"metric": "bitrate", "at_least": -2, "at_most": None, "percent": True, "action": "alert"}
    assert rule["guardrails"] == [guardrail]
    assert 'value="-2"' in analyst.page(address)

    analyst.done(address, "stop", {"confirm": "yes"})
    assert "makes no claim" in analyst.page(f"{address}/report")


def test_a_file_and_what_is_done_with_it(analyst, sqlite_api):
    refused_beside(analyst.drop(b""), "file", "empty")
    assert alerts(analyst.page(analyst.drop(bytes(range(256))).headers["location"]))

    address = analyst.drop(simulated.messy_file(ARMS, 60), "März.csv").headers["location"]
    columns = {"cluster": "Sitzung", "arm": "Spieler"}
    check(analyst, address, "save", columns | {"encoding": "klingon"}, "encoding", "not a known encoding")
    check(analyst, address, "save", columns | {"skip_lines": "x"}, "skip_lines", "whole number")
    address = analyst.done(address, "save", columns)
    dataset = ok(sqlite_api.get(f"/v1{address}"))
    assert (dataset["name"], dataset["clusters"], dataset["metrics"]) == (
        "März.csv",
        60,
        ["stalls", "bitrate"],
    )

    for action, fields, field, words in [
        ("tune", {"plan.clusters": "1"}, "plan.clusters", "2"),
        ("tune", {"plan.size_mean": "2.5"}, "plan.size_variance", "variance"),
        ("tune", {"weights": "1, 1"}, "weights", "3 arms"),
        ("tune", {"slopes.groups": "g: z"}, "slopes.groups", "'z'"),
        ("analyse", {"shares": "1, 1"}, "shares", "2 entries"),
    ]:
        check(analyst, address, action, {"pilot.metric": "stalls", **fields}, field, words)
    name = unique("March by device")
    job = analyst.done(
        address, "analyse", {"metrics": "stalls", "segment": "Gerät", "level": "90", "name": name}
    )
    page = analyst.wait_for(job, "Scorecard")
    assert "90% interval" in page
    assert "Effects by Gerät" in page
    assert [row["name"] for row in analyst.table(f"/jobs?name={name.upper()}", "jobs")] == [name]

    refused_beside(analyst.submit(address, "delete"), "confirm")
    analyst.done(address, "delete", {"confirm": "yes"})
    analyst.page(address, 404)
    assert "Scorecard" in analyst.page(job)


def test_a_log_is_corrected_by_a_pilot(analyst, sqlite_api):
    pilot = simulated.upload(sqlite_api, ARMS, 100)
    key = make_experiment(sqlite_api, make_design(sqlite_api, arms=list(ARMS), rho_t=0.5)["id"])
    simulated.drive(sqlite_api, key, ARMS, 100)
    assert f'value="dataset_id={pilot}"' in analyst.wait_for(
        f"/experiments/{key}?view=diagnostics", "Rollout"
    )
    job = analyst.done(
        f"/experiments/{key}", "analyse", {"metrics": "stalls", "pilot": f"dataset_id={pilot}"}
    )
    assert "Corrected DM" in analyst.wait_for(f"{job}?view=diagnostics", "Rollout effects")


def test_a_study_that_is_stopped_early_shows_no_claim(analyst, sqlite_server, sqlite_api):
    address = analyst.done("/new/study", "create", STUDY | {"key": unique(), "arms": ", ".join(ARMS)})
    other_arms = simulated.upload(sqlite_api, simulated.players("control", "a", "b"), 20)
    refused_beside(
        analyst.submit(address, "pilot", {"dataset_id": other_arms}), "dataset_id", "needs the arms"
    )
    analyst.done(address, "pilot", {"dataset_id": simulated.upload(sqlite_api, ARMS, 200)})
    check(analyst, address, "tune", {"metric": "stalls", "plan.clusters": "1"}, "plan.clusters", "2")
    analyst.done(address, "tune", {"metric": "stalls", "plan.clusters": "5000", "estimators": "dm"})
    analyst.wait_for(address, "Next: state the rule")
    analyst.done(address, "rule", RULE | {"clusters": "5000"})
    analyst.done(address, "main", {"confirm": "yes"})
    assert "0 of 5,000 clusters" in analyst.page(address)
    assert "was fixed" in alerts(analyst.submit(address, "rule", RULE).text)[0]
    analyst.done(address, "stop", {"confirm": "yes"})
    with Visitor(sqlite_server, make_key(sqlite_api, "read")["key"]) as reader:
        for page in (address, f"{address}/report", f"{address}/report?save=file"):
            assert 'class="headline">No claim' in reader.page(page)
        assert "no claim" in reader.table(address, "history")[-1]["detail"]


@given(st.text() | st.floats().map(str) | st.text("-+019,. e%_:", max_size=9))
def test_any_text_is_read_or_refused_for_its_own_field(text):
    form = Form([("x", text)])
    for read in (
        form.number,
        form.numbers,
        form.integer,
        form.integers,
        form.fraction,
        form.groups,
        form.key,
    ):
        try:
            read("x")
        except Invalid as error:
            assert error.field == "x"  # noqa: PT017


@pytest.mark.parametrize("text", ["1,5", "1.000", "20,00", "1e3"])
def test_a_whole_number_with_two_readings_is_refused(text):
    with pytest.raises(Invalid):
        Form([("x", text)]).integer("x")
