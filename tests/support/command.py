"""The `mixwell` command, as a real process."""

import os
import subprocess
import sys
from contextlib import contextmanager

COMMAND = [sys.executable, "-m", "app"]


def _variables(env):
    return os.environ | {name: str(value) for name, value in (env or {}).items()}


def mixwell(*args, env=None, status=0):
    run = subprocess.run([*COMMAND, *map(str, args)], env=_variables(env), capture_output=True, text=True)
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
