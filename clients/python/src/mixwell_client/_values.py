"""The caller's ids, times and labels, in the forms that the server takes, and the bodies of requests."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from json.encoder import encode_basestring_ascii as quoted
from typing import Any
from uuid import UUID

from mixwell_client._recipe import Assignment

MAX_ID_BYTES = 256
MAX_LABELS = 32  # segments, and covariates
MAX_NUMBER = 1e100

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_YEAR_2000 = 946_684_800_000_000
_DAY = 86_400_000_000

Labels = dict[Any, Any] | None
# One call to `assign`: the count of units, the cluster, the units, their assignments, when they were exposed
# and when the cluster began, in microseconds, and its segments and covariates.
Call = tuple[int, bytes, list[bytes], Sequence[Assignment], int, int, Labels, Labels]
Event = tuple[int, dict[str, object]]  # a count of one, and its fields


def encode_id(value: object) -> bytes | None:
    """An id's bytes, or None if the server would refuse it."""
    try:
        if isinstance(value, str):
            encoded = value.encode()
        elif isinstance(value, UUID):
            encoded = str(value).encode()
        elif hasattr(value, "__index__") and not isinstance(value, bool):
            encoded = b"%d" % value.__index__()
        else:
            return None
    except Exception:
        return None
    return encoded if 0 < len(encoded) <= MAX_ID_BYTES and 0 not in encoded else None


def encode_ids(ids: Sequence[Any]) -> list[bytes] | None:
    """The bytes of all the ids, or None unless all are valid text. One pass in C does the checking."""
    try:
        joined = "\0".join(ids).encode()
    except (TypeError, UnicodeError):
        return None
    encoded = joined.split(b"\0")
    short = len(joined) <= MAX_ID_BYTES or max(map(len, encoded)) <= MAX_ID_BYTES
    return encoded if short and len(encoded) == len(ids) and all(encoded) else None


def id_text(value: object) -> str | None:
    encoded = encode_id(value)
    return None if encoded is None else encoded.decode()


def number(value: Any) -> float | None:
    """None for text, and for what the server would refuse."""
    try:
        return (
            float(value) if not isinstance(value, str | bytes) and abs(float(value)) <= MAX_NUMBER else None
        )
    except Exception:
        return None


def to_micros(value: Any, now: int) -> int | None:
    """From a datetime, ISO 8601 or seconds since 1970. None unless from 2000 on, and at most a day ahead."""
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(moment, datetime):
            micros: int = ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
        else:
            micros = round(float(moment) * 1e6)
    except Exception:
        return None
    return micros if _YEAR_2000 <= micros <= now + _DAY else None


def time_text(micros: int) -> str:
    return (_EPOCH + micros * _MICROSECOND).isoformat()


def encode_exposures(batch: Iterable[Call], warn: Callable[[str], None]) -> bytes:
    """What a call's exposures share is serialised once."""
    exposures = []
    for _, cluster, units, assignments, exposed_at, started_at, segments, covariates in batch:
        shared = (
            f'{{"cluster_id":{quoted(cluster.decode())},"revision":{assignments[0].revision},'
            f'"exposed_at":"{time_text(exposed_at)}",'
        )
        if started_at != exposed_at:
            shared += f'"started_at":"{time_text(started_at)}",'
        if segments:
            shared += f'"segments":{_encode_labels("segments", segments, _segment, warn)},'
        if covariates:
            shared += f'"covariates":{_encode_labels("covariates", covariates, _covariate, warn)},'
        exposures += [
            f'{shared}"unit_id":{quoted(unit.decode())},"arm":{quoted(assignment.arm)}}}'
            for unit, assignment in zip(units, assignments, strict=True)
        ]
    return f'{{"exposures":[{",".join(exposures)}]}}'.encode()


def encode_events(batch: Iterable[Event]) -> bytes:
    return json.dumps({"events": [fields for _, fields in batch]}, separators=(",", ":")).encode()


def _encode_labels(
    field: str, labels: Mapping[Any, Any], read: Callable[[Any], object], warn: Callable[[str], None]
) -> str:
    """One that the server would refuse is left out, so that it does not cost the exposure."""
    pairs = [(id_text(name), read(value)) for name, value in labels.items() if value is not None]
    valid = [(name, value) for name, value in pairs if name and value is not None][:MAX_LABELS]
    if len(valid) < len(pairs):
        warn(f"Some {field} were left out: they were not valid, or there were more than {MAX_LABELS}.")
    return json.dumps(dict(valid))


def _segment(value: object) -> str | None:
    return str(value).lower() if isinstance(value, bool) else id_text(value)


def _covariate(value: object) -> str | float | None:
    return id_text(value) if isinstance(value, str | UUID) else number(value)
