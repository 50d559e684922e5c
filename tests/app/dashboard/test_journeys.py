"""Whole journeys in Chromium, on simulated sessions."""

import re

import pytest
from playwright.sync_api import expect

from tests.app.dashboard import simulated
from tests.app.dashboard.browsing import Tab
from tests.support.api import assign, ok, unique, wait_for

ARMS = simulated.players("Standard", "predictive", "eager")


def test_from_a_messy_file_to_a_running_experiment(tab, sqlite_api):
    page, key = tab.page, unique("player")
    page.goto("/")
    tab.audit("sign in")
    tab.sign_in()
    tab.audit("overview")

    messy = {"name": "pilot.txt", "mimeType": "text/plain", "buffer": simulated.messy_file(ARMS, 600)}
    page.locator("[type=file]").set_input_files(messy)
    tab.press("Read the file")
    expect(tab.field("Cluster column")).to_have_attribute("aria-invalid", "true")
    tab.field("Cluster column").select_option("Sitzung")
    tab.field("Arm column").select_option("Spieler")
    tab.press("Read it again")
    expect(tab.field("Control arm")).to_have_accessible_description(
        re.compile("No one arm is plainly control")
    )
    tab.audit("columns")
    tab.field("Control arm").select_option("Standard")
    tab.press("Save the dataset")

    tab.field("Clusters in the main run").fill("lots")
    tab.refuse("Find the best design")
    expect(tab.field("Clusters in the main run")).to_have_value("lots")
    expect(tab.field("Clusters in the main run")).to_be_focused()
    tab.audit("dataset")
    tab.field("Clusters in the main run").fill("2,000")
    tab.press("Find the best design")
    tab.sees("The design for stalls")
    tab.audit("tuning")
    tuned = ok(sqlite_api.get("/v1/jobs/" + page.url.rpartition("/")[2]))["result"]
    assert tuned["plan"]["clusters"] == 2000
    expect(page.locator(".advice")).to_have_text(tuned["advice"]["text"])
    lines = page.locator(".plot.large").evaluate("plot => plot.data.map(({name, y}) => [name, y])")
    assert dict(lines)["Linear model (LM)"] == [
        p["loss_with_pilot_error"] for p in tuned["curve"] if p["estimator"] == "lm"
    ]
    # The design per video is the ordinary test, and the worst: it must not be cropped.
    per_video = page.locator(".plot.large .trace", has=page.locator(".point")).first.locator(".point").first
    assert per_video.bounding_box()["y"] >= page.locator(".plot.large .nsewdrag").bounding_box()["y"]

    tab.follow("Deploy this design")
    tab.field("Key").fill(key)
    tab.field("Primary metric").fill("stalls")
    tab.field("Better is").select_option("lower")
    tab.field("Other metrics").fill("bitrate")
    tab.field("Clusters planned").fill("2000")
    tab.field("Guardrail 1").fill("bitrate")
    tab.field("Change at least").fill("-20")
    tab.audit("new experiment")
    tab.press("Create the draft")
    tab.press("Start")
    tab.sees("No results yet")
    assert ok(sqlite_api.get(f"/v1/experiments/{key}"))["design_id"] == tuned["safe"]["design_id"]
    tab.audit("experiment with no results")

    simulated.drive(sqlite_api, key, ARMS, 400)
    tab.sees("on stalls")  # with no reload of ours
    simulated.drive(sqlite_api, key, ARMS, 400, seed=1)
    expect(page.locator("#age")).to_contain_text("800 clusters analysed")
    tab.sees("The effects on stalls over time")
    seen = tab.first_screen()
    for answer in (
        "leads on stalls",
        r"Change in stalls [+−][\d.]+%",
        "How sure",
        "Clusters used 800",
        "Next:",
    ):
        assert re.search(answer, seen), seen
    assert "Planned size due" in seen
    expect(page.locator("#scorecard tbody th")).to_contain_text(["stalls", "bitrate"])
    expect(page.locator("#scorecard td.label")).to_have_text(["eager", "predictive"] * 2)
    tab.follow("device")
    tab.sees("Effects by device")
    tab.audit("experiment")

    tab.follow("Estimators and checks")
    tab.follow("Percent")
    effects = ok(sqlite_api.get(f"/v1/experiments/{key}/results"))["analysis"]["metrics"]["stalls"]["effects"]
    shown = page.locator("#effects td.estimate").first.inner_text().replace("−", "-").removesuffix("%")
    assert float(shown) == pytest.approx(effects[0]["percent"]["estimate"], abs=0.5)
    tab.audit("experiment estimators")
    tab.follow("Setup")
    expect(tab.field("Change at least")).to_have_value("-20")
    tab.audit("experiment setup")


def test_from_a_ratio_metric_to_a_shipped_arm_with_no_json(tab, sqlite_api):
    page, key, metric = tab.page, unique("race"), unique("stalls_per_mbit")
    arms = simulated.players("control", "predictive", "eager") | {"predictive": simulated.FAR_BETTER}
    arms["paced"] = arms["control"]
    tab.sign_in("/saved-metrics")
    tab.follow("New metric")
    tab.field("Name").fill(metric)
    tab.field("Kind").select_option("ratio")
    tab.field("Better is").select_option("lower")
    tab.field("Value").fill("stalls")
    tab.field("Divided by").fill("bitrate")
    tab.audit("new metric")
    tab.press("Save the metric")
    expect(page.get_by_role("row", name=metric)).to_contain_text("stalls, over bitrate")
    tab.audit("metrics")

    page.goto("/new/study")
    tab.field("Key").fill(key)
    tab.field("Arms").fill("\n".join(arms))
    tab.field("Primary metric").fill(metric)
    tab.field("Least gain worth finding").fill("15")
    tab.field("Guardrail 1").fill("bitrate")
    tab.field("Change at least").fill("-20")
    tab.field("Attribute 1").fill("device")
    tab.field("Values").fill("tv")
    page.get_by_text("More options").click()
    tab.field("Call a cluster").fill("session")
    tab.field("Call a unit").fill("video")
    tab.audit("new study")
    tab.press("Start the study")
    tab.sees("Next: wait")
    assert ok(sqlite_api.get(f"/v1/studies/{key}"))["audience"] == {"device": {"$in": ["tv"]}}

    def play(seed):
        study = ok(sqlite_api.get(f"/v1/studies/{key}"))
        simulated.drive(sqlite_api, key, arms, 2 * study["rounds"][-1]["planned_clusters"] + 2, seed)
        wait_for(sqlite_api, {"id": ok(sqlite_api.post(f"/v1/studies/{key}/advance"), 202)["job_id"]})
        return ok(sqlite_api.get(f"/v1/studies/{key}"))

    seeds = iter(range(100))
    while not (study := play(next(seeds)))["progress"]:
        pass
    tab.sees("Traffic by arm")  # with no reload of ours
    tab.audit("adaptive study running")
    while study["stage"] == "running":
        study = play(next(seeds))
    tab.sees("Next: ship")
    seen = tab.first_screen()
    for answer in (
        "Ship predictive",
        rf"{metric} −[\d.]+%",
        "How sure Proven",
        "Sessions used .* plain test",
    ):
        assert re.search(answer, seen), seen
    assert "Next: ship" in seen
    tab.audit("adaptive study decided")
    tab.confirm()
    tab.press("Ship it")
    served = [assign(sqlite_api, key, "s", ["v"], attributes={"device": d}) for d in simulated.DEVICES]
    assert [reply["assignments"][0]["arm"] for reply in served] == ["control", "predictive"]
    tab.follow("Report")
    tab.audit("adaptive report")


def test_from_a_plan_and_suggestions_to_a_study(tab, sqlite_api):
    page, key = tab.page, unique("suggested")
    tab.sign_in("/plan")
    typed = {"Number of arms": 5, "Least gain worth finding": 10, "Clusters a day": 500, "Control's mean": 1}
    typed |= {"Standard deviation": 1, "Variance between clusters (%)": 10, "Mean units per cluster": 9}
    for label, value in typed.items():
        tab.field(label).fill(str(value))
    tab.press("Work it out")
    expect(page.locator("[data-sheet=plan] tbody tr")).to_contain_text(["Adaptive", "Staged", "Plain"])
    tab.audit("plan")
    tab.follow("Start this study")
    expect(tab.field("Least gain worth finding")).to_have_value("10")

    page.goto("/new/suggestion")
    for label, value in {"Parameter 1": "buffer_s", "Lowest": "2", "Highest": "60"}.items():
        tab.field(label).fill(value)
    tab.field("Arms to suggest").fill("3")
    tab.audit("new suggestion")
    tab.press("Suggest")
    tab.sees("Configurations to try")
    tab.audit("suggestions")
    tab.follow("Start a study from these")
    for label, value in {"Key": key, "Primary metric": "stalls", "Least gain worth finding": "5"}.items():
        tab.field(label).fill(value)
    tab.field("Better is").select_option("lower")
    tab.press("Save as a draft")
    tab.audit("adaptive draft")
    configs = ok(sqlite_api.get(f"/v1/studies/{key}"))["configs"]
    assert [2 <= config["buffer_s"] <= 60 for config in configs.values()] == [True] * 3


def test_a_study_from_its_creation_to_a_saved_report(tab, sqlite_api, browser, tmp_path):
    page, key = tab.page, unique("study")
    tab.sign_in("/new/study?mode=staged")
    tab.field("Key").fill(key)
    tab.field("Arms").fill("\n".join(ARMS))
    tab.audit("new staged study")
    tab.press("Create the study")
    tab.press("Start the pilot")
    tab.sees("Next: wait")
    simulated.drive(sqlite_api, key, ARMS, 1200)
    tab.sees("Next: state the rule")
    tab.field("Primary metric").fill("stalls")
    tab.field("Better is").select_option("lower")
    tab.field("Clusters in the main run").fill("2000")
    tab.field("Guardrail 1").fill("bitrate")
    tab.field("Change at least").fill("-20")
    tab.audit("study at the rule")
    tab.press("Save the rule")
    tab.sees("Next: tune the design")
    tab.press("Tune")
    tab.sees("Next: start the main run")
    tab.field("Data").select_option("")
    tab.refuse("Start the main run")
    assert not ok(sqlite_api.get(f"/v1/studies/{key}"))["rule_fixed"]

    # A mixed main run from a file, so that its claim is screening whatever the tuning chose.
    main = simulated.upload(sqlite_api, ARMS, 2000, name=key, rho_t=(0.8,), seed=1)
    page.goto(f"/studies/{key}")
    tab.field("Data").select_option(main)
    tab.confirm()
    tab.press("Start the main run")
    tab.confirm()
    tab.press("Compute the decision")

    tab.sees("Next: validate")
    page.get_by_role("checkbox", name="predictive").check()
    tab.press("Work out its size")
    expect(page.get_by_role("status").last).to_contain_text("for 80% power")
    tab.audit("study at the validation")
    tab.field("Or your own size").fill("600")
    tab.confirm()
    tab.press("Start the validation")
    # Ids are fresh each run, so this one goes by an effect too large to miss.
    simulated.drive(sqlite_api, key, ARMS | {"predictive": simulated.FAR_BETTER}, 2500, seed=2)
    tab.sees("Next: decide")
    tab.confirm()
    tab.press("Compute the decision")
    tab.sees("Next: ship")
    tab.confirm()
    tab.press("Ship it")
    tab.sees("Ship predictive")
    assert ok(sqlite_api.get(f"/v1/experiments/{key}"))["shipped"] == "predictive"

    tab.follow("Report")
    tab.audit("report")
    with page.expect_download() as download:
        page.get_by_role("link", name="Save as one file").click()
    download.value.save_as(tmp_path / "report.html")
    with browser.new_context(offline=True) as context:
        saved = Tab(context.new_page(), tab.server)
        saved.page.goto((tmp_path / "report.html").as_uri())
        saved.sees("Ship predictive")
        expect(saved.page.locator(".plot[data-ready] .legendtext").first).to_contain_text(
            "Difference in means"
        )
        assert saved.page.locator("[href^='/'], [src], [name=csrf]").count() == 0
        assert saved.page.pdf().startswith(b"%PDF")
        assert saved.faults == []
