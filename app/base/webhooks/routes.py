from typing import Annotated

from fastapi import Query

from app.base.db.paging import Page, Paging
from app.base.web.route import UseRuntime, allow, api_router
from app.base.webhooks import service
from app.base.webhooks.addresses import check_address
from app.base.webhooks.sender import send_webhooks
from app.base.webhooks.service import Delivery, NewWebhook, Webhook, WebhookRequest

router = api_router("Webhooks")
background = send_webhooks


@router.post("/webhooks", status_code=201, openapi_extra=allow("admin"))
def create_webhook(body: WebhookRequest, runtime: UseRuntime) -> NewWebhook:
    """Deliveries follow Standard Webhooks, with a body of `type`, `timestamp` and `data`."""
    check_address(body.url, runtime.settings)
    with runtime.db.write() as conn:
        return service.create(conn, body)


@router.get("/webhooks", openapi_extra=allow("admin"))
def list_webhooks(paging: Annotated[Paging, Query()], runtime: UseRuntime) -> Page[Webhook]:
    with runtime.db.read() as conn:
        return service.list_webhooks(conn, paging)


@router.delete("/webhooks/{id}", status_code=204, openapi_extra=allow("admin"))
def delete_webhook(id: str, runtime: UseRuntime) -> None:
    """Deliveries that are still waiting are dropped."""
    with runtime.db.write() as conn:
        service.remove(conn, id)


@router.post("/webhooks/{id}/test", status_code=202, openapi_extra=allow("admin"))
def send_test_delivery(id: str, runtime: UseRuntime) -> Delivery:
    """Queue an event of the type `webhook.test`."""
    with runtime.db.write() as conn:
        return service.send_test(conn, id)


@router.get("/webhooks/{id}/deliveries", openapi_extra=allow("admin"))
def list_deliveries(id: str, paging: Annotated[Paging, Query()], runtime: UseRuntime) -> Page[Delivery]:
    """Those of the last 30 days."""
    with runtime.db.read() as conn:
        return service.list_deliveries(conn, paging, id)
