"""Flags that several commands take. It imports little, so that `--help` stays instant."""

from collections.abc import Iterable
from enum import StrEnum

from app.errors import Invalid


class Errors(StrEnum):
    cr2 = "cr2"
    hc1 = "hc1"


class Sharing(StrEnum):
    per_arm = "per_arm"
    shared = "shared"
    shrunk = "shrunk"


def parse_groups(entries: list[str] | None) -> dict[str, list[str]]:
    """From `--group NAME=ARM,ARM`."""
    groups = _named((entry.partition("=") for entry in entries or []), "--group", "NAME=ARM,ARM")
    return {name: _items(arms) for name, arms in groups.items()}


def parse_features(entries: list[str] | None) -> dict[str, dict[str, float]]:
    """From `--feature NAME=ARM:VALUE,ARM:VALUE`."""
    features = _named((entry.partition("=") for entry in entries or []), "--feature", "NAME=ARM:VALUE,...")
    return {name: parse_numbers(_items(values), "--feature", ":") for name, values in features.items()}


def parse_numbers(entries: list[str] | None, flag: str, sign: str = "=") -> dict[str, float]:
    """From `ARM=NUMBER`, split at the last sign, since an arm's name may hold one."""
    texts = _named((entry.rpartition(sign) for entry in entries or []), flag, f"ARM{sign}NUMBER")
    numbers = {}
    for name, text in texts.items():
        try:
            numbers[name] = float(text)
        except ValueError:
            raise Invalid(f"{flag} gives {name!r} the value {text!r}. Give a number, such as 0.5.") from None
    return numbers


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def _named(entries: Iterable[tuple[str, str, str]], flag: str, form: str) -> dict[str, str]:
    values = {}
    for name, sign, value in entries:
        if not sign or name in values:
            raise Invalid(f"{flag} got {name + sign + value!r}. Give each name once, as {form}.")
        values[name] = value
    return values
