"""schemathesis against a real server: no 500, and no reply that breaks the OpenAPI document."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from app.cli.launch import launch
from tests.support.api import ARMS, ROWS, assign, make_design, make_experiment, ok

CONFIG = """
[parameters]
"path.key" = "fuzzed"
"query.wait" = 0

[checks]
enabled = false
not_a_server_error.enabled = true
status_code_conformance.enabled = true
content_type_conformance.enabled = true
response_schema_conformance.enabled = true

# Things that exist, so that requests get past a 404.
[[operations]]
include-path-regex = "^/v1/studies/"
parameters = {{ "path.key" = "fuzzed-study" }}

[[operations]]
include-path-regex = "^/v1/designs/"
parameters = {{ "path.id" = "{design}" }}

[[operations]]
include-path = "/v1/experiments"
include-method = "POST"
parameters = {{ "body.design_id" = "{design}" }}

[[operations]]
include-path = "/v1/analyses"
parameters = {{ "body.dataset_id" = "{dataset}" }}
"""


# PostgreSQL refuses more values than SQLite does, so the quick run takes it alone.
@pytest.mark.parametrize(
    "backend", ["postgresql"] + ["sqlite"] * ("MIXWELL_TEST_FUZZ_EXAMPLES" in os.environ)
)
def test_generated_requests_find_no_fault(database_url, tmp_path):
    env = {"MIXWELL_DATABASE_URL": database_url, "MIXWELL_MAX_JOB_SECONDS": "5"}
    with launch(tmp_path / "data", env=env, args=["--workers", "1"]) as server, server.client() as api:
        design, dataset = make_design(api)["id"], ok(api.post("/v1/datasets", content=ROWS), 201)["id"]
        make_experiment(api, design, key="fuzzed")
        ok(api.post("/v1/studies", json={"key": "fuzzed-study", "arms": ARMS}), 201)
        assign(api, "fuzzed", "s", ["v"])
        (tmp_path / "schemathesis.toml").write_text(CONFIG.format(design=design, dataset=dataset))
        command = [
            *(Path(sys.executable).parent / "schemathesis", "run", f"{server.url}/openapi.json"),
            *("--header", f"Authorization: Bearer {server.admin_key}"),
            *("--phases", os.environ.get("MIXWELL_TEST_FUZZ_PHASES", "examples,fuzzing")),
            *("--max-examples", os.environ.get("MIXWELL_TEST_FUZZ_EXAMPLES", "8")),
            *("--generation-deterministic", "--suppress-health-check", "all", "--request-timeout", "120"),
            *("--exclude-operation-id", "revoke_key"),  # it would revoke the key that it is calling with
            *("--exclude-operation-id", "create_webhook"),  # the server would call hosts that it made up
        ]
        run = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"NO_PROXY": "127.0.0.1"}, capture_output=True, text=True
        )
    assert run.returncode == 0, run.stdout[-20_000:] + run.stderr
