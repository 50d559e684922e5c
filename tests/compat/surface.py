"""What programs can depend on, and what would break them."""

import inspect
import re
from enum import Enum
from pathlib import Path

import typer

import mixwell
import mixwell_client
from app.base.settings import Settings
from app.cli import cli
from app.main import create_api

JS_TYPES = Path(__file__).parents[2] / "clients" / "js"
# Members of the library's classes that its reference leaves out.
_INTERNAL = {"within", "worded", "wording", "is_plain", "sources"}


def openapi():
    return create_api().openapi()


def facts():
    """Commands, settings, the library and the clients, as lines. A line that goes away is a break."""
    lines = [*_command(typer.main.get_command(cli), "mixwell"), *_js_client()]
    lines += [*_package("python ", mixwell_client), *_package("mixwell.", mixwell)]
    return sorted({*lines, *(f"setting MIXWELL_{name.upper()}" for name in Settings.model_fields)})


def _command(command, path):
    required = [parameter.name for parameter in command.params if parameter.required]
    yield f"{path} requires {required}"
    for parameter in command.params:
        default = (
            ""
            if parameter.default is None
            else f" = {getattr(parameter.default, 'value', parameter.default)}"
        )
        for flag in [*parameter.opts, *parameter.secondary_opts]:
            yield f"{path} {flag}{default}"
            if parameter.multiple:
                yield f"{path} {flag} (repeatable){default}"
            choices = type(parameter.default) if isinstance(parameter.default, Enum) else ()
            yield from (f"{path} {flag} accepts {choice.value}" for choice in choices)
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(inner, f"{path} {name}")


def _package(prefix, package):
    for name in package.__all__:
        thing = getattr(package, name)
        yield from _callable(prefix + name, thing)
        own = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("mixwell")]
        members = {member for base in own for member in (*vars(base), *inspect.get_annotations(base))}
        for member in (member for member in members - _INTERNAL if not member.startswith(("_", "model_"))):
            yield from _callable(f"{prefix}{name}.{member}", getattr(thing, member, None))


def _callable(path, thing):
    yield path
    if inspect.isfunction(thing) or inspect.isclass(thing):
        parameters = list(inspect.signature(thing).parameters.values())
        yield f"{path} requires {[p.name for p in parameters if p.default is p.empty]}"
        for position, parameter in enumerate(parameters):
            yield f"{path}({parameter.name})"
            if isinstance(parameter.default, str | int | float):
                yield f"{path}({parameter.name}) = {parameter.default!r}"
            if parameter.kind is not parameter.KEYWORD_ONLY:
                yield f"{path}({parameter.name}) at {position}"


def _js_client():
    owner = ""
    for file in sorted(path for path in JS_TYPES.rglob("*.d.ts") if "node_modules" not in path.parts):
        for line in file.read_text().splitlines():
            if exported := re.match(r"export (?:declare )?\w+ (\w+)", line):
                owner = exported[1]
                yield f"js {owner}"
            elif member := re.match(r"  (?:readonly |static |get )*(\w+\??)[:(]", line):
                yield f"js {owner}.{member[1]}"


_FLOORS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_CEILINGS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")


class Comparison:
    """Requests may only be accepted more widely, and replies may only promise more."""

    def __init__(self, old, new):
        self.old, self.new = old, new

    def breaks(self):
        for path, operations in self.old["paths"].items():
            for method, old in operations.items():
                where, new = f"{method.upper()} {path}", self.new["paths"].get(path, {}).get(method)
                yield from [f"{where} is gone"] if new is None else self._operation(where, old, new)

    def _operation(self, where, old, new):
        if old.get("x-role") != new.get("x-role"):
            yield f"{where} needs another role"
        yield from self._schema(f"{where} parameters", _as_object(old), _as_object(new), sent=True)
        old_body, new_body = old.get("requestBody", {}), new.get("requestBody", {})
        if new_body.get("required") and not old_body.get("required"):
            yield f"{where} now needs a body"
        yield from self._content(f"{where} body", old_body, new_body, sent=True)
        for status, reply in old["responses"].items():
            if status not in new["responses"]:
                yield f"{where} no longer answers {status}"
            else:
                yield from self._content(f"{where} {status}", reply, new["responses"][status], sent=False)

    def _content(self, where, old, new, sent):
        for kind, content in old.get("content", {}).items():
            if kind not in new.get("content", {}):
                yield f"{where} is no longer {kind}"
            else:
                yield from self._schema(
                    where, content.get("schema", {}), new["content"][kind].get("schema", {}), sent
                )

    def _schema(self, where, old, new, sent):
        """Each form that a program may send must still fit one that is taken; the reverse for replies."""
        olds, news = _forms(self.old, old), _forms(self.new, new)
        for narrow in olds if sent else news:
            pairs = [
                (narrow, wide) if sent else (wide, narrow)
                for wide in (news if sent else olds)
                if _fits(narrow, wide)
            ]
            faults = [list(self._form(where, *pair, sent)) for pair in pairs]
            yield from min(faults, key=len, default=[f"{where} changed type"])

    def _form(self, where, old, new, sent):
        required = set(new.get("required", ())), set(old.get("required", ()))
        for name in required[0] - required[1] if sent else required[1] - required[0]:
            yield f"{where}.{name} is {'now required' if sent else 'no longer promised'}"
        if sent:
            yield from (f"{where} {rule}" for rule in _tightened(old, new))
        for name, field in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self._schema(f"{where}.{name}", field, new["properties"][name], sent)
            else:
                yield f"{where}.{name} is gone"
        for part in ("items", "additionalProperties"):
            if isinstance(old.get(part), dict) and isinstance(new.get(part), dict):
                yield from self._schema(f"{where}[]", old[part], new[part], sent)


def _as_object(operation):
    parameters = operation.get("parameters", [])
    required = [parameter["name"] for parameter in parameters if parameter.get("required")]
    return {
        "properties": {parameter["name"]: _once_or_repeated(parameter["schema"]) for parameter in parameters},
        "required": required,
    }


def _once_or_repeated(schema):
    """An address has no null, only a parameter that is left out; and a list of one is a lone value."""
    forms = [form for form in schema.get("anyOf", [schema]) if form.get("type") != "null"]
    forms += [form["items"] for form in forms if form.get("type") == "array"]
    return {"anyOf": forms} | ({"default": schema["default"]} if "default" in schema else {})


def _forms(document, schema):
    if "$ref" in schema:
        return _forms(document, document["components"]["schemas"][schema["$ref"].rpartition("/")[2]])
    outer = {"default": schema["default"]} if "default" in schema else {}
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return [form | outer for option in options for form in _forms(document, option)]
    if isinstance(schema.get("type"), list):
        return [schema | {"type": kind} for kind in schema["type"]]
    return [schema]


def _fits(narrow, wide):
    kinds = narrow.get("type"), wide.get("type")
    return kinds[1] in (None, kinds[0]) or kinds == ("integer", "number")


def _tightened(old, new):
    for rule in (*_FLOORS, *_CEILINGS):
        sign = 1 if rule in _FLOORS else -1
        if rule in new and (rule not in old or sign * new[rule] > sign * old[rule]):
            yield f"has a tighter {rule}"
    if "enum" in new and not ("enum" in old and set(old["enum"]) <= set(new["enum"])):
        yield "takes fewer values"
    if new.get("pattern") not in (None, old.get("pattern")):
        yield "has another pattern"
    if "default" in old and old["default"] != new.get("default"):
        yield "has another default"
