"""One request for a page: who is asking, what they sent, and the ways to answer."""

import hmac
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from pydantic import BaseModel
from sqlalchemy import Connection

from app.base.privacy import visible
from app.base.roles import Principal, Role
from app.base.runtime import Runtime
from app.base.web.problems import status_of
from app.base.web.uploads import save_upload
from app.dashboard import sessions
from app.dashboard.forms import Form
from app.dashboard.sheets import Sheet
from app.dashboard.templating import environment
from app.dashboard.terms import Vocabulary
from mixwell.errors import Forbidden, Invalid, MixwellError, NotFound

T = TypeVar("T")

COOKIE = "mixwell_session"

# Does what a form asks. Returns the address to go to, None for the same page, or a page to show just once.
Action = Callable[[Form], str | Response | None]


@dataclass
class Visit:
    request: Request
    token: str  # the cookie's. Before sign-in it belongs to no session, and only guards the sign-in form
    principal: Principal | None = None
    form: Form = field(default_factory=Form)
    own_terms: dict[str, str] = field(default_factory=dict)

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
    def terms(self) -> Vocabulary:
        """The installation's words, unless the page's experiment has its own."""
        settings = self.runtime.settings
        return Vocabulary(**{"cluster": settings.cluster_term, "unit": settings.unit_term} | self.own_terms)

    @property
    def csrf(self) -> str:
        return sessions.csrf_token(self.token)

    @property
    def root(self) -> str:
        """The prefix under which a proxy serves the pages, or nothing."""
        return quote(self.request.scope.get("root_path", "").rstrip("/"), safe="/:")

    @property
    def path(self) -> str:
        """Without the prefix."""
        return quote(self.request.scope["path"], safe="/:").removeprefix(self.root) or "/"

    @property
    def secure(self) -> bool:
        # The header is believed from anyone, since all that it can do is make the cookie stricter.
        forwarded = self.request.headers.get("x-forwarded-proto", "")
        return self.request.scope["scheme"] == "https" or forwarded.lower().startswith("https")

    @property
    def origin(self) -> str:
        """The server's address as this browser knows it, for examples."""
        return f"{'https' if self.secure else 'http'}://{self.request.url.netloc}{self.root}"

    def use_terms(self, own: BaseModel | None) -> Vocabulary:
        """Speak in an experiment's or a study's own words on this page."""
        self.own_terms = own.model_dump(exclude_none=True) if own else {}
        return self.terms

    def may(self, role: Role) -> bool:
        return self.principal is not None and self.principal.may(role)

    def see(self, reply: T) -> T:
        """A service's reply, without what this caller's role may not see."""
        return reply if self.principal is None else visible(self.principal, reply)

    def query(self, name: str) -> str | None:
        return self.request.query_params.get(name) or None

    def here(self, **changes: str | None) -> str:
        """This page's address, with some parameters changed, or removed with None."""
        parameters = {**self.request.query_params, **changes}
        query = urlencode({name: value for name, value in parameters.items() if value is not None})
        return self.root + (f"{self.path}?{query}" if query else self.path)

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
            then = actions[self.form.action](self.form) or self.here().removeprefix(self.root)
            return self.redirect(then) if isinstance(then, str) else then
        except MixwellError as error:
            self.form.error = error
            return again()

    def writes(self, step: Callable[[Connection, Form], object]) -> Action:
        """An action that takes a step in one transaction, and then shows the same page."""

        def run(form: Form) -> None:
            with self.runtime.db.write() as conn:
                step(conn, form)

        return run

    def page(self, template: str, sheets: Iterable[Sheet] = (), **context: Any) -> Response:
        """The page or, for ?csv=NAME, one of its tables."""
        named = {sheet.name: sheet for sheet in sheets}
        if wanted := self.query("csv"):
            if wanted not in named:
                raise NotFound(f"This page has no table named {wanted[:64]!r}. Use a link on the page.")
            stem = unquote(self.path).strip("/").replace("/", "-").replace(":", "-")
            name = wanted if stem in ("", wanted) else f"{stem}-{wanted}"
            return download(b"".join(named[wanted].csv()), f"{name}.csv", "text/csv")
        status = status_of(self.form.error) if self.form.error and self.form.refused else 200
        if self.form.error:  # a first pass notes the fields' labels, which the error may name
            self.render(template, sheets=named, **context)
            self.form.error_shown = False
        return HTMLResponse(self.render(template, sheets=named, **context), status)

    def render(self, template: str, **context: Any) -> str:
        shared = {"standalone": False, "visit": self, "root": self.root, "t": self.terms}
        return environment.get_template(template).render(shared | context)

    def redirect(self, address: str) -> Response:
        return RedirectResponse(self.root + address, 303)

    def set_cookie(self, response: Response) -> None:
        """With no token, the browser forgets the cookie."""
        # Lax, so that a link from a chat or a ticket opens signed in. No GET changes anything.
        seconds = int(sessions.LIFETIME.total_seconds()) if self.token else 0
        response.set_cookie(
            COOKIE,
            self.token,
            seconds,
            path=self.root or "/",
            secure=self.secure,
            httponly=True,
            samesite="lax",
        )


def download(content: bytes | str, filename: str, media_type: str) -> Response:
    disposition = f'attachment; filename="{quote(filename, safe="")}"'
    return Response(content, headers={"Content-Disposition": disposition}, media_type=media_type)
