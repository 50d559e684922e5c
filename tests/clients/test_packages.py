import json
import re
import zipfile

from hatchling.build import build_wheel

from tests.clients.node import CLIENTS, run, run_script


def test_the_javascript_clients_own_tests():
    report = run("node", "--test", "--test-reporter=tap", "test/client.test.js")
    assert int(re.search(r"^# pass (\d+)", report, re.MULTILINE)[1]) > 0


def test_the_type_declarations_name_every_member():
    members = run_script("console.log(JSON.stringify(Object.getOwnPropertyNames(Client.prototype)))", None)
    declared = (
        (CLIENTS / "js" / "src" / "index.d.ts").read_text(encoding="utf-8").partition("class Client")[2]
    )
    assert set(re.findall(r"^  (?:readonly )?(\w+)[(:]", declared, re.MULTILINE)) == set(members)


def test_the_npm_package_is_whole_and_needs_nothing(tmp_path):
    options = ["--dry-run", "--json", "--offline", "--no-update-notifier", "--cache", str(tmp_path)]
    (package,) = json.loads(run("npm", "pack", *options))
    sources = {f"src/{path.name}" for path in (CLIENTS / "js" / "src").iterdir()}
    assert {file["path"] for file in package["files"]} == {"LICENSE", "README.md", "package.json", *sources}
    assert "dependencies" not in json.loads((CLIENTS / "js" / "package.json").read_text())


def test_the_wheel_is_typed_and_needs_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(CLIENTS / "python")
    with zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))) as wheel:
        assert {"mixwell_client/py.typed", "mixwell_client/_client.py"} <= set(wheel.namelist())
        (metadata,) = (wheel.read(name) for name in wheel.namelist() if name.endswith("METADATA"))
    assert b"Requires-Dist" not in metadata
