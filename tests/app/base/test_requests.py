import asyncio
import gzip
import json
import socket
from urllib.parse import urlsplit

import httpx
import pytest

from app.base.web.gateway import Gateway
from app.base.web.problems import problem
from tests.support.api import (
    ARMS,
    ROWS,
    assign,
    eventually,
    make_design,
    make_experiment,
    ok,
    refused,
    unique,
)


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


@pytest.mark.parametrize(
    ("content", "word"),
    [
        (b"", "body is required"),
        (b'{"arms": [1,\n 2,]}', "line 2"),
        (b'{"arms": ["\xe9"]}', "UTF-8"),
        (b'{"arms": ["a", "b"], "rho_t": NaN}', "rho_t"),
        (b'{"arms": ["a", "b"], "rho_t": 1e999}', "rho_t"),
        (b'{"arms": ["a", "b"], "\\ud800": 1}', "surrogate"),
        (b"[" * 100_000, "32"),
        (b"1" * 5_000, "digits"),
        (b"[]", "object"),
    ],
    ids=range(9),
)
def test_bad_json_names_its_cause(sqlite_api, content, word):
    refused(sqlite_api.post("/v1/designs", content=content), 422, word)


def test_nesting_is_allowed_up_to_the_limit(api):
    body = {"key": unique(), "design_id": make_design(api)["id"]}
    refused(api.post("/v1/experiments", json=body | {"configs": {"low": nested(31)}}), 422, "32")
    ok(api.post("/v1/experiments", json=body | {"configs": {"low": nested(30)}}), 201)


def test_json_is_read_whatever_it_is_labelled(sqlite_api):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    ok(sqlite_api.post("/v1/designs", content=json.dumps({"arms": ARMS, "rho_t": 1}), headers=form), 201)


@pytest.mark.parametrize(
    ("path", "size"),
    [("/v1/designs", 2**25 + 1), ("/v1/experiments/any/assign", 2**25 + 1), ("/v1/datasets", 20 * 2**30 + 1)],
)
def test_a_declared_size_past_the_limit_is_refused_before_any_body_is_sent(sqlite_server, path, size):
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {sqlite_server.admin_key}\r\n"
    with socket.create_connection(("127.0.0.1", urlsplit(sqlite_server.url).port), timeout=60) as connection:
        connection.sendall(f"{head}Content-Length: {size}\r\n\r\n".encode())
        assert connection.recv(4096).startswith(b"HTTP/1.1 413")


def test_an_undeclared_size_past_the_limit_is_refused_and_its_memory_given_back(sqlite_api):
    for _ in range(6):
        chunks = (b" " * 2**20 for _ in range(33))
        refused(sqlite_api.post("/v1/designs", content=chunks), 413, "MIXWELL_MAX_JSON_BYTES")


def test_bad_addresses(api):
    refused(api.get("/v1/designs", params={"limt": 1}), 422, "limt", "limit")
    refused(api.get("/v1/designs/a%00b"), 422, "NUL")
    refused(api.get("/v1/nothing"), 404, "/docs")
    refused(api.put("/v1/designs"), 405, "PUT")


def test_requests_are_logged_with_their_ids_and_counted(sqlite_server, sqlite_api):
    mine = unique()
    assert sqlite_api.get("/v1/designs", headers={"X-Request-Id": mine}).headers["x-request-id"] == mine
    assert sqlite_api.get("/healthz", headers={"X-Request-Id": "a b"}).headers["x-request-id"] != "a b"
    (line,) = eventually(
        lambda: [line for line in sqlite_server.log.read_text().splitlines() if mine in line]
    )
    assert {"request_id": mine, "path": "/v1/designs", "status": 200}.items() <= json.loads(line).items()
    assert sqlite_server.admin_key not in sqlite_server.log.read_text()

    assign(sqlite_api, make_experiment(sqlite_api), "s", ["v"])
    metrics = sqlite_api.get("/metrics").text
    assert (
        'mixwell_request_seconds_count{method="POST",route="/v1/experiments/{key}/assign",status="200"}'
        in metrics
    )
    assert 'mixwell_exposures_total{fate="logged"}' in metrics
    assert "mixwell_workers 2.0" in metrics


def test_past_the_cap_requests_are_turned_away_but_assignment_is_not():
    async def scenario():
        held, release = asyncio.Semaphore(0), asyncio.Event()

        async def app(scope, receive, send):
            if scope["path"] == "/slow":
                held.release()
                await release.wait()
            await problem(404, "here")(scope, receive, send)

        transport = httpx.ASGITransport(Gateway(app, max_requests=2))
        async with httpx.AsyncClient(transport=transport, base_url="http://test") as client:
            slow = [asyncio.create_task(client.get("/slow")) for _ in range(2)]
            await asyncio.gather(held.acquire(), held.acquire())
            turned_away, assigned = await client.get("/other"), await client.post("/v1/experiments/k/assign")
            release.set()
            await asyncio.gather(*slow)
            return turned_away, assigned, await client.get("/other")

    turned_away, assigned, afterwards = asyncio.run(scenario())
    refused(turned_away, 503, "too many")
    assert turned_away.headers["retry-after"] == "1"
    assert assigned.status_code == afterwards.status_code == 404


def test_a_body_is_refused_where_it_would_be_ignored(sqlite_api):
    path = f"/v1/experiments/{make_experiment(sqlite_api, start=False)}/start"
    refused(sqlite_api.post(path, json={"traffic": 0.01}), 422, "no body")
    ok(sqlite_api.post(path, json={}))


def test_a_list_of_bad_items_stops_at_the_first(sqlite_api):
    body = {"arms": ["a", "b"], "library": {"vectors": [[None, None]] * 1000}}
    assert refused(sqlite_api.post("/v1/designs", json=body), 422).count("library.vectors") == 1


def test_a_problem_has_a_code(sqlite_server, sqlite_api):
    with sqlite_server.client("wrong") as stranger:
        assert stranger.get("/v1/jobs").json()["code"] == "unauthenticated"
    codes = [sqlite_api.get(f"/v1/{path}").json()["code"] for path in ("jobs/x", "nothing", "jobs?limit=0")]
    assert codes == ["not_found", "not_found", "invalid"]


def test_probes_answer_head(sqlite_api):
    replies = [sqlite_api.head(path) for path in ("/healthz", "/readyz")]
    assert [(reply.status_code, reply.content) for reply in replies] == [(200, b"")] * 2


def test_a_gzipped_body_means_what_the_plain_one_does(sqlite_api):
    def post(path, body, pack=gzip.compress):
        content = pack(body if isinstance(body, bytes) else json.dumps(body).encode())
        return sqlite_api.post(path, content=content, headers={"Content-Encoding": "gzip"})

    key, units = make_experiment(sqlite_api), [f"video-{n}" for n in range(5000)]
    path, call = f"/v1/experiments/{key}", {"cluster_id": "s", "unit_ids": units, "log": False}
    plain = ok(sqlite_api.post(f"{path}/assign", json=call))
    for pack in (gzip.compress, lambda raw: gzip.compress(raw[:9]) + gzip.compress(raw[9:]), bytes):
        assert ok(post(f"{path}/assign", call, pack)) == plain
    outcomes = [{"cluster_id": "s", "unit_id": unit, "metrics": {"y": 1}} for unit in units]
    assert ok(post(f"{path}/outcomes", {"outcomes": outcomes}))["accepted"] == 5000
    assert ok(post("/v1/datasets", ROWS.encode()), 201)["rows"] == 90

    refused(post("/v1/designs", b" " * (2**25 + 1)), 413, "MIXWELL_MAX_JSON_BYTES")
    refused(post("/v1/datasets", ROWS.encode(), lambda raw: gzip.compress(raw)[:-9]), 422, "cut short")
    refused(post(f"{path}/assign", call, lambda raw: gzip.compress(raw)[:20] + raw), 422, "damaged")
    refused(sqlite_api.post("/v1/designs", content=b"?", headers={"Content-Encoding": "br"}), 422, "gzip")


def test_no_repeated_option_is_dropped(sqlite_api):
    def upload(**options):
        rows = "city,day,arm,y\n" + "".join(f"c{n % 3},d{n % 4},{n % 2},{n}\n" for n in range(24))
        return sqlite_api.post("/v1/datasets", files={"file": rows}, **options)

    for place in ("params", "data"):
        assert ok(upload(**{place: {"cluster": ["city", "day"], "arm": ["arm"] * 2}}), 201)["clusters"] == 12
        refused(upload(**{place: {"cluster": "city", "arm": ["arm", "day"]}}), 422, "arm is given 2 times")
