"""Requests to one experiment's routes."""

import http.client
import ssl
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote, urlsplit


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def __str__(self) -> str:
        return f"HTTP {self.status}: {self.body[:300].decode(errors='replace')}"

    @property
    def retry_after(self) -> float:
        seconds = self.headers.get("Retry-After", "")
        return float(seconds) if seconds.isdecimal() else 0


class Endpoint:
    """Each request has its own connection, so none is shared across threads or forks.

    Redirects are not followed: they would carry the key elsewhere, and turn a POST into a GET.
    """

    def __init__(self, url: str, api_key: str, experiment: str, tls: ssl.SSLContext | None) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
            raise ValueError("url must be the server's address, such as http://127.0.0.1:8000")
        if not (api_key and api_key.isascii() and api_key.isprintable()):
            raise ValueError("api_key must be the key alone, with no line break")
        self._host = parts.hostname
        self._port = parts.port or (443 if parts.scheme == "https" else 80)
        self._tls = (tls or ssl.create_default_context()) if parts.scheme == "https" else None
        self._path = f"{parts.path.rstrip('/')}/v1/experiments/{quote(experiment, safe='')}/"
        self._headers = {"Authorization": f"Bearer {api_key}", "User-Agent": "mixwell-client-python"}

    def request(
        self, route: str, headers: Mapping[str, str], timeout: float, body: bytes | None = None
    ) -> Reply:
        """GET, or POST if there is a body."""
        if self._tls is None:
            connection = http.client.HTTPConnection(self._host, self._port, timeout=timeout)
        else:
            connection = http.client.HTTPSConnection(
                self._host, self._port, timeout=timeout, context=self._tls
            )
        try:
            method = "GET" if body is None else "POST"
            connection.request(method, self._path + route, body, {**self._headers, **headers})
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()
