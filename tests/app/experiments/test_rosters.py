import csv
import io
import json
from collections import Counter

import openpyxl
import pytest

from app.experiments.rosters.schemas import AllocationReply
from tests.support.api import ARMS, make_design, make_key, ok, refused

SCHOOLS = {f"school-{j}": [f"pupil-{i}" for i in range(2 + j % 3)] for j in range(12)}
ROWS = [(school, pupil) for school, pupils in SCHOOLS.items() for pupil in pupils]
CSV = "village;person\n" + "".join(f"{school};{pupil}\n" for school, pupil in ROWS)
COLUMNS = {"cluster": "village", "unit": "person"}


def address(api, **design):
    return f"/v1/designs/{make_design(api, **{'arms': ARMS, 'rho_t': 0.5, **design})['id']}/allocations"


def test_complete_randomization_gives_fixed_numbers_of_clusters(api):
    body = {"clusters": SCHOOLS, "complete": True, "seed": 1}
    reply = ok(api.post(address(api, rho_t=1, weights=[2, 1, 1]), json=body), 201)
    AllocationReply.model_validate(reply)
    assert [(row["cluster_id"], row["unit_id"]) for row in reply["assignments"]] == ROWS
    schools = {(row["cluster_id"], row["arm"]) for row in reply["assignments"]}
    assert Counter(arm for _, arm in schools) == {"control": 6, "low": 3, "high": 3}
    assert [arm["clusters"] for arm in reply["arms"]] == [6, 3, 3]
    assert {arm["arm"]: arm["units"] for arm in reply["arms"]} == Counter(
        r["arm"] for r in reply["assignments"]
    )
    assert reply["draws"] == 1


def test_a_drawn_seed_is_returned_and_repeats_the_allocation(sqlite_api):
    url = address(sqlite_api)
    first, second = (ok(sqlite_api.post(url, json={"clusters": SCHOOLS}), 201) for _ in range(2))
    assert first["seed"] != second["seed"]
    assert ok(sqlite_api.post(url, json={"clusters": SCHOOLS, "seed": first["seed"]}), 201) == first


def test_redraws_are_reported(sqlite_api):
    body = {"clusters": {str(j): [0] for j in range(6)}, "seed": 1}
    reply = ok(sqlite_api.post(address(sqlite_api, arms=list("abcdef"), rho_t=1), json=body), 201)
    assert sorted(row["arm"] for row in reply["assignments"]) == list("abcdef")
    assert reply["draws"] > 1
    assert [notice["code"] for notice in reply["notices"]] == ["redrawn"]


def test_every_way_of_sending_a_roster_gives_the_same_arms(sqlite_api):
    url, body = address(sqlite_api), {"clusters": SCHOOLS, "seed": 7}
    book, workbook = openpyxl.Workbook(), io.BytesIO()
    for row in [("cluster_id", "unit_id"), *ROWS]:
        book.active.append(row)
    book.save(workbook)
    expected = ok(sqlite_api.post(url, json=body), 201)["assignments"]
    for request in (
        {"content": json.dumps(body), "headers": {"Content-Type": "application/x-www-form-urlencoded"}},
        {"json": {"clusters": SCHOOLS}, "params": {"seed": 7}},
        {"json": [{"cluster_id": school, "unit_id": pupil} for school, pupil in ROWS], "params": {"seed": 7}},
        {"content": CSV, "params": {"seed": 7, **COLUMNS}},
        {"files": {"file": ("roster.csv", CSV)}, "data": {"seed": "7", **COLUMNS}},
        {"content": workbook.getvalue(), "params": {"seed": 7}},
    ):
        assert ok(sqlite_api.post(url, **request), 201)["assignments"] == expected


def test_the_csv_is_safe_in_a_spreadsheet_and_can_be_posted_again(sqlite_api):
    url = address(sqlite_api, arms=["control", "=1+1"])
    body = {"clusters": {"Añasco, norte": ["=cmd", "042", 42], "東京": ['"q"', "José"]}, "seed": 3}
    response = sqlite_api.post(url, json=body, params={"format": "csv"})
    assert response.status_code == 201
    assert response.headers["content-type"].startswith("text/csv")
    assert "allocation-seed-3.csv" in response.headers["content-disposition"]
    assert response.content.startswith(b"\xef\xbb\xbf")
    rows = list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))
    assert [row["unit_id"] for row in rows] == ["'=cmd", "042", "42", '"q"', "José"]
    assert {row["arm"] for row in rows} == {"control", "'=1+1"}
    again = sqlite_api.post(url, content=response.content, params={"seed": 3}, headers={"Accept": "text/csv"})
    assert again.content == response.content


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"json": {"clusters": SCHOOLS, "complete": True}}, ["rho_t 1"]),
        ({"json": {"clusters": {"a": ["1"]}}}, ["1 of the 3 arms"]),
        ({"json": {"clusters": {"a": [1, 2, "1"]}}}, ["'1'", "more than once"]),
        ({"json": {"clusters": {"a": ["1", None]}}}, ["clusters.a[1]"]),
        ({"json": {"clusters": SCHOOLS, "sead": 1}}, ["sead"]),
        ({"json": {"clusters": SCHOOLS, "seed": 1}, "params": {"seed": 2}}, ["seed differs"]),
        ({"content": '{"clusters": {"a": [1, 2, 3], "a": [4, 5, 6]}}'}, ["'a' is named 2 times"]),
        ({"content": "cluster_id,unit_id\na,1\n,2\nb,3\n"}, ["line 3"]),
        ({"content": ""}, ["empty"]),
    ],
)
def test_bad_rosters_are_refused(sqlite_api, request_, words):
    refused(sqlite_api.post(address(sqlite_api), **request_), 422, *words)


def test_it_needs_a_design_and_an_analyst(sqlite_api, sqlite_server):
    refused(sqlite_api.post("/v1/designs/none/allocations", json={"clusters": SCHOOLS}), 404)
    with sqlite_server.client(make_key(sqlite_api, "read")["key"]) as reader:
        refused(reader.post(address(sqlite_api), json={"clusters": SCHOOLS}), 403)
