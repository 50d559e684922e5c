"""The building blocks of requests and replies."""

import re
import unicodedata
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetCoreSchemaHandler,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
)

from mixwell.errors import Invalid, InvalidValue
from mixwell.method.limits import MAX_ID_BYTES

M = TypeVar("M", bound=BaseModel)

_SPACED_ZONE = re.compile(r"(?: ?UTC| ?GMT| ([+-]\d\d(?::?\d\d)?))$")


def _fail_fast(schema: object) -> None:
    """Stop each list at its first bad item: describing a million of them would take seconds and gigabytes."""
    if isinstance(schema, dict) and schema.get("type") == "list":
        schema["fail_fast"] = True
    for part in schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ():
        _fail_fast(part)


class Request(BaseModel):
    """Unknown fields are refused, so that a typo cannot change anything silently."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: type[BaseModel], handler: GetCoreSchemaHandler) -> Any:
        schema = handler(source)
        _fail_fast(schema)
        return schema


class Reply(BaseModel):
    model_config = ConfigDict(from_attributes=True)


def example(*values: dict[str, Any]) -> ConfigDict:
    """A `model_config` that shows these examples in the API reference."""
    return ConfigDict(json_schema_extra={"examples": list(values)})


def to_id(value: object) -> str:
    """An id is opaque text, and an integer means its digits."""
    if type(value) is int:
        value = str(value)
    if type(value) is not str:
        raise ValueError("must be text or a whole number")
    if not 0 < len(value.encode()) <= MAX_ID_BYTES:
        raise ValueError(f"must be 1 to {MAX_ID_BYTES} bytes long")
    if "\0" in value:
        raise ValueError("must not contain NUL")
    return value


def to_time(value: object) -> datetime:
    """ISO 8601, or as warehouses write it: with " UTC" or " -0800" at the end."""
    # Numbers are refused: seconds and milliseconds since 1970 cannot be told apart with certainty.
    if isinstance(value, str) and (" " in value or value.endswith(("UTC", "GMT"))):
        value = _SPACED_ZONE.sub(lambda found: found[1] or "Z", value.strip())
    try:
        time = value if isinstance(value, datetime) else datetime.fromisoformat(value)  # type: ignore[arg-type]
        as_utc(time)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("must be an ISO 8601 time, such as 2026-01-31T18:00:00Z") from None
    return time


def as_utc(time: datetime) -> datetime:
    """A time with no zone is taken as UTC."""
    return time.replace(tzinfo=UTC) if time.tzinfo is None else time.astimezone(UTC)


def _one_line(text: str) -> str:
    if not text.strip() or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        raise ValueError("must be one line of text")
    return text.strip()


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


_TEXT_SCHEMA = {"type": "string", "minLength": 1, "maxLength": MAX_ID_BYTES}

Id = Annotated[
    str,
    PlainValidator(to_id),
    WithJsonSchema({"anyOf": [_TEXT_SCHEMA, {"type": "integer"}]}, mode="validation"),
    WithJsonSchema({"type": "string"}, mode="serialization"),
]
Key = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
Name = Annotated[
    str,
    Field(min_length=1, max_length=100, description="A name to find it by. It need not be unique."),
    AfterValidator(_one_line),
]
Number = Annotated[float, Field(strict=True, ge=-1e30, le=1e30)]
Fraction = Annotated[float, Field(ge=0, le=1), BeforeValidator(_not_boolean)]
Seed = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_not_boolean)]
# It keeps a missing zone, so that the service can say that it assumed one. Pass it through `as_utc`.
Time = Annotated[datetime, BeforeValidator(to_time)]


def place(location: tuple[int | str, ...]) -> str:
    """Write ("exposures", 3, "unit_id") as exposures[3].unit_id."""
    steps = (f"[{step}]" if isinstance(step, int) else f".{step[:64]}" for step in location)
    return "".join(steps).removeprefix(".").encode(errors="backslashreplace").decode()


def explain(error: Any, location: tuple[int | str, ...]) -> Invalid:
    """One of pydantic's errors, as a sentence that names the field."""
    field = place(location) or None
    if error["type"] == "missing":
        return Invalid(f"{field or 'A JSON body'} is required.", field)
    if error["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        return Invalid(f"{field} is not a known field: check its spelling or remove it.", field)
    reason = error["msg"].removeprefix("Value error, ").removesuffix(".")
    return InvalidValue(f"{reason}.", field) if field else Invalid(f"{reason}.")


def validate(model: type[M], data: object) -> M:
    """Validate data that did not come through a route, and raise the error that a route would."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        raise explain(first, first["loc"]) from None
