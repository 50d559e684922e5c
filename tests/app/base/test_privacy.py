"""Marked ids and values are planted wherever users can send them. A `read` key must find none of them."""

import csv
import html
import io
import json
import re
from dataclasses import dataclass
from functools import partial

import duckdb
import pytest

from app.base.privacy import HIDDEN, is_id_name, redact, visible
from app.base.roles import Principal
from app.cli.launch import launch
from mixwell.api.schema import Reply
from mixwell.errors import quote_private
from tests.app.dashboard.visitor import Visitor
from tests.app.studies.driver import ARMS, Driver
from tests.support.api import eventually, make_design, make_experiment, make_key, ok, run_job, wait_for

# Every id holds this word. No sum or mean shows the digits of the two values.
MARKS = re.compile(r"zqmark|(?<![\w.])(7,?654,?321|4,?321\.875)(?!\d)")
WHALE, SPEND = 7654321, 4321.875
SEGMENTS = ("user_id", "nickname", "device")
PREFIXES = {"jobs": "job_", "datasets": "ds_", "studies": "study-", "experiments": ("test-", "study-")}
CAPPED = {"name": "capped", "of": "y", "cap": {"quantile": 0.999}, "covariates": ["email"]}


def units():
    """60 sessions of 3 users, who thus pass for a segment by their size; and one huge session."""
    for n in range(60):
        for unit in range(300 if n == 0 else 3):
            yield {
                "session_id": f"zqmark-s{n}",
                "unit_id": f"zqmark-v{unit}",
                "user_id": f"zqmark-u{n // 20}",
                "email": f"zqmark{n // 2}@example.com",
                "nickname": f"zqmark-n{n // 2}",
                "device": ["tv", "phone"][n % 2],
                "arm": ARMS[(n + unit) % 3],
                "y": WHALE if (n, unit) == (5, 1) else (n + unit) % 7,
                "spend": SPEND if n == 7 else n % 2,
                "mostly_numbers": "zqmark-typo" if (n, unit) == (9, 0) else n,
            }


def as_csv(rows):
    text = io.StringIO()
    writer = csv.DictWriter(text, rows[0])
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def plant_in_uploads(api):
    rows = list(units())
    rows.append(rows[-1] | {"arm": ARMS[0]})  # a unit in two arms
    dataset = ok(api.post("/v1/datasets", content=as_csv(rows)), 201)["id"]
    asked = [{"segment": name, "metrics": ["y"]} for name in ("user_id", "nickname", "spend")]
    asked += [{"metrics": [CAPPED]}, {"metrics": [{"name": "bad", "of": "mostly_numbers"}]}]
    replies = [api.post("/v1/analyses", json={"dataset_id": dataset, **fields}) for fields in asked]
    jobs = [wait_for(api, reply.json()) for reply in replies if reply.status_code == 202]
    assert len(jobs) >= 4, [reply.text for reply in replies]
    study = Driver(api, audience={"userId": {"$nin": ["zqmark-u9"]}})
    study.tuned_on_upload(segment="nickname", clusters=60, accept_size_change=True)
    ok(study.post("main", dataset_id=dataset, design_id=make_design(api, arms=ARMS, rho_t=0.1)["id"]))
    study.finish("decide")
    return [dataset, study.key]


def plant_in_a_log(api):
    audience = {"$or": [{"account.email": {"$ne": "zqmark@example.com"}}, {"device": "tv"}]}
    event = {"name": "stalls", "of": {"event": "stall", "aggregate": "sum"}}
    key = make_experiment(api, audience=audience, metrics=["y", CAPPED, event])
    path, rows = f"/v1/experiments/{key}", list(units())
    ok(api.put(f"{path}/overrides", json={"clusters": {"zqmark-qa": "low"}}))
    exposures, outcomes, events = [], [], []
    for index, row in enumerate(rows):
        ids = {"cluster_id": row["session_id"], "unit_id": row["unit_id"]}
        segments = {name: row[name] for name in ("user_id", "nickname", "device")}
        exposures.append({**ids, "segments": segments, "covariates": {"email": row["email"]}})
        outcomes.append({**ids, "metrics": {"y": row["y"]}})
        events.append({**ids, "id": f"zqmark-e{index}", "name": "stall", "value": row["y"]})
    outcomes.append({"cluster_id": "zqmark-unexposed", "unit_id": "zqmark", "metrics": {"y": SPEND}})
    ok(api.post(f"{path}/exposures", json={"exposures": exposures}))
    ok(api.post(f"{path}/outcomes", json={"outcomes": outcomes}))
    ok(api.post("/v1/events", json={"events": events}))
    for query in ({}, *({"segment": name} for name in SEGMENTS)):
        fetch = partial(api.get, f"{path}/results", params=query)
        eventually(lambda fetch=fetch: (ok(fetch())["analysis"] or {}).get("units") == len(rows))
        run_job(api, "/v1/analyses", {"experiment": key, **query})
    ok(api.post(f"{path}/stop", json={"serve_where": [{"when": {"user_id": "zqmark-u1"}, "arm": "low"}]}))
    return [key]


def plant_in_a_warehouse(api):
    good = f"SELECT * FROM units WHERE session_id <> 'zqmark-s1' AND y < {WHALE} + 1"
    bad = "SELECT session_id, unit_id, arm, y, nickname::int AS z FROM units"  # the error quotes a value
    names = []
    for query, metric, state in ((good, CAPPED, "succeeded"), (bad, "z", "failed")):
        source = {"warehouse": "main", "query": query}
        job = wait_for(api, ok(api.post("/v1/datasets/query", json=source | {"metrics": ["y", metric]}), 202))
        assert job["state"] == state, job
        key = make_experiment(
            api, make_design(api, arms=ARMS, rho_t=0.1)["id"], source=source, metrics=[metric]
        )
        fetch = partial(api.get, f"/v1/experiments/{key}/results")
        eventually(
            lambda fetch=fetch: ok(fetch())["analysis"] or "nickname" in (ok(fetch())["unavailable"] or "")
        )
        names += [key, *([job["result"]["id"]] if job["result"] else ())]
    return names


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """The server, the ids and keys of what holds the marks, and a read key."""
    folder = tmp_path_factory.mktemp("planted")
    (folder / "units.csv").write_text(as_csv(list(units())))
    with duckdb.connect(folder / "warehouse.db") as warehouse:
        warehouse.read_csv(folder / "units.csv").create("units")
    env = {"MIXWELL_WAREHOUSES": json.dumps({"main": f"duckdb:///{folder / 'warehouse.db'}"})}
    with launch(folder / "data", env=env, args=["--workers", "1"]) as server, server.client() as api:
        names = [*plant_in_uploads(api), *plant_in_a_log(api), *plant_in_a_warehouse(api)]
        jobs = [job["id"] for job in ok(api.get("/v1/jobs", params={"limit": 500}))["items"]]
        yield server, {*names, *jobs}, make_key(api, "read")["key"]


def api_replies(server, key, names):
    """Every GET of the API, with each name that may fit."""
    with server.client(key) as api:
        for path, operations in ok(api.get("/openapi.json"))["paths"].items():
            if "get" not in operations:
                continue
            takes = {parameter["name"] for parameter in operations["get"].get("parameters", ())}
            queries = [{}, *({"segment": name} for name in SEGMENTS if "segment" in takes)]
            prefixes = PREFIXES.get(path.split("/")[:3][-1], "")
            fitting = [name for name in names if name.startswith(prefixes)]
            for address in {re.sub(r"\{\w+\}", name, path) for name in fitting}:
                for query in queries:
                    reply = api.get(address, params=query)
                    assert reply.status_code < 500, address
                    yield str(reply.url), reply.text


def pages(server, key, names):
    """Every page, fragment and download that links lead to, and each experiment by each segment."""
    waiting = ["/", *(f"/jobs/{name}" for name in names if name.startswith("job_"))]
    waiting += [f"/experiments/{name}?segment={by}" for name in names if "test-" in name for by in SEGMENTS]
    seen = set(waiting)
    with Visitor(server, key) as visitor:
        while waiting:
            reply = visitor.get(address := waiting.pop(), follow_redirects=True)
            assert reply.status_code < 500, address
            yield address, reply.text
            links = (
                re.findall(r'(?:href|src|data-[\w-]+)="([/?][^"#]*)', reply.text) if reply.is_success else ()
            )
            for link in (reply.url.join(html.unescape(link)) for link in links):
                ours = link.host == reply.url.host and not link.path.startswith("/static/")
                if ours and len(link.params) <= 2 and (target := link.raw_path.decode()) not in seen:
                    seen.add(target)
                    waiting.append(target)


def marks_in(replies):
    """Each mark that is found, where, and the text before it."""
    return {
        (found[0].replace(",", ""), address, text[: found.start()][-120:])
        for address, text in replies
        for found in [*MARKS.finditer(text)][:50]
    }


def test_a_read_key_finds_no_mark_in_the_api_though_an_admin_finds_all(planted):
    server, names, read_key = planted
    every = marks_in(api_replies(server, server.admin_key, names))
    assert {mark for mark, *_ in every} == {"zqmark", str(WHALE), str(SPEND)}
    replies = list(api_replies(server, read_key, names))
    assert marks_in(replies) == set()
    by_device = next(text for address, text in replies if "segment=device" in address and '"effects"' in text)
    assert all(words in by_device for words in ('"value":"tv"', f"The cluster {HIDDEN} holds"))


def test_a_read_key_finds_no_mark_on_the_dashboard(planted):
    server, names, read_key = planted
    found = list(pages(server, read_key, names))
    assert marks_in(found) == set()
    assert any("csv=" in address for address, _ in found)
    assert any(f"The cluster {HIDDEN} holds" in text for _, text in found)


@pytest.mark.parametrize("value", ["a›b‹c", "line\nbreak ›", "‹" * 100, 'it\'s "quoted"'])
def test_no_value_escapes_its_marks(value):
    assert redact(f"Of {quote_private(value)} and 'y'.") == f"Of {HIDDEN} and 'y'."


def test_objects_are_copied_with_their_types_and_left_as_they_were():
    @dataclass(frozen=True)
    class Note:
        message: str

    class Stored(Reply):
        notes: tuple[Note, ...]
        overrides: dict[str, str]

    from_first_release = "The segments with 'a' and 'b' have fewer than 20 clusters for each arm."
    stored = Stored(notes=(Note(from_first_release),), overrides={"s": "low"})
    shown = visible(Principal("key", "wallboard", "read"), stored)
    assert shown == Stored(notes=(Note(from_first_release.replace("'a' and 'b'", HIDDEN)),), overrides={})
    assert (stored.notes[0].message, stored.overrides) == (from_first_release, {"s": "low"})
    assert visible(Principal("key", "ana", "analyst"), stored) is stored


def test_names_of_ids_are_told_from_others():
    ids = ["id", "user_id", "userId", "USERID", "account.email", "E-Mail", "uuid", "targetingKey", "username"]
    others = ["device", "paid", "android", "grid", "country", "user_type", "app.version", "ship", "地域"]
    assert [name for name in ids + others if is_id_name(name)] == ids
