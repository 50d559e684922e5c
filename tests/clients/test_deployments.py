"""The Python client under uWSGI, and behind a proxy."""

import os
import select
import socket
import ssl
import subprocess
import sys
import threading
import time
from base64 import b64encode
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ipaddress import ip_address

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519

from mixwell_client import Client
from tests.clients.node import CLIENTS
from tests.clients.stub import EVERYONE, Stub, until

APPLICATION = """
import json, os
from mixwell_client import Client

client = Client(os.environ["STUB"], "key", "example", wait=30, poll_interval=0.05, flush_interval=0.05)

def application(environ, start_response):
    start_response("200 OK", [])
    got = client.assign_one(environ["QUERY_STRING"], "video")
    client.track("play", environ["QUERY_STRING"])
    return [json.dumps([os.getpid(), got.reason]).encode()]
"""


def test_uwsgis_workers_hear_of_changes_and_send(stub, tmp_path):
    pytest.importorskip("pyuwsgi")
    (tmp_path / "application.py").write_text(APPLICATION)
    environment = {**os.environ, "STUB": stub.url, "PYTHONPATH": str(CLIENTS / "python" / "src")}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-c", "import pyuwsgi, sys; pyuwsgi.run(sys.argv[1:])"]
        command += ["--http-socket", f"fd://{listener.fileno()}", "--wsgi-file", "application.py"]
        command += ["--master", "--processes", "1", "--die-on-term", "--disable-logging"]
        uwsgi = subprocess.Popen(command, cwd=tmp_path, env=environment, pass_fds=[listener.fileno()])
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"

    def play(session):
        return httpx.get(f"{url}/?{session}", trust_env=False, timeout=60).json()

    try:
        worker, reason = play("first")
        assert (worker != uwsgi.pid, reason) == (True, "assigned")
        until(lambda: stub.stored and stub.events)
        assert stub.stored[0]["cluster_id"] == stub.events[0]["cluster_id"] == "first"
        stub.snapshot = {**EVERYONE, "revision": 2, "status": "paused"}
        until(lambda: play("later") == [worker, "paused"])
    finally:
        uwsgi.terminate()
        uwsgi.wait()


def test_the_first_call_in_a_new_process_does_not_serve_an_old_snapshot(stub):
    with Client(stub.url, "key", "example", wait=30, poll_interval=600) as client:
        stub.snapshot = {**EVERYONE, "revision": 2, "status": "paused"}
        client._closed.set()  # as after a fork from C, an hour ago: no threads, and another process's id
        client._pid, client._poller._confirmed_at = -1, time.monotonic() - 3600
        assert client.assign_one("c", "u").reason == "paused"


class Tunnel(BaseHTTPRequestHandler):
    """A proxy that reaches its server's one `target`, whatever it is asked for."""

    def do_CONNECT(self):
        self.server.asked.append(
            (self.path, self.headers["Proxy-Authorization"], self.headers["Authorization"])
        )
        with socket.create_connection(self.server.target) as target:
            self.send_response_only(200)
            self.end_headers()
            ends = {self.connection: target, target: self.connection}
            while data := (ready := select.select(list(ends), [], [])[0][0]).recv(65536):
                ends[ready].sendall(data)


@pytest.fixture
def proxied(tmp_path):
    """A stub with TLS, a context that trusts it, and a proxy to it."""
    key, now, name = (
        ed25519.Ed25519PrivateKey.generate(),
        datetime.now(UTC),
        x509.Name.from_rfc4514_string("CN=stub"),
    )
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    names = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    pem = serialization.Encoding.PEM
    certificate = builder.add_extension(names, critical=False).sign(key, None).public_bytes(pem)
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "stub.pem").write_bytes(certificate + secret)
    serving, trusting = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    serving.load_cert_chain(tmp_path / "stub.pem")
    trusting.load_verify_locations(cadata=certificate.decode())
    stub = Stub(serving)
    with ThreadingHTTPServer(("127.0.0.1", 0), Tunnel) as proxy:
        proxy.target, proxy.asked = stub.server_address, []
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        yield stub, trusting, proxy
        proxy.shutdown()
    stub.stop()


@pytest.mark.parametrize(
    ("no_proxy", "tunnels"),
    [("", 2), ("10.0.0.0/8,.internal", 2), ("x, 127.0.0.1", 0), ("127.0.0.0/8", 0), ("*", 0)],
)
def test_https_proxy_and_no_proxy(proxied, monkeypatch, no_proxy, tunnels):
    stub, trusting, proxy = proxied
    monkeypatch.setenv("HTTPS_PROXY", f"http://ann:p%40ss@127.0.0.1:{proxy.server_port}")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    with Client(stub.url, "key", "example", wait=30, poll_interval=600, tls=trusting) as client:
        assert client.assign_one("c", "u").enrolled
    login = f"Basic {b64encode(b'ann:p@ss').decode()}"
    assert (len(stub.stored), proxy.asked) == (1, [(f"127.0.0.1:{stub.server_port}", login, None)] * tunnels)


def test_http_proxy(stub, monkeypatch):
    proxy = Stub()
    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    with Client(stub.url, "key", "example", wait=30) as client:
        client.assign_one("c", "u")
    proxy.stop()
    assert (len(proxy.stored), stub.requests) == (1, [])
