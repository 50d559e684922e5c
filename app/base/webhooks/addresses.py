"""Where a webhook may point: at public addresses, and at networks that the operator has allowed."""

import re
import socket
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

import httpx

from app.base.settings import Settings
from mixwell.errors import InvalidValue

Address = IPv4Address | IPv6Address

_NAT64 = IPv6Network("64:ff9b::/96")
_GLOBAL_UNICAST = IPv6Network("2000::/3")
# Not public, though some releases of Python say that parts of them are.
_SPECIAL = (IPv4Network("192.0.0.0/24"), IPv6Network("2002::/16"), IPv6Network("3fff::/20"))


def is_allowed(address: Address, networks: Sequence[IPv4Network | IPv6Network]) -> bool:
    if isinstance(address, IPv6Address) and (address.ipv4_mapped or address in _NAT64):
        address = IPv4Address(address.packed[-4:])  # the host that the connection would reach
    if any(address in network for network in networks):
        return True
    if isinstance(address, IPv6Address) and address not in _GLOBAL_UNICAST:
        return False
    return address.is_global and not address.is_multicast and not any(address in net for net in _SPECIAL)


def check_address(url: str, settings: Settings) -> list[Address]:
    """Resolve the URL's host, and return its addresses if every one of them is allowed."""
    host = parse_url(url).raw_host
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except OSError as error:
        raise InvalidValue(
            f"its host cannot be resolved ({error.strerror}). Check the name.", "url"
        ) from None
    addresses = list(dict.fromkeys(ip_address(entry[4][0]) for entry in found))
    for address in addresses:
        if not is_allowed(address, settings.webhook_networks):
            reason = f"it leads to {address}, which is not public. MIXWELL_WEBHOOK_NETWORKS can allow that."
            raise InvalidValue(reason, "url")
    return addresses


def parse_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url.strip())
        named = re.fullmatch(rb"[\w.:-]+", parsed.raw_host)
        if parsed.scheme in ("http", "https") and named and 0 <= (parsed.port or 0) < 2**16:
            return parsed
    except (httpx.InvalidURL, ValueError):
        pass
    raise InvalidValue("must be an address like https://example.com/hook.", "url")
