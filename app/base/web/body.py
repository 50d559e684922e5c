"""Request bodies, with their limits enforced before they are buffered."""

import asyncio
import json
import math
import re
import zlib
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import BaseModel
from starlette.requests import Request
from starlette.types import Message, Receive

from mixwell.api.schema import place
from mixwell.errors import Invalid, Overloaded, TooLarge

MAX_NESTING = 32

_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_FIRST_FIELD = re.compile(rb'\s*\{\s*"(\w+)"\s*:')
_RECORDS = re.compile(rb"(\xef\xbb\xbf)?\s*\[")
_PARSE_INLINE_BYTES = 64 * 1024
_GZIP_START = b"\x1f\x8b"
_GZIP_FORMAT = zlib.MAX_WBITS | 16
_UNPACKED_CHUNK_BYTES = 256 * 1024


@dataclass
class BodyBudget:
    """The bytes of JSON that one process will hold at once, over all of its requests."""

    free: int

    def take(self, size: int) -> None:
        if size > self.free:
            raise Overloaded("The server is holding too many large requests. Try again shortly.")
        self.free -= size

    def give_back(self, size: int) -> None:
        self.free += size


def decompressed(request: Request) -> Request:
    """The request with its gzip encoding undone as it is read, so that limits apply to the unpacked size."""
    if request.headers.get("content-encoding", "").lower() not in ("gzip", "x-gzip"):
        return request
    messages = _gunzip(request)

    async def receive() -> Message:
        return await anext(messages, None) or await request.receive()

    return Request(request.scope, receive)


async def _gunzip(request: Request) -> AsyncIterator[Message]:
    def part(body: bytes, more: bool = True) -> Message:
        return {"type": "http.request", "body": body, "more_body": more}

    inflater, packed = zlib.decompressobj(_GZIP_FORMAT), None
    async for data in request.stream():
        if packed is None and data:  # a proxy may have unpacked the body and left its label
            packed = _GZIP_START.startswith(data[:2])
        if data and not packed:
            yield part(data)
        while packed:
            if inflater.eof and data:  # gzip files can be joined end to end
                inflater = zlib.decompressobj(_GZIP_FORMAT)
            try:
                unpacked = inflater.decompress(data, _UNPACKED_CHUNK_BYTES)
            except zlib.error:
                raise Invalid("The body's gzip is damaged. Send it again.") from None
            data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
            if unpacked:
                yield part(unpacked)
            elif not data:
                break
            await asyncio.sleep(0)  # little input can unpack to much, and other requests must get their turn
    if packed and not inflater.eof:
        raise Invalid("The body's gzip ends early, so it is cut short. Send it again.")
    yield part(b"", more=False)


async def limited(request: Request, limit: int, what: str, remedy: str) -> AsyncIterator[bytes]:
    """The body's chunks. One that declares or turns out to have more than `limit` bytes is refused."""
    too_large = TooLarge(f"{what} is over the limit of {limit:,} bytes. {remedy}")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    size = 0
    async for chunk in request.stream():
        size += len(chunk)
        if size > limit:
            raise too_large
        yield chunk


async def read_body(request: Request) -> bytes:
    """A JSON body's bytes, which count against the process's budget until the request ends."""
    if (encoding := request.headers.get("content-encoding", "").lower()) in ("br", "deflate", "zstd"):
        raise Invalid(f"The body is compressed with {encoding}. Send it plain, or with gzip.")
    budget: BodyBudget = request.app.state.body_budget
    cleanup: AsyncExitStack = request.state.cleanup
    limit = request.app.state.runtime.settings.max_json_bytes
    chunks: list[bytes] = []
    remedy = "Split it, or raise MIXWELL_MAX_JSON_BYTES."
    async for chunk in limited(request, limit, "The JSON body", remedy):
        # A small body always gets in: their number is limited already, and assignment must not queue.
        if chunks or len(chunk) > _PARSE_INLINE_BYTES:
            budget.take(len(chunk))
            cleanup.callback(budget.give_back, len(chunk))
        chunks.append(chunk)
    return b"".join(chunks)


async def parse_body(body: bytes, check: bool = True) -> Any:
    parse = partial(parse_json, body, check=check)
    # Not on the threads that routes share: a large assign call must not queue behind them.
    return parse() if len(body) <= _PARSE_INLINE_BYTES else await asyncio.to_thread(parse)


async def read_json(request: Request, check: bool = True) -> Any:
    """For routes that read their own body."""
    return await parse_body(await read_body(request), check)


async def sniff(request: Request, model: type[BaseModel]) -> tuple[bool, Request]:
    """Whether a body is JSON for `model` and not a file, and a request from which all of it can be read.

    It is if it starts with one of the model's fields, or is labelled JSON and is not a list of records.
    """
    first = await request.receive()
    start, label = first.get("body", b""), request.headers.get("content-type", "")
    field = _FIRST_FIELD.match(start)
    named = field is not None and field[1].decode() in model.model_fields
    labelled = label.partition(";")[0].strip().lower() == "application/json" and not _RECORDS.match(start)
    return named or labelled, Request(request.scope, replay(first, request.receive))


def replay(message: Message, receive: Receive) -> Receive:
    unread = [message]

    async def again() -> Message:
        return unread.pop() if unread else await receive()

    return again


def parse_json(body: bytes, what: str = "The body", check: bool = True) -> Any:
    """With `check`, only JSON that both databases can store: finite numbers, real text and limited depth."""
    try:
        value = json.loads(body)  # unlike faster parsers, it keeps every digit of a long integer id
        if check:
            _check(value, [], what)
    except RecursionError:
        raise Invalid(f"{what} is nested past the limit of {MAX_NESTING} levels. Flatten it.") from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise Invalid(f"{what} is not valid JSON at {where}: {error.msg}.") from None
    except UnicodeDecodeError as error:
        raise Invalid(f"{what} is not UTF-8 at byte {error.start}. Send JSON as UTF-8.") from None
    except ValueError:
        raise Invalid(f"{what} holds a number with thousands of digits. Shorten it.") from None
    return value


def _check(value: object, path: list[int | str], what: str) -> None:
    if isinstance(value, str):
        if _NOT_TEXT.search(value):
            raise _fault(path, what, "must not contain NUL or a lone surrogate")
    elif isinstance(value, float):
        if not math.isfinite(value):
            raise _fault(path, what, "must be a finite number")
    elif isinstance(value, dict | list):
        if len(path) >= MAX_NESTING:
            raise RecursionError
        for step, item in value.items() if isinstance(value, dict) else enumerate(value):
            path.append(step)
            _check(step, path, what)
            _check(item, path, what)
            path.pop()


def _fault(path: list[int | str], what: str, rule: str) -> Invalid:
    field = place(tuple(path))
    return Invalid(f"{field or what}: {rule}.", field or None)
