"""What a person typed, read as values, and kept so that a refused form comes back as it was."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self
from urllib.parse import parse_qsl

from app.dashboard.formats import words
from mixwell.errors import Call, Invalid, InvalidValue, Listing, MixwellError, Option, TooLarge, Wording

MAX_BYTES = 256 * 1024
_MAX_FIELDS = 2000
_YEAR_MINUTES = 365 * 24 * 60
_KEY = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, ]\d{3})+")


class PageWording(Wording):
    """Writes an error's remedy in terms of forms and pages. `labels` are by field name, or NAME=CHOICE."""

    def __init__(self) -> None:
        self.labels: dict[str, str] = {}

    def option(self, option: Option) -> str:
        name = f"“{self.labels.get(option.name) or words(option.name.replace('.', ' '))}”"
        if isinstance(option.value, bool):
            return f"{name} to {'yes' if option.value else 'no'}"
        if choice := self.labels.get(f"{option.name}={option.value}"):
            return f"{name} to “{choice}”"
        return name if option.value is None else f"{name} to {option.value}"

    def listing(self, listing: Listing) -> str:
        return f"the {words(listing.kind)} page"

    def call(self, call: Call) -> str:
        return f"“{call.label}”"


class Form:
    """Fields are named as in the API, so that a service's error finds the field that it is about."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs:
            self._values.setdefault(name, []).append(value)
        self.error: MixwellError | None = None
        self.error_shown = False
        self.refused = True  # whether an error means that what was sent has been refused
        self.wording = PageWording()

    @classmethod
    def filled(cls, values: Mapping[str, Any]) -> Self:
        """A form that shows saved values. Those inside others are named as in `guardrails[0].metric`."""
        return cls(pair for name, value in values.items() for pair in _flatten(name, value))

    @classmethod
    def parse(cls, body: bytes) -> Self:
        try:
            return cls(parse_qsl(body.decode(errors="replace"), True, max_num_fields=_MAX_FIELDS))
        except ValueError:
            raise TooLarge(f"The form has over {_MAX_FIELDS:,} fields, which is the limit.") from None

    @property
    def action(self) -> str:
        return self.typed("action")

    def of(self, action: str, saved: "Form | None" = None) -> "Form":
        """This form if it is the one that was sent, else the saved or an empty one."""
        return self if action == self.action else saved or Form()

    def note_label(self, name: str, label: str) -> str:
        """Templates call this as they draw a field, so that errors can name it as the page does."""
        self.wording.labels[name] = label
        return label

    def rows(self, name: str, *parts: str) -> list[str]:
        """The prefixes, such as `guardrails[2]`, of the rows in which one of these parts is filled in."""
        pattern = re.compile(rf"{re.escape(name)}\[([0-9]{{1,2}})\]\.(?:{'|'.join(parts)})")
        found = (pattern.fullmatch(field) for field in self._values if self.typed(field).strip())
        return [f"{name}[{index}]" for index in sorted({int(match[1]) for match in found if match})]

    def rows_to_show(self, name: str, *parts: str) -> int:
        """Up to the last row that is filled in."""
        rows = self.rows(name, *parts)
        return int(rows[-1].removeprefix(name)[1:-1]) + 1 if rows else 0

    @contextmanager
    def within(self, row: str) -> Iterator[None]:
        """Ties an error in one row's own request to that row's field."""
        try:
            yield
        except InvalidValue as error:
            raise InvalidValue(error.reason, f"{row}.{error.field}") from None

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

    def seconds(self, name: str) -> float | None:
        """Typed in minutes."""
        minutes = self.number(name)
        if minutes is not None and not 0 <= minutes <= _YEAR_MINUTES:
            raise Invalid(f"Give from 0 to {_YEAR_MINUTES:,} minutes, which is a year.", name)
        return None if minutes is None else round(60 * minutes, 6)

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
        return self.error.worded(self.wording)

    def error_in(self, *names: str) -> bool:
        field = (self.error and self.error.field) or ""
        if field in self.wording.labels:  # it has a control of its own
            return field in names
        return any(field == name or field.startswith((f"{name}.", f"{name}[")) for name in names)


def given(**values: Any) -> dict[str, Any]:
    """Without the fields that were left empty, so that a request's own defaults hold."""
    return {name: value for name, value in values.items() if value is not None}


def _flatten(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for part, inner in value.items():
            yield from _flatten(f"{name}.{part}", inner)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _flatten(f"{name}[{index}]" if isinstance(item, Mapping) else name, item)
    elif isinstance(value, bool):
        yield name, "yes" if value else ""
    elif value is not None:
        yield name, f"{value:.15g}" if isinstance(value, float) else str(value)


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
