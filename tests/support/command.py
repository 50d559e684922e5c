"""The `mixwell` command, as a real process."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.forked import ForkedCommand

COMMAND = [sys.executable, "-m", "app"]


def _variables(env):
    return os.environ | {name: str(value) for name, value in (env or {}).items()}


def mixwell(*args, env=None, status=0):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        ended = ForkedCommand(args, _variables(env), *outputs).wait()
        run = subprocess.CompletedProcess(args, ended, *(path.read_text() for path in outputs))
    assert run.returncode == status, run.stdout + run.stderr
    return run


@contextmanager
def running(*args, env=None):
    process = subprocess.Popen([*COMMAND, *map(str, args)], env=_variables(env))
    try:
        yield process
    finally:
        process.terminate()
        process.wait()
