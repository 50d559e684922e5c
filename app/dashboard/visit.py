"""One request for a page: who is asking, what they sent, and the ways to answer."""

import hmac
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from app.base.roles import Principal, Role
from app.base.runtime import Runtime
from app.base.web.problems import status_of
from app.base.web.uploads import save_upload
from app.dashboard import sessions
from app.dashboard.forms import Form
from app.dashboard.sheets import Sheet
from app.dashboard.templating import environment
from mixwell.errors import Forbidden, Invalid, MixwellError, NotFound

COOKIE = "mixwell_session"

# Does what a form asks, and returns the address to go to, or None for the same page.
Action = Callable[[Form], str | None]


@dataclass
class Visit:
    request: Request
    token: str  # the cookie's. Before sign-in it belongs to no session, and only guards the sign-in form
    principal: Principal | None = None
    form: Form = field(default_factory=Form)

    @property
    def runtime(self) -> Runtime:
        runtime: Runtime = self.request.app.state.runtime
        return runtime

    @property
    def caller(self) -> Principal:
        if self.principal is None:
            raise TypeError("this page is open to all, so it has no caller")
        return self.principal

    @property
    def csrf(self) -> str:
        return sessions.csrf_token(self.token)

    @property
    def path(self) -> str:
        return quote(self.request.scope["path"], safe="/:")

    @property
    def secure(self) -> bool:
        # The header is believed from anyone, since all that it can do is make the cookie stricter.
        forwarded = self.request.headers.get("x-forwarded-proto", "")
        return self.request.scope["scheme"] == "https" or forwarded.lower().startswith("https")

    @property
    def origin(self) -> str:
        """The server's address as this browser knows it, for examples."""
        return f"{'https' if self.secure else 'http'}://{self.request.url.netloc}"

    def may(self, role: Role) -> bool:
        return self.principal is not None and self.principal.may(role)

    def query(self, name: str) -> str | None:
        return self.request.query_params.get(name) or None

    def here(self, **changes: str | None) -> str:
        """This page's address, with some parameters changed, or removed with None."""
        parameters = {**self.request.query_params, **changes}
        query = urlencode({name: value for name, value in parameters.items() if value is not None})
        return f"{self.path}?{query}" if query else self.path

    def check_csrf(self, sent: str) -> None:
        if not hmac.compare_digest(sent.encode(errors="replace"), self.csrf.encode()):
            raise Forbidden(
                "This form is out of date, or cookies are off. Reload the page and send it again."
            )

    async def receive_file(self, target: Path) -> str | None:
        """Stream the form's file to `target`, and return its name."""
        filename, fields = await save_upload(self.request, target)
        self.check_csrf(fields.get("csrf", ""))
        return filename

    def act(self, actions: Mapping[str, Action], again: Callable[[], Response]) -> Response:
        """Run the action that the form names. If it is refused, show the page `again`, with the reason."""
        try:
            if self.form.action not in actions:
                raise Invalid("This page has no such form. Reload it and try again.")
            return redirect(actions[self.form.action](self.form) or self.here())
        except MixwellError as error:
            self.form.error = error
            return again()

    def page(self, template: str, sheets: Iterable[Sheet] = (), **context: Any) -> Response:
        """The page or, for ?csv=NAME, one of its tables."""
        named = {sheet.name: sheet for sheet in sheets}
        if wanted := self.query("csv"):
            if wanted not in named:
                raise NotFound(f"This page has no table named {wanted[:64]!r}. Use a link on the page.")
            stem = self.request.scope["path"].strip("/").replace("/", "-").replace(":", "-")
            name = wanted if stem in ("", wanted) else f"{stem}-{wanted}"
            return download(b"".join(named[wanted].csv()), f"{name}.csv", "text/csv")
        status = status_of(self.form.error) if self.form.error and self.form.refused else 200
        return HTMLResponse(self.render(template, sheets=named, **context), status)

    def render(self, template: str, **context: Any) -> str:
        return environment.get_template(template).render({"standalone": False, "visit": self, **context})

    def set_cookie(self, response: Response) -> None:
        # Lax, so that a link from a chat or a ticket opens signed in. No GET changes anything.
        seconds = int(sessions.LIFETIME.total_seconds())
        response.set_cookie(COOKIE, self.token, seconds, secure=self.secure, httponly=True, samesite="lax")


def redirect(address: str) -> Response:
    return RedirectResponse(address, 303)


def download(content: bytes | str, filename: str, media_type: str) -> Response:
    disposition = f'attachment; filename="{quote(filename, safe="")}"'
    return Response(content, headers={"Content-Disposition": disposition}, media_type=media_type)
