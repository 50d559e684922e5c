"""A closed-loop load on one loopback port, for a bounded time, that costs little beside the server."""

import asyncio
import re
import secrets
import time
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import orjson
import uvloop

UNITS = 10
_LENGTH = re.compile(rb"content-length: (\d+)")


@dataclass
class Load:
    head: bytes
    body: bytes
    expected: bytes
    seconds: float
    deadline: float = 0.0
    latencies: list[float] = field(default_factory=list)
    unexpected: int = 0

    @property
    def rate(self) -> float:
        """Replies a second that said what they should."""
        return (len(self.latencies) - self.unexpected) / self.seconds

    @property
    def p99_ms(self) -> float:
        return float(np.quantile(self.latencies, 0.99) * 1e3)


def load(
    port: int, path: str, key: str, log: bool, seconds: float, connections: int, **fields: object
) -> Load:
    """Assign calls for new clusters with random ids, so that inserts land all over the log's index."""
    body = orjson.dumps(
        {"cluster_id": "%b", "unit_ids": [f"video-{n}" for n in range(UNITS)], "log": log, **fields}
    )
    head = (
        f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {key}\r\n"
        f"Content-Type: application/json\r\nContent-Length: {len(body % _cluster_id())}\r\n\r\n"
    )
    run = Load(head.encode(), body, b'"enrolled":true,"logged":' + orjson.dumps(log), seconds)
    uvloop.run(_drive(run, port, connections))
    return run


def _cluster_id() -> bytes:
    return secrets.token_hex(8).encode()


async def _drive(run: Load, port: int, connections: int) -> None:
    loop = asyncio.get_running_loop()
    callers = [
        (await loop.create_connection(lambda: _Caller(run), "127.0.0.1", port))[1] for _ in range(connections)
    ]
    run.deadline = time.perf_counter() + run.seconds
    for caller in callers:
        caller.ask()
    await asyncio.wait_for(asyncio.gather(*(caller.closed.wait() for caller in callers)), run.seconds + 30)


class _Caller(asyncio.Protocol):
    def __init__(self, run: Load) -> None:
        self._run, self._reply, self._sent = run, b"", 0.0
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()

    def ask(self) -> None:
        self._reply, self._sent = b"", time.perf_counter()
        if self._sent < self._run.deadline:
            self._transport.write(self._run.head + self._run.body % _cluster_id())
        else:
            self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._reply += data
        head, ended, body = self._reply.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if ended and length and len(body) >= int(length[1]):
            self._run.latencies.append(time.perf_counter() - self._sent)
            self._run.unexpected += self._run.expected not in body
            self.ask()
