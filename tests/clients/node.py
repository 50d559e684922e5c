import json
import shutil
import subprocess
from pathlib import Path

from tests.support.needs import missing

CLIENTS = Path(__file__).parents[2] / "clients"


def run(program, *arguments, cwd=CLIENTS / "js", **options):
    if not shutil.which(program):
        missing(f"{program} is not installed")
    done = subprocess.run([program, *arguments], cwd=cwd, capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def run_script(script, data, **options):
    """The script has `Client` and `data`, and prints JSON."""
    start = """
        import { json } from "node:stream/consumers";
        import { Client } from "mixwell-client";
        const data = await json(process.stdin);
    """
    return json.loads(
        run("node", "--input-type=module", "--eval", start + script, input=json.dumps(data), **options)
    )
