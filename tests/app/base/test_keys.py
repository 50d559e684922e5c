import re
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from sqlalchemy import select

from app.base.keys import service
from app.base.keys.service import api_keys
from tests.support.api import eventually, make_key, ok, refused
from tests.support.command import mixwell

EVERYONE = {"assign", "read", "analyst", "admin"}


def allowed(method, path):
    """The table of roles in the manual, as rules that do not read the routes' own declarations."""
    if path.startswith(("/v1/keys", "/v1/erasures", "/v1/webhooks")) or path.endswith("/log"):
        return {"admin"}
    if (method, path) == ("delete", "/v1/events"):
        return {"admin"}
    events = path.endswith(("/exposures", "/outcomes", "/v1/events"))
    if path.startswith("/ofrep") or path.endswith(("/assign", "/assign-many", "/snapshot", "/sql")):
        return EVERYONE - {"read"}
    if events and method == "post":
        return EVERYONE - {"read"}
    if method == "get" and not events and not path.endswith("/steps"):
        return EVERYONE - {"assign"}
    return {"analyst", "admin"}


def test_every_route_with_every_role_and_with_no_key(server, api):
    keys = {role: make_key(api, role)["key"] for role in EVERYONE}
    paths = ok(api.get("/openapi.json"))["paths"]
    calls = [(method, path) for path in paths.keys() - {"/healthz", "/readyz"} for method in paths[path]]
    assert len(calls) > 40
    with httpx.Client(base_url=server.url, trust_env=False) as client:
        for method, path in calls:
            url = re.sub(r"\{\w+\}", "nothing", path)

            def status(key, method=method, url=url):
                headers = {"Authorization": f"Bearer {key}"} if key else {}
                return client.request(method, url, headers=headers, content=b"{").status_code

            assert (status(None), status("wrong")) == (401, 401), (method, path)
            statuses = {role: status(key) for role, key in keys.items()}
            assert {role for role in keys if statuses[role] != 403} == allowed(method, path), (method, path)
            assert all(code != 401 and code < 500 for code in statuses.values()), (method, path, statuses)


def test_a_revoked_key_is_refused_at_once(server, api):
    made = make_key(api, "read")
    with server.client(made["key"]) as reader:
        ok(reader.get("/v1/designs"))
        assert ok(api.delete(f"/v1/keys/{made['id']}"))["revoked_at"]
        refused(reader.get("/v1/designs"), 401, "revoked")
    assert made["id"] in api.get("/v1/keys").text
    assert made["key"] not in api.get("/v1/keys").text + server.log.read_text()


def test_the_command_line_manages_a_running_servers_keys(sqlite_server):
    env = {"MIXWELL_DATA_DIR": sqlite_server.data_dir}
    key = mixwell("keys", "create", "--role", "read", "--name", "from the shell", env=env).stdout.strip()
    with sqlite_server.client(key) as reader:
        ok(reader.get("/v1/designs"))
        (line,) = (
            line for line in mixwell("keys", "list", env=env).stdout.splitlines() if "from the shell" in line
        )
        mixwell("keys", "revoke", line.split()[0], env=env)
        eventually(lambda: reader.get("/v1/designs").status_code == 401)


def test_the_first_admin_key_is_shown_once_and_stored_hashed(db):
    with db.write() as conn:
        key = service.ensure_admin(conn, None)
        assert service.ensure_admin(conn, None) is None
        assert key not in str(conn.execute(select(api_keys)).all())
    assert service.Keyring(db).known(key).role == "admin"
    with db.write() as conn:
        service.ensure_admin(conn, "a configured key")
    assert not service.Keyring(db).known(key)


@pytest.mark.parametrize("order", [["first", "second"], ["first", "second", "first"]])
def test_a_new_configured_admin_key_revokes_the_old_one_for_good(db, order):
    for key in order:
        with db.write() as conn:
            service.ensure_admin(conn, key)
    keyring = service.Keyring(db)
    assert keyring.known("second")
    assert not keyring.known("first")


def test_processes_that_start_together_make_one_admin_key(db):
    def start(_):
        with db.write() as conn:
            return service.ensure_admin(conn, None)

    with ThreadPoolExecutor(8) as threads:
        assert len([key for key in threads.map(start, range(8)) if key]) == 1
