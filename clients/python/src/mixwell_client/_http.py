"""Requests to the server."""

import ipaddress
import ssl
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from email.message import Message
from typing import NamedTuple
from urllib.parse import urlsplit


class Reply(NamedTuple):
    status: int
    headers: Message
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

    def __init__(self, url: str, api_key: str, tls: ssl.SSLContext | None) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.port == 0:
            raise ValueError("url must be the server's address, such as http://127.0.0.1:8000")
        if not (api_key and api_key.isascii() and api_key.isprintable()):
            raise ValueError("api_key must be the key alone, with no line break")
        self._base = f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}/v1/"
        self._headers = {"Authorization": f"Bearer {api_key}", "User-Agent": "mixwell-client-python"}
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.ProxyHandler(_proxies_for(parts.hostname)))
        self._opener.add_handler(urllib.request.HTTPHandler())
        if parts.scheme == "https":
            self._opener.add_handler(urllib.request.HTTPSHandler(context=tls or ssl.create_default_context()))

    def request(
        self, route: str, headers: Mapping[str, str], timeout: float, body: bytes | None = None
    ) -> Reply:
        """GET, or POST if there is a body."""
        request = urllib.request.Request(self._base + route, body, {**self._headers, **headers})
        with self._opener.open(request, timeout=timeout) as response:
            return Reply(response.status, response.headers, response.read())


def _proxies_for(host: str) -> dict[str, str]:
    """From the environment. urllib matches the names in NO_PROXY, but not networks such as 10.0.0.0/8."""
    proxies = urllib.request.getproxies_environment()
    for entry in proxies.get("no", "").split(","):
        with suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(entry.strip(), strict=False):
                return {}
    return {scheme: proxies[scheme] for scheme in ("http", "https") if scheme in proxies}
