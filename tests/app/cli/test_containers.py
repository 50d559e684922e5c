"""The Compose file, with each service's command and environment run as a local process. No image is built."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import yaml

from app.base.settings import Settings
from benchmarks.postgres import free_port
from tests.support.api import assign, eventually, make_experiment, ok, run_job
from tests.support.command import mixwell, running
from tests.support.needs import missing

ROOT = Path(__file__).parents[3]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()
KEY = "a key for this test alone"


def test_only_the_api_is_published_and_no_secret_has_a_default():
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api"]
    variables = [pair for service in SERVICES.values() for pair in service["environment"].items()]
    secrets = [value for name, value in variables if name.endswith(("PASSWORD", "KEY"))]
    assert len(secrets) > len(SERVICES)
    assert all(re.fullmatch(r"\$\{\w+:\?.+\}", value) for value in secrets)
    assert re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE) == ["10001"]


def test_compose_passes_every_setting_to_every_service(tmp_path):
    compose = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    if not shutil.which(compose[0]) or subprocess.run([*compose, "version"], capture_output=True).returncode:
        missing("Docker Compose is not installed")
    own = {"data_dir", "database_url", "scheduler", "tls_file"}  # these name the containers' own parts
    settings = {f"MIXWELL_{name.upper()}": f"my {name}" for name in Settings.model_fields.keys() - own}
    in_shell = {"POSTGRES_PASSWORD": KEY, "MIXWELL_RETENTION_DAYS": settings["MIXWELL_RETENTION_DAYS"]}
    in_file = settings.keys() - in_shell.keys()
    (tmp_path / ".env").write_text("".join(f"{name}={settings[name]}\n" for name in in_file))
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)
    command = [*compose, "config", "--format", "json"]
    services = json.loads(subprocess.check_output(command, cwd=tmp_path, env=os.environ | in_shell))[
        "services"
    ]
    assert services["api"]["environment"].items() >= settings.items()
    del settings["MIXWELL_ADMIN_KEY"]
    assert all(services[name]["environment"].items() >= settings.items() for name in ("worker", "scheduler"))


def test_the_services_run_a_job_together(postgres, tmp_path):
    api_port, pool_port = free_port(), free_port()
    local = {
        r"postgresql://.+": postgres.create_database(),
        r"\$\{.+\}": KEY,
        r"tls://scheduler:": "tls://127.0.0.1:",
        r"0\.0\.0\.0": "127.0.0.1",
        r"\b8786\b": str(pool_port),
        r"\b8000\b": str(api_port),
    }

    def here(text):
        for pattern, replacement in local.items():
            text = re.sub(pattern, replacement, text)
        return text

    def service(name):
        command, *args = SERVICES[name]["command"]
        env = {variable: here(value) for variable, value in SERVICES[name]["environment"].items() if value}
        args = ["127.0.0.1" if arg in SERVICES else here(arg) for arg in args]
        return [command, *args], env | {"MIXWELL_DATA_DIR": tmp_path}

    def workers():
        with suppress(httpx.TransportError):
            return api.get("/readyz").json()["workers"]

    command, env = service("certs")
    mixwell(*command, env=env)
    with ExitStack() as stack:
        for name in (
            "worker",
            "worker",
            "api",
            "scheduler",
        ):  # the scheduler last: the others must wait for it
            command, env = service(name)
            stack.enter_context(running(*command, env=env))
        headers = {"Authorization": f"Bearer {KEY}"}
        api = httpx.Client(
            base_url=f"http://127.0.0.1:{api_port}", headers=headers, timeout=180, trust_env=False
        )
        stack.enter_context(api)
        eventually(lambda: workers() == 2, 120)
        _, *check = json.loads(re.search(r"^\s+CMD (\[.+\])", DOCKERFILE, re.MULTILINE)[1])
        subprocess.run([sys.executable, *map(here, check)], check=True)

        key = make_experiment(api)
        units = [
            (n, unit["unit_id"], unit["arm"])
            for n in range(40)
            for unit in assign(api, key, n, [1, 2])["assignments"]
        ]
        outcomes = [{"cluster_id": n, "unit_id": unit, "metrics": {"y": n % 7}} for n, unit, _ in units]
        ok(api.post(f"/v1/experiments/{key}/outcomes", json={"outcomes": outcomes}))
        rows = "cluster_id,arm,y\n" + "".join(f"{n},{arm},{n % 7}\n" for n, _, arm in units)
        dataset = ok(api.post("/v1/datasets", content=rows), 201)

        def estimates(source):
            effects = run_job(api, "/v1/analyses", source)["metrics"]["y"]["effects"]
            return {e["arm"]: round(e["estimate"], 9) for e in effects if e["estimator"] == "dm"}

        assert estimates({"experiment": key}) == estimates({"dataset_id": dataset["id"]}) != {}
