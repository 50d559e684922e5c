"""Pages in Chromium: awkward names, many arms, the keyboard, refreshing and the reference."""

from playwright.sync_api import expect

from tests.app.dashboard import simulated
from tests.support.api import make_design, make_experiment, ok, unique

AWKWARD = ("<script>alert(1)</script>", "<b>%{x}</b> &amp; $a$", "=1+1 <a href='//x'>東京</a>" + "w" * 60)


def test_names_stay_text_in_pages_and_plots(tab, sqlite_api):
    page, arms = tab.page, simulated.players(*AWKWARD)
    design = make_design(sqlite_api, arms=AWKWARD, rho_t=[0, 1])["id"]
    key = make_experiment(sqlite_api, design, configs={AWKWARD[1]: {"x": AWKWARD[0]}})
    simulated.drive(sqlite_api, key, arms, 150)
    tab.sign_in(f"/experiments/{key}")
    expect(page.locator("#scorecard tbody").first.locator("td.label")).to_have_text(AWKWARD[1:])
    expect(page.locator(".legendtext").first).to_have_text(AWKWARD[0])
    expect(page.locator(".legendtext").nth(1)).to_have_text(AWKWARD[1])
    page.locator(".plot .point").first.hover(force=True)
    expect(page.locator(".hoverlayer")).to_contain_text("<b>%{x}</b>")
    assert page.locator("main script, main a[href='//x'], .plot a").count() == 0
    tab.audit("awkward names")

    tab.follow("See its design")
    tab.field("Try other mixing").fill("1")
    expect(page.locator(".legend li")).to_contain_text(AWKWARD)
    assert page.locator(".units .unit").first.get_attribute("title") in AWKWARD


def test_31_arms(tab, sqlite_api):
    page, arms = tab.page, simulated.many_players()
    key = make_experiment(sqlite_api, make_design(sqlite_api, arms=list(arms), rho_t=0.6)["id"])
    simulated.drive(sqlite_api, key, arms, 500)
    tab.sign_in(f"/experiments/{key}")
    expect(page.locator("#scorecard td.label")).to_have_count(60)
    tab.audit("experiment of 31 arms")

    tab.follow("See its design")
    looks = page.locator(".legend .unit").evaluate_all(
        "units => units.map(getComputedStyle).map(s => s.backgroundColor + s.borderRadius + s.boxShadow)"
    )
    assert len(set(looks)) == 31
    tab.audit("design of 31 arms")


def test_the_keyboard_alone_makes_a_design_and_runs_it(tab, sqlite_api):
    page, keys, key = tab.page, tab.page.keyboard, unique("keys")

    def enter(name=None):
        if name:
            tab.tab_to(name)
        with page.expect_navigation():
            keys.press("Enter")

    def arms_per_cluster():
        return {len(set(row.split())) for row in page.locator(".units tr").evaluate_all(tiles)}

    tiles = "rows => rows.map(row => [...row.querySelectorAll('.unit')].map(u => u.textContent).join(' '))"
    page.goto("/new/design")
    expect(tab.field("API key")).to_be_focused()
    keys.insert_text(tab.server.admin_key)
    enter()
    tab.tab_to("Arms")
    keys.type("control\nlow\nhigh")
    enter("Make the design")

    tab.tab_to("Try other mixing")
    keys.press("End")
    assert arms_per_cluster() == {1}
    keys.press("Home")
    assert arms_per_cluster() == {3}
    tab.audit("design")

    page.reload()
    enter("Deploy this design")
    tab.tab_to("Key")
    keys.insert_text(key)
    enter()
    enter("Start")
    tab.tab_to("Ramp")
    keys.press("Enter")
    tab.tab_to("Traffic")
    keys.insert_text("12.5")
    enter()
    tab.tab_to("Stop")
    keys.press("Enter")
    tab.tab_to("I understand")
    keys.press("Space")
    tab.audit("stopping")
    enter("Stop for good")
    experiment = ok(sqlite_api.get(f"/v1/experiments/{key}"))
    assert (experiment["status"], experiment["traffic"]) == ("stopped", 0.125)


def test_a_refresh_keeps_what_is_being_typed(tab, sqlite_api):
    page, key = tab.page, make_experiment(sqlite_api)
    tab.sign_in(f"/experiments/{key}")
    page.get_by_text("Ramp…").click()
    tab.field("Traffic (%)").fill("33")
    ok(sqlite_api.patch(f"/v1/experiments/{key}", json={"traffic": 0.5}))
    expect(page.locator(".top")).to_contain_text("50%")
    expect(page.get_by_role("status")).to_contain_text("has changed")
    expect(tab.field("Traffic (%)")).to_have_value("33")


def test_a_dropped_file_is_read_at_once(tab):
    tab.sign_in("/new/dataset")
    make = (
        "text => { const drag = new DataTransfer(); drag.items.add(new File([text], 'd.csv')); return drag; }"
    )
    drag = tab.page.evaluate_handle(
        make, simulated.clean_file(simulated.players("control", "a", "b"), 20).decode()
    )
    tab.page.locator(".drop").dispatch_event("drop", {"dataTransfer": drag})
    expect(tab.field("Cluster column")).to_have_value("session_id")
    tab.press("Discard the file")


def test_the_reference_calls_the_api_with_a_key(tab):
    page = tab.page
    tab.sign_in("/jobs")
    tab.audit("jobs")
    tab.follow("Admin")
    tab.press("Create the key")
    tab.audit("keys")
    tab.follow("Webhooks")
    tab.audit("webhooks")
    tab.follow("API")
    page.get_by_role("button", name="Authorize", exact=True).click()
    page.locator(".auth-container input").fill(tab.server.admin_key)
    page.get_by_role("button", name="Apply credentials").click()
    page.get_by_role("button", name="Close", exact=True).last.click()
    call = page.locator("#operations-Designs-create_design")
    call.locator(".opblock-summary-control").click()
    call.get_by_role("button", name="Try it out").click()
    with page.expect_response("**/v1/designs") as sent:
        call.get_by_role("button", name="Execute").click()
    assert sent.value.status == 201
