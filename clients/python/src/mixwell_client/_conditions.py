"""Conditions on a cluster's attributes, in GrowthBook's syntax, compiled to functions.

The server and the Python client each hold a copy of this file, and a test keeps the two the same.
"""

import json
import operator
import re
from collections.abc import Callable, Hashable, Mapping
from datetime import date
from decimal import Decimal
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

MAX_CONDITION_BYTES = 32_768
MAX_DEPTH = 10
MAX_LIST_ITEMS = 1_000  # a longer list among the attributes equals nothing, and is in no list
MAX_NUMERIC_TEXT = 100  # longer text is neither a number nor a version

Test = Callable[[Any], bool]

_SAFE_INTEGER = 2**53  # from here on, JavaScript rounds
_LISTS = (list, tuple, set, frozenset)
_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_ORDERS = {"lt": operator.lt, "lte": operator.le, "gt": operator.gt, "gte": operator.ge}
_VERSION_ORDERS = {f"$v{name}": test for name, test in _ORDERS.items()} | {
    "$veq": operator.eq,
    "$vne": operator.ne,
}
_OPERATORS = ["$eq", "$ne", *(f"${name}" for name in _ORDERS), "$in", "$nin", "$exists", "$not"]


def compile_condition(condition: object) -> Test:
    """A function of a mapping of attributes. Raises ValueError for a condition that cannot be evaluated."""
    _check_values(condition, MAX_DEPTH)
    if len(json.dumps(condition, separators=(",", ":"))) > MAX_CONDITION_BYTES:
        raise ValueError(f"must be at most {MAX_CONDITION_BYTES:,} bytes of JSON")
    return _condition(condition)


def _check_values(value: object, depth: int) -> None:
    if isinstance(value, dict | list):
        if not depth:
            raise ValueError(f"must not nest objects and lists more than {MAX_DEPTH} deep")
        if len(value) > MAX_CONDITION_BYTES:
            raise ValueError(f"must be at most {MAX_CONDITION_BYTES:,} bytes of JSON")
        for part in value.values() if isinstance(value, dict) else value:
            _check_values(part, depth - 1)
    elif isinstance(value, int | float) and not abs(value) < _SAFE_INTEGER:
        raise ValueError("a number must be below 2^53 in size; write a longer id as text")


def _condition(condition: object) -> Test:
    if not isinstance(condition, dict):
        raise ValueError('a condition must be an object, such as {"device": "tv"}')
    return _all([_clause(name, operand) for name, operand in condition.items()])


def _clause(name: str, operand: object) -> Test:
    if not name.startswith("$"):
        return _attribute(name, _value_test(operand))
    if name == "$not":
        return _not(_condition(operand))
    if name not in ("$and", "$or", "$nor"):
        raise ValueError(f"{name[:40]!r} cannot join conditions; use $and, $or, $nor or $not")
    if not isinstance(operand, list):
        raise ValueError(f"{name} takes a list of conditions")
    tests = [_condition(part) for part in operand]
    if name == "$and":
        return _all(tests)
    none = _all([_not(test) for test in tests]) if tests else lambda _: False  # an empty $or matches
    return none if name == "$nor" else _not(none)


def _attribute(name: str, test: Test) -> Test:
    """A dotted name is a path, unless an attribute has that very name."""
    if "." not in name:
        return lambda attributes: test(attributes.get(name))
    path = name.split(".")

    def nested(value: Any) -> bool:
        if name in value:
            return test(value[name])
        for step in path:
            value = value.get(step) if type(value) is dict or isinstance(value, Mapping) else None
        return test(value)

    return nested


def _value_test(operand: object) -> Test:
    if isinstance(operand, dict) and any(name.startswith("$") for name in operand):
        return _all([_operator(name, argument) for name, argument in operand.items()])
    return _operator("$eq", operand)


def _operator(name: str, operand: Any) -> Test:
    if name in ("$eq", "$ne"):
        test = _equals(operand)
        return test if name == "$eq" else _not(test)
    if name in ("$in", "$nin"):
        test = _among(name, operand)
        return test if name == "$in" else _not(test)
    if name == "$not":
        return _not(_value_test(operand))
    if name == "$exists":
        if not isinstance(operand, bool):
            raise ValueError("$exists takes true or false")
        return lambda value: (value is not None) is operand
    if name in _VERSION_ORDERS:
        return _version_test(name, operand)
    if name in _OPERATORS:
        return _order_test(name, operand)
    known = " ".join([*_OPERATORS, *_VERSION_ORDERS])
    raise ValueError(f"{name[:40]!r} is not an operator on an attribute. They are {known}")


def _equals(operand: object) -> Test:
    depth = MAX_DEPTH if isinstance(operand, dict | list) else 0
    wanted = _key(operand, depth)
    return lambda value: bool((value if type(value) is str else _key(value, depth)) == wanted)


def _among(name: str, operand: object) -> Test:
    """A list among the attributes matches if any of its items does."""
    if not isinstance(operand, list) or any(isinstance(item, dict | list) for item in operand):
        raise ValueError(f"{name} takes a list of text, numbers, true, false or null")
    keys = frozenset(_key(item, 0) for item in operand)

    def test(value: Any) -> bool:
        if type(value) is str:
            return value in keys
        if isinstance(value, _LISTS) and len(value) <= MAX_LIST_ITEMS:
            return any(_key(item, 0) in keys for item in value)
        return _key(value, 0) in keys

    return test


def _key(value: Any, depth: int) -> Hashable:
    """Equal values have equal keys. As in segments, a whole number or a boolean equals its text."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Integral):
        return str(int(value))
    if isinstance(value, Real | Decimal):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < _SAFE_INTEGER else number
    if isinstance(value, (*_LISTS, Mapping)):
        if not depth or len(value) > MAX_LIST_ITEMS:
            return object()
        if isinstance(value, Mapping):
            return frozenset((name, _key(item, depth - 1)) for name, item in value.items())
        return tuple(_key(item, depth - 1) for item in value)
    return value.isoformat() if isinstance(value, date) else str(value)  # such as a UUID


def _order_test(name: str, operand: object) -> Test:
    """Text against text is in Unicode order. Otherwise both must be numbers, and a missing value is 0."""
    if isinstance(operand, bool) or not isinstance(operand, str | int | float):
        raise ValueError(f"{name} takes a number or text")
    compare, bound = _ORDERS[name[1:]], _number(operand)

    def test(value: Any) -> bool:
        if type(value) is int or type(value) is float:
            return bool(compare(value, bound))
        if isinstance(value, str | date) and isinstance(operand, str):
            return bool(compare(value if isinstance(value, str) else value.isoformat(), operand))
        return bool(compare(_number(value), bound))

    return test


def _number(value: Any) -> Any:
    """NaN, with which every comparison is false, for what is not a number."""
    if isinstance(value, str):
        return float(value if len(value) <= MAX_NUMERIC_TEXT and _DECIMAL.fullmatch(value) else "nan")
    if value is None:
        return 0
    return value if isinstance(value, Real | Decimal) and not isinstance(value, bool) else float("nan")


def _version_test(name: str, operand: object) -> Test:
    """A whole number is a version of one part. Anything else that is not text is version 0."""
    if not isinstance(operand, str) or not 0 < len(operand) <= MAX_NUMERIC_TEXT:
        raise ValueError(f'{name} takes a version as text, such as "4.2.0"')
    compare, bound = _VERSION_ORDERS[name], _sortable_version(operand)

    def test(value: Any) -> bool:
        if type(value) is not str:
            value = None if isinstance(value, bool) else _key(value, 0)
            value = value if isinstance(value, str) else ""
        return bool(compare(_sortable_version(value if len(value) <= MAX_NUMERIC_TEXT else ""), bound))

    return test


@lru_cache(maxsize=1024)
def _sortable_version(version: str) -> str:
    """Numbers are right-aligned, and a release of three parts sorts after its pre-releases."""
    parts = re.split(r"[-.]", (version or "0").removeprefix("v").partition("+")[0])
    aligned = [part.rjust(20) if part.isascii() and part.isdigit() else part for part in parts]
    return "-".join([*aligned, "~"] if len(parts) == 3 else aligned)


def _all(tests: list[Test]) -> Test:
    if len(tests) == 1:
        return tests[0]

    def every(value: Any) -> bool:
        for test in tests:  # noqa: SIM110 - a generator costs more than the tests do
            if not test(value):
                return False
        return True

    return every


def _not(test: Test) -> Test:
    return lambda value: not test(value)
