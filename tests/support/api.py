"""Steps that many tests take over HTTP."""

import csv
import io
import secrets
import time

ARMS = ["control", "low", "high"]
ROWS = "session_id,arm,y\n" + "".join(
    f"s{n // 3},{'control' if n % 5 < 2 else 'new'},{n * 7 % 11}\n" for n in range(90)
)


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def refused(response, status, *words):
    """Checks for a problem document whose detail holds these words, and returns the detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    problem = response.json()
    assert problem["status"] == status
    for word in words:
        assert word in problem["detail"], problem["detail"]
    return problem["detail"]


def unique(prefix="test"):
    """Servers are shared between tests, so keys and layers must not collide."""
    return f"{prefix}-{secrets.token_hex(5)}"


def make_design(api, **fields):
    return ok(api.post("/v1/designs", json=fields or {"arms": ARMS, "rho_t": 0.5}), 201)


def make_experiment(api, design_id=None, start=True, **fields):
    """Returns its key."""
    body = {"key": unique(), "design_id": design_id or make_design(api)["id"], **fields}
    ok(api.post("/v1/experiments", json=body), 201)
    if start:
        ok(api.post(f"/v1/experiments/{body['key']}/start"))
    return body["key"]


def make_key(api, role):
    return ok(api.post("/v1/keys", json={"role": role}), 201)


def assign(api, key, cluster_id, unit_ids, **fields):
    return ok(
        api.post(
            f"/v1/experiments/{key}/assign", json={"cluster_id": cluster_id, "unit_ids": unit_ids, **fields}
        )
    )


def exported(api, key, what="exposures"):
    response = api.get(f"/v1/experiments/{key}/{what}")
    assert response.status_code == 200, response.text
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))


def wait_for(api, job):
    """The job, once it has ended."""
    return ok(api.get(f"/v1/jobs/{job['id']}", params={"wait": 170}))


def run_job(api, path, body):
    """Posts a job and returns its result."""
    job = wait_for(api, ok(api.post(path, json=body), 202))
    assert job["state"] == "succeeded", job
    return job["result"]


def eventually(check, seconds=60):
    """The first true value of `check`. The limit only ends a test that would hang."""
    deadline = time.monotonic() + seconds
    while not (value := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value
