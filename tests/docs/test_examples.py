"""Runs each page's examples, in order, against a real server.

`sh` blocks share one shell, `python` blocks one script, and `js` blocks one module.
`console` blocks are not run.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.needs import missing

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNERS = {
    "sh": ("example.sh", ["bash", "-euo", "pipefail"], "curl"),
    "python": ("example.py", [sys.executable], sys.executable),
    "js": ("example.mjs", ["node"], "node"),
}


def scripts(page):
    found = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL):
        if language in RUNNERS:
            found[language] = found.get(language, "") + code
    return found


@pytest.mark.parametrize("page", [page for page in PAGES if scripts(page)], ids=lambda page: page.name)
def test_examples_run(page, sqlite_server, tmp_path):
    (tmp_path / "node_modules").mkdir()
    (tmp_path / "node_modules" / "mixwell-client").symlink_to(ROOT / "clients" / "js")
    env = os.environ | {
        "MIXWELL_URL": sqlite_server.url,
        "MIXWELL_KEY": sqlite_server.admin_key,
        "MIXWELL_DATA_DIR": str(sqlite_server.data_dir),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT / "clients" / "python" / "src"),
        "NO_PROXY": "127.0.0.1",
    }
    for language, code in scripts(page).items():
        name, command, tool = RUNNERS[language]
        if not shutil.which(tool):
            missing(f"{tool} is not installed")
        (tmp_path / name).write_text(code)
        run = subprocess.run([*command, name], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert run.returncode == 0, run.stdout[-2000:] + run.stderr[-2000:]
        assert '"type":"about:blank"' not in run.stdout, "an example was refused"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
