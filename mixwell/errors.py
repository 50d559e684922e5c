"""What can go wrong, in the domain's terms.

An error has a code for programs, a cause that names the place (a field, or a line and column), and a remedy.
A remedy refers to options, lists and calls by name, and each front end writes those in its own syntax.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    """An input that the user can set, under its name in the HTTP API, and a value to set it to."""

    name: str
    value: str | float | bool | None = None


@dataclass(frozen=True)
class Listing:
    """The place where stored things of one kind are listed, such as "datasets"."""

    kind: str


@dataclass(frozen=True)
class Call:
    """A route to call, and the label of the same step on a page."""

    method: str
    path: str
    label: str


class Wording:
    """How the HTTP API writes options, lists and calls. Other front ends override its methods."""

    def option(self, option: Option) -> str:
        value = str(option.value).lower() if isinstance(option.value, bool) else option.value
        return option.name if value is None else f"{option.name}={value}"

    def listing(self, listing: Listing) -> str:
        return f"GET /v1/{listing.kind}"

    def call(self, call: Call) -> str:
        return f"{call.method} {call.path}"


class Remedy:
    """What to do about an error: a sentence with a `{}` for each part. Users' text goes in as a part."""

    def __init__(self, template: str, *parts: Option | Listing | Call | str) -> None:
        self.template, self.parts = template, parts

    def worded(self, wording: Wording) -> str:
        def write(part: Option | Listing | Call | str) -> str:
            if isinstance(part, Option):
                return wording.option(part)
            if isinstance(part, Call):
                return wording.call(part)
            return wording.listing(part) if isinstance(part, Listing) else part

        return self.template.format(*map(write, self.parts))


class MixwellError(Exception):
    """A failure that the user can understand and act on.

    `field` is the input at fault. Advice that reads the same in every front end may end the `cause`.
    """

    code = "error"
    wording = Wording()  # a front end sets its own on the errors that it lets through

    def __init__(self, cause: str, field: str | None = None, remedy: Remedy | None = None) -> None:
        super().__init__(cause, field, remedy)  # all in args, so that it survives the trip from a worker
        self.cause, self.field, self.remedy = cause, field, remedy

    @property
    def message(self) -> str:
        return self.worded(self.wording)

    def worded(self, wording: Wording) -> str:
        return f"{self.cause} {self.remedy.worded(wording)}" if self.remedy else self.cause

    def within(self, place: str, field: str) -> "MixwellError":
        """The same error, said of one part of a larger input: `error.within("the pilot", "pilot")`."""
        kind = Invalid if isinstance(self, Invalid) else type(self)
        return kind(f"In {place}: {self.cause}", field, self.remedy)

    def __str__(self) -> str:
        return self.message


class Invalid(MixwellError):
    """The input is wrong or ambiguous."""

    code = "invalid"


class InvalidValue(Invalid):
    """One field's value is wrong. `reason` does not name the field, for forms that show it beside it."""

    def __init__(self, reason: str, field: str) -> None:
        super().__init__(f"{field}: {reason}", field)
        self.args, self.reason = (reason, field), reason


class TooLarge(MixwellError):
    """The input is past a stated size limit."""

    code = "too_large"


class NotFound(MixwellError):
    """The thing named does not exist."""

    code = "not_found"


class Conflict(MixwellError):
    """The request is well formed, but the current state rules it out."""

    code = "conflict"


class Unauthenticated(MixwellError):
    """There is no key, or it is not known."""

    code = "unauthenticated"


class Forbidden(MixwellError):
    """The key's role does not allow this."""

    code = "forbidden"


class Overloaded(MixwellError):
    """A queue is full; the same request can succeed later."""

    code = "overloaded"


class Unavailable(MixwellError):
    """The database or the workers cannot be reached; the same request can succeed later."""

    code = "unavailable"


def quote_private(value: object, limit: int = 60) -> str:
    """An id or one unit's value, for a message. It stands between ‹ and ›, where a server can hide it."""
    text = str(value)
    escaped = repr(text if len(text) <= limit else text[:limit] + "…")[1:-1]
    return f"‹{escaped.replace('‹', '<').replace('›', '>')}›"
