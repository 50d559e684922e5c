"""Completes the OpenAPI document with what the route class does for every call."""

from typing import Any

from pydantic import BaseModel

from app.base.web.problems import MEDIA_TYPE, ProblemDocument
from app.base.web.route import ROLE
from app.base.web.uploads import FILE_CONTENT

_SCHEMAS = "#/components/schemas/"
_described: set[type[BaseModel]] = {ProblemDocument}


def body(model: type[BaseModel] | None = None, *, file: bool = False) -> dict[str, Any]:
    """The `openapi_extra` of a route that reads its own body: JSON, a file, or either."""
    content = dict(FILE_CONTENT) if file else {}
    if model is not None:
        _described.add(model)
        content = {"application/json": {"schema": {"$ref": _SCHEMAS + model.__name__}}, **content}
    return {"requestBody": {"required": True, "content": content}}


def complete(document: dict[str, Any]) -> dict[str, Any]:
    components = document.setdefault("components", {})
    components["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    schemas = components.setdefault("schemas", {})
    for unused in ("HTTPValidationError", "ValidationError"):
        schemas.pop(unused, None)
    for model in sorted(_described, key=lambda model: model.__name__):
        schema = model.model_json_schema(ref_template=_SCHEMAS + "{model}")
        for name, definition in {**schema.pop("$defs", {}), model.__name__: schema}.items():
            if (
                schemas.setdefault(name, definition).get("properties", {}).keys()
                != definition.get("properties", {}).keys()
            ):
                raise TypeError(f"Two models of the API are named {name}.")
    for operations in document["paths"].values():
        for operation in operations.values():
            _complete_operation(operation)
    _flatten_tuples(schemas)
    return document


def _flatten_tuples(node: Any) -> None:
    """Write tuples as arrays of a fixed length. Some OpenAPI tools misread `prefixItems`."""
    if isinstance(node, dict) and (items := node.pop("prefixItems", None)):
        node["items"] = items[0] if items.count(items[0]) == len(items) else {"anyOf": items}
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _flatten_tuples(child)


def _complete_operation(operation: dict[str, Any]) -> None:
    if ROLE in operation:
        operation["security"] = [{"key": []}]
    responses = operation["responses"]
    if "HTTPValidationError" in str(responses.get("422")):
        del responses["422"]
    content = {MEDIA_TYPE: {"schema": {"$ref": _SCHEMAS + "ProblemDocument"}}}
    responses.setdefault("4XX", {"description": "Refused; `detail` says why.", "content": content})
    responses.setdefault("503", {"description": "Not now; see Retry-After.", "content": content})
