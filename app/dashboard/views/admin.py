"""Keys and webhooks, for admins."""

from fastapi import Response
from sqlalchemy import Connection

from app.base.db.paging import Paging
from app.base.keys import service as keys
from app.base.web.route import allow
from app.base.webhooks import service as webhooks
from app.base.webhooks.addresses import check_address
from app.dashboard.forms import Form, given
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.visit import Visit
from mixwell.api.schema import validate
from mixwell.errors import Invalid

router = page_router()

_CREATED = SheetColumn("created_at", "Created", "time")
_KEYS = (
    SheetColumn("name", "Name"),
    SheetColumn("role", "Role"),
    _CREATED,
    SheetColumn("revoked_at", "Revoked", "time"),
    SheetColumn("id", "Id"),
)
_WEBHOOKS = (SheetColumn("url", "Address"), SheetColumn("events", "Events"), SheetColumn("format", "Body"))
_DELIVERIES = (
    _CREATED,
    SheetColumn("type", "Event"),
    SheetColumn("state", "State", "state"),
    SheetColumn("attempts", "Attempts", "count"),
    SheetColumn("outcome", "Last outcome"),
    SheetColumn("webhook_id", "Webhook"),
)


@router.get("/keys", openapi_extra=allow("admin"))
def keys_page(visit: UseVisit) -> Response:
    return _keys_page(visit)


@router.post("/keys", openapi_extra=allow("admin"))
def act_on_keys(visit: UseVisit) -> Response:
    def create(form: Form) -> Response:
        request = validate(keys.KeyRequest, given(role=form.text("role"), name=form.text("name")))
        with visit.runtime.db.write() as conn:
            made = keys.create(conn, request)
        visit.form = Form()
        return _keys_page(visit, made.key)

    def revoke(conn: Connection, form: Form) -> None:
        chosen = form.required("id", "Choose a key.")
        if chosen == visit.caller.key_id:
            raise Invalid("You are signed in with this key. Sign in with another admin key first.", "id")
        form.confirm()
        keys.revoke(conn, chosen)

    return visit.act({"create": create, "revoke": visit.writes(revoke)}, lambda: _keys_page(visit))


@router.get("/webhooks", openapi_extra=allow("admin"))
def webhooks_page(visit: UseVisit) -> Response:
    return _webhooks_page(visit)


@router.post("/webhooks", openapi_extra=allow("admin"))
def act_on_webhooks(visit: UseVisit) -> Response:
    def create(form: Form) -> Response:
        body = {"url": form.required("url").strip(), "events": list(form.picked("events")) or None}
        request = validate(webhooks.WebhookRequest, given(**body, format=form.text("format")))
        check_address(request.url, visit.runtime.settings)
        with visit.runtime.db.write() as conn:
            made = webhooks.create(conn, request)
        visit.form = Form()
        return _webhooks_page(visit, made.secret)

    def remove(conn: Connection, form: Form) -> None:
        form.confirm()
        webhooks.remove(conn, form.required("id", "Choose a webhook."))

    test = visit.writes(lambda conn, form: webhooks.send_test(conn, form.required("id", "Choose a webhook.")))
    return visit.act(
        {"create": create, "test": test, "remove": visit.writes(remove)}, lambda: _webhooks_page(visit)
    )


def _keys_page(visit: Visit, secret: str | None = None) -> Response:
    with visit.runtime.db.read() as conn:
        page = keys.list_keys(conn, Paging(cursor=visit.query("cursor")))
    live = [(key.id, f"{key.name} ({key.role}, {key.id})") for key in page.items if key.revoked_at is None]
    sheet = Sheet.of("keys", "Keys", _KEYS, page.items)
    return visit.page("keys.html", [sheet], live=live, secret=secret, older=page.next)


def _webhooks_page(visit: Visit, secret: str | None = None) -> Response:
    with visit.runtime.db.read() as conn:
        hooks = webhooks.list_webhooks(conn, Paging(limit=500)).items
        deliveries = webhooks.list_deliveries(conn, Paging(limit=20)).items
    rows = [(hook.url, ", ".join(hook.events or ["All"]), hook.format, hook.id) for hook in hooks]
    sheets = [
        Sheet("webhooks", "Webhooks", [*_WEBHOOKS, SheetColumn("id", "Id")], rows),
        Sheet.of("deliveries", "Recent deliveries", _DELIVERIES, deliveries),
    ]
    choices = [(hook.id, f"{hook.url} ({hook.id})") for hook in hooks]
    return visit.page("webhooks.html", sheets, hooks=choices, secret=secret, events=webhooks.EVENT_TYPES)
