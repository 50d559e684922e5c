"""The OpenAPI document, rearranged for people to read."""

import json
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from markupsafe import Markup, escape

from app.base.web.route import ROLE

Json = dict[str, Any]

_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
_ID_NAMES = {"designs": "DESIGN_ID", "datasets": "DATASET_ID", "jobs": "JOB_ID", "keys": "KEY_ID"}
_ONE_LINE = 80


@dataclass(frozen=True)
class Field:
    name: str
    kind: Markup
    required: bool
    default: str | None
    description: Markup


@dataclass(frozen=True)
class Shape:
    """A named object."""

    name: str
    description: Markup
    fields: list[Field]


@dataclass(frozen=True)
class Call:
    id: str
    method: str
    path: str
    title: str
    description: Markup
    role: str | None
    parameters: list[Field]
    body: Shape | None
    takes_file: bool
    replies: list[tuple[str, Markup]]
    examples: list[str]


@dataclass(frozen=True)
class Reference:
    groups: dict[str, list[Call]]
    shapes: list[Shape]


def read(document: Json) -> Reference:
    schemas: Json = document["components"]["schemas"]
    groups: dict[str, list[Call]] = {}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            call = _call(method.upper(), path, operation, schemas)
            groups.setdefault(operation.get("tags", ["Other"])[0], []).append(call)
    return Reference(groups, [_shape(name, schemas[name]) for name in sorted(schemas)])


def _call(method: str, path: str, operation: Json, schemas: Json) -> Call:
    content = operation.get("requestBody", {}).get("content", {})
    name = _referred(content.get("application/json", {}).get("schema", {}))
    parameters = operation.get("parameters", [])
    query = [p for p in parameters if p["in"] == "query"]
    takes_file = "application/octet-stream" in content
    return Call(
        id=operation["operationId"],
        method=method,
        path=path,
        title=operation["summary"].capitalize().replace("sql", "SQL"),
        description=_prose(operation.get("description", "")),
        role=operation.get(ROLE),
        parameters=[_field(p["name"], p["schema"] | p, p.get("required", False)) for p in query],
        body=_shape(name, schemas[name]) if name else None,
        takes_file=takes_file,
        replies=[(status, _reply(reply)) for status, reply in operation["responses"].items() if status < "4"],
        examples=list(_examples(method, path, operation, schemas.get(name or "", {}), takes_file)),
    )


def _examples(method: str, path: str, operation: Json, body: Json, takes_file: bool) -> Iterator[str]:
    resource = path.removeprefix("/v1").split("/")[1]
    path = path.replace("{key}", "player" if resource == "studies" else "bitrate")
    path = path.replace("{id}", _ID_NAMES.get(resource, "ID"))
    needed = [p for p in operation.get("parameters", []) if p["in"] == "query" and p.get("required")]
    query = "&".join(f"{p['name']}={(p['schema'].get('enum') or [p['name'].upper()])[0]}" for p in needed)
    lines = [f'curl {"" if method == "GET" else f"-X {method} "}"$MIXWELL_URL{path}{query and "?"}{query}"']
    if operation.get(ROLE):
        lines.append('-H "Authorization: Bearer $MIXWELL_KEY"')
    endings = [
        ['-H "Content-Type: application/json"', f"-d {_quoted(value)}"] for value in body.get("examples", [])
    ]
    if takes_file:
        endings.append(["-F file=@data.csv"])
    for ending in endings or [[]]:
        yield " \\\n  ".join([*lines, *ending])


def _quoted(value: Json) -> str:
    text = json.dumps(value, ensure_ascii=False)
    if len(text) > _ONE_LINE:
        text = (
            "{"
            + ",\n       ".join(json.dumps({k: v}, ensure_ascii=False)[1:-1] for k, v in value.items())
            + "}"
        )
    return shlex.quote(text)


def _reply(reply: Json) -> Markup:
    kinds = [
        _kind(media.get("schema", {})) if kind == "application/json" else escape(kind)
        for kind, media in reply.get("content", {}).items()
    ]
    plain = reply["description"] == "Successful Response"
    return Markup(" or ").join(kinds) or _prose("No body." if plain else reply["description"])


def _shape(name: str, schema: Json) -> Shape:
    required = schema.get("required", [])
    fields = [_field(key, value, key in required) for key, value in schema.get("properties", {}).items()]
    return Shape(name, _prose(schema.get("description", "")), fields)


def _field(name: str, schema: Json, required: bool) -> Field:
    default = schema.get("default")
    shown = None if default in (None, [], {}) or isinstance(default, dict) else json.dumps(default)
    return Field(name, _kind(schema), required, shown, _prose(schema.get("description", "")))


def _referred(schema: Json) -> str | None:
    references = (option["$ref"] for option in schema.get("anyOf", [schema]) if "$ref" in option)
    return next((reference.rpartition("/")[2] for reference in references), None)


def _kind(schema: Json) -> Markup:
    if "$ref" in schema:
        return Markup('<a href="#schema-{0}">{0}</a>').format(_referred(schema))
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return Markup(" or ").join(dict.fromkeys(map(_kind, options)))
    if values := schema.get("enum") or ([schema["const"]] if "const" in schema else None):
        return Markup(" or ").join(Markup("<code>{}</code>").format(json.dumps(value)) for value in values)
    if "prefixItems" in schema:
        return Markup("[{}]").format(Markup(", ").join(map(_kind, schema["prefixItems"])))
    if schema.get("type") == "array":
        return Markup("list of {}").format(_inner(schema.get("items", {})))
    if isinstance(schema.get("additionalProperties"), dict):
        return Markup("map of {}").format(_inner(schema["additionalProperties"]))
    kind = "time" if schema.get("format") == "date-time" else schema.get("type", "any")
    bounds = ", ".join(f"{sign} {schema[bound]:g}" for bound, sign in _BOUNDS.items() if bound in schema)
    return escape(f"{kind if isinstance(kind, str) else ' or '.join(kind)} {bounds}".strip())


def _inner(schema: Json) -> Markup:
    kind = _kind(schema)
    return Markup("({})").format(kind) if " or " in kind else kind


def _prose(text: str) -> Markup:
    """Docstrings use one piece of Markdown: code between backticks."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))
