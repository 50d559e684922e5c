"""Runs `mixwell` in a fork of a process that has done the imports, which take seconds at every start.

It is a process of its own, with real signals, output and exit status. It forks its pool in turn. A node
that is restarted starts afresh, and so do the servers of tests/app/test_main.py.
"""

import gc
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import traceback
from multiprocessing.connection import wait

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "app.main",
        "app.cli.server",
        "app.cli.backups",
        "mixwell.api.public.tuning",
        "app.base.jobs.node",
        "psycopg",
        "pytest",
    ]
)
_LOCK = threading.Lock()  # starting one process polls the others, and a status can be read only once


class ForkedCommand:
    """The part of `subprocess.Popen` that tests use. Output goes to files."""

    def __init__(self, args, env, stdout, stderr=None):
        self.args = [str(arg) for arg in args]
        for path in filter(None, (stdout, stderr)):
            path.touch()
        outputs = (stdout, stderr or stdout)
        self._process = _CONTEXT.Process(target=_run, args=(self.args, dict(env), os.getcwd(), outputs))  # noqa: PTH109
        with _LOCK:
            self._process.start()
        self.pid, self.terminate, self.kill = self._process.pid, self._process.terminate, self._process.kill

    def poll(self):
        with _LOCK:
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if self.poll() is None and not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()


class _ForkedNode:
    """The part of `subprocess.Popen` that the pool's supervisor uses."""

    returncode = None

    def __init__(self, args):
        from app.base.jobs import node

        stdin, self._held = os.pipe()
        self.pid = os.fork()
        if not self.pid:
            try:
                gc.freeze()  # or the parent's garbage would close numbers that are open again
                os.setpgid(0, 0)
                os.dup2(stdin, 0)
                os.closerange(3, 4096)
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                node.main(*args)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        os.close(stdin)

    def poll(self, options=os.WNOHANG):
        if self.returncode is None and (ended := os.waitpid(self.pid, options))[0]:
            self.returncode = os.waitstatus_to_exitcode(ended[1])
            os.close(self._held)
        return self.returncode

    def kill(self):
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)

    def communicate(self):
        self.poll(0)


def _run(args, env, cwd, outputs):
    from app.base.jobs import supervisor
    from app.cli import main
    from app.experiments import layers

    gc.freeze()
    salts = random.Random(env.get("PYTEST_CURRENT_TEST", ""))  # so that no test's arms vary between runs
    layers.new_salt = lambda: salts.randbytes(16).hex()
    afresh = supervisor._start
    supervisor._start = lambda node: _ForkedNode(node) if threading.active_count() == 1 else afresh(node)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stdin = os.fdopen(0)  # uvicorn passes its number to the processes that it starts
    sys.argv = ["mixwell", *args]
    main()
