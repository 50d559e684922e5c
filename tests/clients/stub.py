"""A server whose faults a test chooses."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

VECTORS = json.loads((Path(__file__).parents[1] / "data" / "assignment_vectors.json").read_text())
EVERYONE = {**VECTORS["snapshot"], "slices": [[0, 2**32]]}


class Stub(ThreadingHTTPServer):
    """`fault` sees a request's exposures or events, if any, and returns a status, "hang", "cut" or None."""

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        self.snapshot = EVERYONE
        self.stored, self.events, self.requests = [], [], []
        self.fault = lambda exposures: None
        self.stopped = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def stop(self):
        self.stopped.set()
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        stub, snapshot = self.server, self.server.snapshot
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        exposures = json.loads(body)[self.path.rpartition("/")[2]] if body else None
        etag = f'"{snapshot["revision"]}"'
        status = stub.fault(exposures) or (304 if self.headers["If-None-Match"] == etag else 200)
        stub.requests.append({"status": status, "size": len(exposures or ()), "at": time.monotonic()})
        if status == "hang":
            stub.stopped.wait()
        if status in ("hang", "cut"):
            return
        if status == 200:
            (stub.events if self.path.endswith("/v1/events") else stub.stored).extend(exposures or [])
        self.send_response_only(status)
        self.send_header("ETag", etag)
        self.send_header("Location", "/")
        if status == 429:
            self.send_header("Retry-After", "1")
        self.end_headers()
        if status != 304:
            self.wfile.write(json.dumps(snapshot).encode())

    do_POST = do_GET


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.005)
