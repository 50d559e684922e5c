"""What can go wrong, in the domain's terms. The web layer and the command line each render these.

A message names the cause, the place (a field, or a line and column) and the remedy.
"""


class MixwellError(Exception):
    """A failure that the user can understand and act on."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message, field)  # both in args, so that it survives the trip from a worker
        self.message = message
        self.field = field

    def __str__(self) -> str:
        return self.message


class Invalid(MixwellError):
    """The input is wrong or ambiguous."""


class TooLarge(MixwellError):
    """The input is past a stated size limit."""


class NotFound(MixwellError):
    """The thing named does not exist."""


class Conflict(MixwellError):
    """The request is well formed, but the current state rules it out."""


class Unauthenticated(MixwellError):
    """There is no key, or it is not known."""


class Forbidden(MixwellError):
    """The key's role does not allow this."""


class Overloaded(MixwellError):
    """A queue is full; the same request can succeed later."""


class Unavailable(MixwellError):
    """The database or the workers cannot be reached; the same request can succeed later."""
