"""What a `read` key may see: no id, and no value of one unit.

Messages hold those only between the marks that `mixwell.errors.quote_private` writes. Other data is filtered
by the name of its field, because a job's result is stored as plain JSON and has no other type.
"""

import copy
import dataclasses
import re
from collections.abc import Mapping
from typing import Any, TypeVar, cast

from pydantic import BaseModel

from app.base.roles import Principal

T = TypeVar("T")

HIDDEN = "‹hidden›"
MIN_SEGMENT_CLUSTERS = 20  # a value that fewer clusters share may name one person, or be one's outcome

# The second form is in results that release 0.1.0 stored, which has no marks.
_MARKED = re.compile(r"‹[^‹›]*›|(?<=^The segments with ).*(?= have fewer than \d+ clusters)")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# A name that ends in one of these words, as `user_id`, `accountId` and `billing.email` do.
_ID_WORD = re.compile(
    r"(user|session|device|account|customer|cluster|unit|uu|gu|u)?ids?|(e?mail|phone|ip|user|login)(name)?"
    r"|address|token|key|cookie|account|customer|session|cluster"
)


def sees_ids(caller: Principal | None) -> bool:
    return caller is None or caller.role != "read"


def visible(caller: Principal | None, value: T) -> T:
    """`value` as this caller may see it."""
    return value if sees_ids(caller) else redact(value)


def redact(value: T) -> T:
    """A copy without ids and units' values, of any mix of models, dataclasses, dicts, lists and text."""
    return cast(T, _redact(value))


def is_id_name(name: str) -> bool:
    words = _WORD.findall(name)
    return bool(words and _ID_WORD.fullmatch(words[-1].lower()))


def _redact(value: Any, by_id: bool = False) -> Any:
    """`by_id` says that an enclosing object's `segment` names a column of ids."""
    if isinstance(value, str):
        return _MARKED.sub(HIDDEN, value)
    if type(value) in (list, tuple):
        return type(value)(_redact(item, by_id) for item in value)
    fields = _fields(value)
    if not fields:
        return value
    if isinstance(segment := fields.get("segment"), str):
        by_id = is_id_name(segment)
    if "cap" in fields and "effects" in fields:  # a cap that was taken from the data is some unit's value
        fields = {**fields, "cap": None}
    changed = {name: _redact(_filter_field(name, item, by_id), by_id) for name, item in fields.items()}
    if isinstance(value, Mapping):
        return changed
    duplicate = copy.copy(value)
    for name, item in changed.items():
        object.__setattr__(duplicate, name, item)  # it may be frozen
    return duplicate


def _fields(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, BaseModel):
        return dict(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value if isinstance(value, Mapping) else {}


def _filter_field(name: object, value: Any, by_id: bool) -> Any:
    match name, value:
        case "overrides", dict() | list():
            return type(value)()
        case "query", str():
            return HIDDEN
        case "audience" | "when", dict():
            return _without_ids(value)
        case "segments", dict():
            return {key: [] if isinstance(values, list) else values for key, values in value.items()}
        case "segments", list():
            return [item for item in value if not _may_name_someone(_fields(item), by_id)]
    return value


def _may_name_someone(segment: Mapping[str, Any], by_id: bool) -> bool:
    return segment.get("value") is not None and (by_id or segment.get("clusters", 0) < MIN_SEGMENT_CLUSTERS)


def _without_ids(condition: Any) -> Any:
    """An audience's condition, without what it compares id-like attributes with."""
    if isinstance(condition, list):
        return [_without_ids(part) for part in condition]
    if isinstance(condition, dict):
        return {name: HIDDEN if is_id_name(name) else _without_ids(part) for name, part in condition.items()}
    return condition
