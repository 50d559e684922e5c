"""What a person typed, read as values, and kept so that a refused form comes back as it was."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, Self
from urllib.parse import parse_qsl

from app.dashboard.formats import words
from mixwell.errors import Call, Invalid, InvalidValue, Listing, MixwellError, Option, TooLarge, Wording

MAX_BYTES = 256 * 1024
_MAX_FIELDS = 2000
_KEY = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, ]\d{3})+")


class PageWording(Wording):
    """Writes an error's remedy in terms of forms and pages."""

    def option(self, option: Option) -> str:
        name = f"“{words(option.name)}”"
        if isinstance(option.value, bool):
            return f"{name} to {'yes' if option.value else 'no'}"
        return name if option.value is None else f"{name} to {option.value}"

    def listing(self, listing: Listing) -> str:
        return f"the {words(listing.kind)} page"

    def call(self, call: Call) -> str:
        return f"“{call.label}”"


PAGE_WORDING = PageWording()


class Form:
    """Fields are named as in the API, so that a service's error finds the field that it is about."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs:
            self._values.setdefault(name, []).append(value)
        self.error: MixwellError | None = None
        self.error_shown = False
        self.refused = True  # whether an error means that what was sent has been refused

    @classmethod
    def parse(cls, body: bytes) -> Self:
        try:
            return cls(parse_qsl(body.decode(errors="replace"), True, max_num_fields=_MAX_FIELDS))
        except ValueError:
            raise TooLarge(f"The form has over {_MAX_FIELDS:,} fields, which is the limit.") from None

    @property
    def action(self) -> str:
        return self.typed("action")

    def of(self, action: str) -> "Form":
        """This form if it is the one that was sent, else an empty one."""
        return self if action == self.action else Form()

    def typed(self, name: str, default: Any = "") -> str:
        return self._values[name][0] if name in self._values else "" if default is None else str(default)

    def picked(self, name: str, default: Sequence[str] = ()) -> Sequence[str]:
        """Ticked boxes. None ticked sends nothing, so the default holds only until the form is sent."""
        return self._values.get(name, [] if self._values else default)

    def exact(self, name: str) -> str | None:
        """A choice among names, which are never trimmed."""
        value = self.typed(name)
        if "\0" in value:
            raise Invalid("Remove the NUL character.", name)
        return value or None

    def text(self, name: str) -> str | None:
        return (self.exact(name) or "").strip() or None

    def required(self, name: str, remedy: str = "Fill this in.") -> str:
        if self.text(name) is None:
            raise Invalid(remedy, name)
        return self.typed(name)

    def key(self, name: str = "key") -> str:
        value = self.text(name) or ""
        if not _KEY.fullmatch(value):
            rule = "up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit"
            raise Invalid(f"Give a key of {rule}.", name)
        return value

    def items(self, name: str, separators: str = "\n") -> list[str]:
        parts = re.split(f"[{separators}]", self.text(name) or "")
        return [part.strip() for part in parts if part.strip()]

    def number(self, name: str) -> float | None:
        text = self.text(name)
        return None if text is None else _number(text, name)

    def numbers(self, name: str) -> list[float] | None:
        return [_number(item, name) for item in self.items(name, r",;\s")] or None

    def integer(self, name: str) -> int | None:
        text = self.text(name)
        return (
            None
            if text is None
            else _integer(re.sub("[, ]", "", text) if _GROUPED.fullmatch(text) else text, name)
        )

    def integers(self, name: str) -> list[int] | None:
        return [_integer(item, name) for item in self.items(name, r",;\s")] or None

    def fraction(self, name: str) -> float | None:
        """Typed as a percentage."""
        text = self.text(name)
        if text is None:
            return None
        value = _number(text.removesuffix("%").strip(), name)
        if not 0 <= value <= 100:
            raise Invalid("Give a percentage from 0 to 100.", name)
        return float(f"{value / 100:.15g}")  # or 0.7% would be stored as 0.006999999999999999

    def groups(self, name: str = "groups") -> dict[str, list[str]] | None:
        """A line for each group: its name, a colon, and its arms between commas."""
        groups: dict[str, list[str]] = {}
        for line in self.items(name):
            group, colon, members = (part.strip() for part in line.partition(":"))
            if not (group and colon and members):
                raise Invalid(f"{line[:60]!r} is not a group. Write one a line, as NAME: ARM, ARM.", name)
            groups.setdefault(group, []).extend(arm.strip() for arm in members.split(",") if arm.strip())
        return groups or None

    def confirm(self) -> None:
        if not self.typed("confirm"):
            raise Invalid("This cannot be undone. Tick the box to confirm it.", "confirm")

    def claim_error(self, name: str | None = None) -> str | None:
        """The error's sentence, once: for the field that it is about or, with no name, for whoever asks."""
        if self.error is None or self.error_shown:
            return None
        if name is not None and not self.error_in(name):
            return None
        self.error_shown = True
        if name is not None and isinstance(self.error, InvalidValue):
            return self.error.reason[:1].upper() + self.error.reason[1:]
        return self.error.worded(PAGE_WORDING)

    def error_in(self, *names: str) -> bool:
        field = (self.error and self.error.field) or ""
        return any(field == name or field.startswith((f"{name}.", f"{name}[")) for name in names)


def given(**values: Any) -> dict[str, Any]:
    """Without the fields that were left empty, so that a request's own defaults hold."""
    return {name: value for name, value in values.items() if value is not None}


def _number(text: str, field: str) -> float:
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise Invalid(f"{text[:40]!r} is not a number. Write it with a decimal point, as in 0.5.", field)
    return value


def _integer(text: str, field: str) -> int:
    if not re.fullmatch(r"[-+]?[0-9]{1,30}", text):
        raise Invalid(f"{text[:40]!r} is not a whole number. Write it in digits, as in 2000.", field)
    return int(text)
