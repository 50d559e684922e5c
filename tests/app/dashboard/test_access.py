import html
import re
from datetime import timedelta

import pytest
from sqlalchemy import select, update

from app.base.db.columns import now
from app.base.keys.service import digest
from app.dashboard import forms, sessions
from app.dashboard.sessions import sessions as table
from tests.app.dashboard import simulated
from tests.app.dashboard.visitor import Visitor, refused_beside
from tests.support.api import make_experiment, make_key, ok, refused
from tests.support.servers import without_pool

PAGES = [
    "/",
    "/studies",
    "/experiments/x",
    "/designs/x",
    "/datasets?csv=datasets",
    "/jobs/x",
    "/studies/x/report",
    "/saved-metrics/one?name=x",
    "/plan",
    "/keys",
    "/webhooks",
]
FORMS = [
    "/new/study",
    "/new/design",
    "/new/experiment",
    "/new/dataset",
    "/new/metric",
    "/new/suggestion",
    "/uploads/x",
]
ACTED_ON = [
    "/studies/x",
    "/experiments/x",
    "/datasets/x",
    "/jobs/x",
    "/saved-metrics/one",
    "/new/query",
    "/keys",
    "/webhooks",
]


@pytest.fixture
def stranger(sqlite_server):
    with Visitor(sqlite_server) as visitor:
        yield visitor


def test_sessions_are_stored_hashed_and_expire(db):
    with db.write() as conn:
        token = sessions.begin(conn, "the key")
        assert sessions.key_digest(conn, token) == digest("the key")
        assert {token, "the key"}.isdisjoint(conn.execute(select(table)).one())
        conn.execute(update(table).values(expires_at=now() - timedelta(seconds=1)))
        assert sessions.key_digest(conn, token) is None
        sessions.begin(conn, "another")
        assert conn.scalars(select(table.c.key_digest)).all() == [digest("another")]


def test_every_page_and_form_asks_a_stranger_to_sign_in(stranger):
    answers = [*map(stranger.get, PAGES + FORMS), *map(stranger.post, FORMS + ACTED_ON)]
    assert {(r.status_code, r.headers["location"].partition("?")[0]) for r in answers} == {(303, "/sign-in")}


def test_signing_in_sets_a_new_guarded_cookie(stranger, sqlite_server):
    stranger.page("/sign-in")
    before = stranger.cookies["mixwell_session"]
    cookie = stranger.sign_in(f" {sqlite_server.admin_key}\n").headers["set-cookie"].lower()
    assert "httponly" in cookie
    assert "samesite=lax" in cookie
    assert "secure" not in cookie.partition(";")[2]
    assert stranger.cookies["mixwell_session"] not in (before, sqlite_server.admin_key)
    refused(stranger.get("/v1/experiments"), 401)  # a session is no API key


def test_the_cookie_is_secure_behind_https(stranger):
    assert (
        "; Secure" in stranger.get("/sign-in", headers={"X-Forwarded-Proto": "https"}).headers["set-cookie"]
    )


@pytest.mark.parametrize(
    ("wanted", "given"),
    [
        ("/jobs%3Fcursor%3D1.a", "/jobs?cursor=1.a"),
        ("//x.invalid", "/"),
        ("/%5Cx.invalid", "/"),
        ("/%09/x", "/"),
    ],
)
def test_signing_in_returns_only_to_a_page_of_this_server(stranger, sqlite_server, wanted, given):
    assert stranger.sign_in(sqlite_server.admin_key, f"/sign-in?next={wanted}").headers["location"] == given


def test_keys_that_cannot_sign_in(stranger, sqlite_api):
    assert "mw_mistyped" not in refused_beside(stranger.sign_in("mw_mistyped"), "key", "not known")
    refused_beside(stranger.sign_in(""), "key", "Paste")
    refused_beside(stranger.sign_in(make_key(sqlite_api, "assign")["key"]), "key", "assign", "for servers")
    assert stranger.get("/").status_code == 303


def test_revoking_the_key_ends_the_session(server, api):
    key = make_key(api, "analyst")
    with Visitor(server, key["key"]) as visitor:
        ok(api.delete(f"/v1/keys/{key['id']}"))
        assert visitor.get("/").headers["location"] == "/sign-in"


def test_signing_out_ends_the_session_on_the_server(analyst):
    token = analyst.cookies["mixwell_session"]
    assert analyst.done("/sign-out", "") == "/sign-in"
    assert analyst.get("/", headers={"Cookie": f"mixwell_session={token}"}).status_code == 303


def test_a_reader_sees_results_but_no_salt_and_can_change_nothing(sqlite_server, sqlite_api):
    key = make_experiment(sqlite_api)
    snapshot = ok(sqlite_api.get(f"/v1/experiments/{key}/snapshot"))
    with Visitor(sqlite_server, make_key(sqlite_api, "read")["key"]) as reader:
        page = reader.page(f"/experiments/{key}")
        assert snapshot["salt"] not in page
        assert snapshot["layer_salt"] not in page
        assert 'name="action"' not in page
        for address in FORMS:
            assert "role analyst" in reader.page(address, 403)
        for address in [*FORMS, *ACTED_ON, f"/experiments/{key}"]:
            assert reader.submit(address, "pause").status_code == 403
    assert ok(sqlite_api.get(f"/v1/experiments/{key}"))["status"] == "running"


def test_a_waiting_file_is_shown_only_to_the_key_that_sent_it(analyst, sqlite_server, sqlite_api):
    address = analyst.drop(simulated.clean_file(simulated.players("control", "a", "b"), 9)).headers[
        "location"
    ]
    with Visitor(sqlite_server, make_key(sqlite_api, "analyst")["key"]) as other:
        assert "no longer waiting" in other.page(address, 404)
    analyst.done(address, "discard")
    analyst.page(address, 404)


def test_forms_need_their_token_and_this_site(analyst, stranger, sqlite_server, sqlite_api):
    key, token = make_experiment(sqlite_api), analyst.csrf
    stranger.page("/sign-in")
    for analyst.csrf in ("", "é", stranger.csrf):
        assert analyst.submit(f"/experiments/{key}", "pause").status_code == 403
        assert analyst.drop(b"a,b\n1,2\n").status_code == 403
    fields = {"csrf": token, "action": "pause"}
    assert (
        analyst.post(f"/experiments/{key}", data=fields, headers={"Sec-Fetch-Site": "same-site"}).status_code
        == 403
    )
    assert ok(sqlite_api.get(f"/v1/experiments/{key}"))["status"] == "running"

    stranger.cookies.clear()
    fields = {"csrf": sessions.csrf_token(""), "key": sqlite_server.admin_key}
    assert stranger.post("/sign-in", data=fields).status_code == 403


def test_a_form_past_its_limit_gets_a_page(analyst):
    response = analyst.submit("/new/design", "create", {"arms": "a" * forms.MAX_BYTES})
    assert response.status_code == 413
    assert "<h1>Too large</h1>" in response.text


@pytest.mark.parametrize(
    ("address", "status"),
    [
        ("/", 200),
        ("/docs", 200),
        ("/jobs/x", 404),
        ("/no/such", 404),
        ("/jobs/%00", 422),
        ("/jobs?cursor=x", 422),
        ("/jobs?csv=x", 404),
    ],
)
def test_every_answer_is_a_page_under_the_policy(analyst, address, status):
    assert "<script>" not in analyst.page(address, status)
    policy = analyst.get(address).headers["content-security-policy"]
    assert "default-src 'none'; script-src 'self';" in policy
    assert "unsafe" not in policy


def test_the_api_keeps_its_own_errors(analyst, sqlite_api):
    refused(analyst.get("/v1/nothing"), 404)
    refused(analyst.get("/v1/erasures"), 405)
    refused(sqlite_api.get("/nothing"), 404)
    refused(sqlite_api.get("/static/routes.py"), 404)


def test_only_an_admin_sees_keys_and_webhooks(sqlite_server, sqlite_api):
    with Visitor(sqlite_server, make_key(sqlite_api, "analyst")["key"]) as analyst:
        assert "/keys" not in analyst.page("/")
        for address in ("/keys", "/webhooks"):
            analyst.page(address, 403)
            assert analyst.submit(address, "create", {"role": "admin"}).status_code == 403


def test_under_a_path_prefix_every_address_keeps_it_and_the_installations_words_show(tmp_path):
    settings = {"root_path": "/lab", "cluster_term": "class", "unit_term": "child/children"}
    with without_pool(tmp_path, **settings) as server, Visitor(server) as visitor:
        with server.client() as api:
            make_experiment(api)
            rule = {"metric": "y", "direction": "lower", "effect": 1}
            ok(
                api.post(
                    "/v1/studies", json={"key": "s", "arms": ["a", "b"], "mode": "adaptive", "rule": rule}
                ),
                201,
            )
        assert visitor.get("/lab/jobs").headers["location"] == "/lab/sign-in?next=%2Fjobs"
        visitor.page("/lab/sign-in")
        signed_in = visitor.submit("/lab/sign-in?next=%2Fjobs", "sign-in", {"key": server.admin_key})
        assert signed_in.headers["location"] == "/lab/jobs"
        assert "Path=/lab" in signed_in.headers["set-cookie"]
        waiting, pages = ["/lab/"], {}
        while waiting:
            response = visitor.get(address := waiting.pop(), follow_redirects=True)
            assert response.status_code == 200, address
            pages[address] = response.text if "text/html" in response.headers["content-type"] else ""
            found = set(
                map(html.unescape, re.findall(r'(?:href|src|action|data-plotly)="(/[^"#]*)', pages[address]))
            )
            assert [link for link in found if not link.startswith("/lab/")] == [], address
            waiting += found - {*pages, *waiting, "/lab/sign-out"}
    assert {"/lab/studies/s", "/lab/webhooks", "/lab/new/metric"} <= pages.keys()
    assert "Classes a day" in pages["/lab/plan"]
    assert "Mean children per class" in pages["/lab/plan"]
