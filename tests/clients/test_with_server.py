"""Both clients against a real server, and through its death and return."""

import json
import shutil
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from app.cli.launch import launch
from mixwell_client import Client
from tests.clients.node import CLIENTS
from tests.support.api import assign, eventually, exported, make_experiment, make_key, ok
from tests.support.needs import missing

UNITS = ["video-1", "東京", "42"]
CONFIGS = {"control": {"kbps": 1}, "low": {"kbps": 2}, "high": {"ladder": [3, None]}}

# Each line in is a method's name and its arguments; each line out is what it gave.
RELAY = """
import { createInterface } from "node:readline";
import { Client } from "mixwell-client";
let client;
for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...values] = JSON.parse(line);
  client ??= new Client(values.pop());
  console.log(JSON.stringify(name === "stats" ? client.stats : await client[name](...values)));
}
"""


@contextmanager
def javascript(url, api_key, key):
    if not shutil.which("node"):
        missing("node is not installed")
    command, pipe = ["node", "--input-type=module", "--eval", RELAY], subprocess.PIPE
    with subprocess.Popen(command, cwd=CLIENTS / "js", stdin=pipe, stdout=pipe, encoding="utf-8") as node:

        def call(name, *values):
            if name == "assign" and len(values) == 3:
                values = (*values[:2], {"segments": values[2]})
            if name in ("flush", "close"):
                values = [1000 * values[0]]
            print(json.dumps([name, *values]), file=node.stdin, flush=True)
            return json.loads(node.stdout.readline())

        call("ready", 60_000, {"url": url, "apiKey": api_key, "experiment": key, "pollIntervalMs": 100})
        yield call


@contextmanager
def python(url, api_key, key):
    with Client(url, api_key, key, wait=60, poll_interval=0.1) as client:

        def call(name, *values):
            result = vars(client.stats) if name == "stats" else getattr(client, name)(*values)
            return [assignment._asdict() for assignment in result] if name == "assign" else result

        yield call


@pytest.mark.parametrize("connect", [python, javascript])
def test_exposures_that_arrive_after_the_stop_keep_their_arms(connect, server, api):
    key = make_experiment(api, configs=CONFIGS)
    expected = assign(api, key, "session-1", UNITS, log=False)["assignments"]
    with connect(server.url, make_key(api, "assign")["key"], key) as call:
        given = call("assign", "session-1", UNITS, {"device": "tv", "hd": True, "tier": 2, "blank": ""})
        ok(api.post(f"/v1/experiments/{key}/stop", json={"serve": "high"}))
        eventually(lambda: not call("assign", "session-1", UNITS)[0]["enrolled"])
        assert call("assign", "session-2", ["a"])[0]["config"] == CONFIGS["high"]
        assert call("close", 60)
        assert call("stats")["rejected"] == 0
    fields = ("arm", "probability", "config")
    assert [[got[name] for name in fields] for got in given] == [
        [row[name] for name in fields] for row in expected
    ]
    assert {row["unit_id"]: row["arm"] for row in exported(api, key)} == {
        r["unit_id"]: r["arm"] for r in expected
    }


def test_both_go_on_while_the_server_is_dead_and_deliver_when_it_returns(tmp_path):
    with launch(tmp_path, args=["--workers", "1"], pool=False) as first, first.client() as api:
        key, api_key = make_experiment(api), make_key(api, "assign")["key"]
        with python(first.url, api_key, key) as py, javascript(first.url, api_key, key) as js:
            first.process.terminate()
            first.process.wait()
            given = {}
            for cluster, call, connect in (("py", py, python), ("js", js, javascript)):
                assert not call("refresh")
                given[cluster] = [got["arm"] for got in call("assign", cluster, UNITS)]
                assert not call("flush", 0.05)
                with connect(first.url, api_key, key) as fresh:
                    assert [(got["arm"], got["revision"]) for got in fresh("assign", "c", ["u"])] == [
                        ("control", None)
                    ]

            arguments = ["--workers", "1", "--port", str(urlsplit(first.url).port)]
            with launch(tmp_path, args=arguments, pool=False) as second, second.client() as again:
                assert py("close", 60)
                assert js("close", 60)
                logged = {(row["cluster_id"], row["unit_id"]): row["arm"] for row in exported(again, key)}
    assert logged == {
        (name, unit): arm for name in given for unit, arm in zip(UNITS, given[name], strict=True)
    }
