"""Reads what an assign call says of its cluster. What cannot be used is left out, and noted."""

from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

from pydantic import TypeAdapter

from app.base.db.columns import to_micros
from app.serving.assignment.schemas import Cluster
from app.serving.events.schemas import EARLIEST_TIME, MAX_SEGMENTS, MOST_AHEAD, CovariateValue, SegmentValue
from mixwell.api.schema import as_utc, to_id, to_time
from mixwell.method.notice import Notice

_EARLIEST, _MOST_AHEAD = to_micros(EARLIEST_TIME), MOST_AHEAD.total_seconds() * 1e6
_MOST_READ = 1_000  # names in one object; this runs on the event loop
_READERS: dict[str, Callable[[Any], Any]] = {
    "segments": TypeAdapter(SegmentValue).validator.validate_python,
    "covariates": TypeAdapter(CovariateValue).validator.validate_python,
}
_RULES = {
    "segments": f"Send an object of up to {MAX_SEGMENTS} values, each short text, an integer or a boolean.",
    "covariates": f"Send an object of up to {MAX_SEGMENTS} values, each a finite number or short text.",
    "attributes": "Send an object.",
    "started_at": "Send an ISO 8601 time, from 2000 up to a day ahead. The time of arrival was used.",
}


def attributes(cluster: Cluster, unusable: set[str]) -> Mapping[str, Any]:
    """What conditions are matched against: the attributes, over the segments as they were sent."""
    segments = cluster.segments if type(cluster.segments) is dict else {}
    if type(cluster.attributes) is dict:
        return segments | cluster.attributes if segments else cluster.attributes
    if cluster.attributes is not None:
        unusable.add("attributes")
    return segments


def started_at(value: object, arrival: int, unusable: set[str]) -> int | None:
    """In microseconds since 1970."""
    if value is None:
        return None
    try:
        if _EARLIEST <= (micros := to_micros(as_utc(to_time(value)))) <= arrival + _MOST_AHEAD:
            return micros
    except ValueError:
        pass
    unusable.add("started_at")
    return None


def labels(field: str, given: object, unusable: set[str]) -> dict[str, Any] | None:
    """The segments or covariates that can be stored. A null stands for no value."""
    if type(given) is not dict:
        if given is not None:
            unusable.add(field)
        return None
    valid: dict[str, Any] = {}
    read = _READERS[field]
    for name, value in islice(given.items(), _MOST_READ):
        if value is None:
            continue
        if len(valid) == MAX_SEGMENTS:
            unusable.add(field)
            break
        try:
            valid[to_id(name)] = read(value)
        except ValueError:
            unusable.add(field)
    return valid


def notices(unusable: set[str]) -> list[Notice]:
    return [
        Notice("left_out", f"Some or all of {field} was left out. {_RULES[field]}")
        for field in sorted(unusable)
    ]
