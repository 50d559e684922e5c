"""`mixwell keys`: works on the database directly, so it needs no key and no running server."""

from typing import Annotated

import typer

keys = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


@keys.command()
def create(
    role: Annotated[str, typer.Option(help="assign, read, analyst or admin.")],
    name: Annotated[str | None, typer.Option(help="Shown in records of actions.")] = None,
) -> None:
    """Make a key and print it. It is not shown again."""
    from app.base.keys import service
    from app.base.keys.service import KeyRequest
    from app.base.startup import open_storage
    from mixwell.api.schema import validate

    request = validate(KeyRequest, {"role": role, "name": name})
    with open_storage() as db, db.write() as conn:
        made = service.create(conn, request)
    typer.echo(f"Made the {made.role} key {made.id}:", err=True)
    typer.echo(made.key)


@keys.command("list")
def list_keys() -> None:
    """List the keys, without their secrets."""
    from app.base.db.paging import Paging
    from app.base.keys import service
    from app.base.startup import open_storage

    paging = Paging()
    with open_storage() as db, db.read() as conn:
        while True:
            page = service.list_keys(conn, paging)
            for key in page.items:
                state = "revoked" if key.revoked_at else "active"
                typer.echo(f"{key.id}  {key.role:<7}  {state:<7}  {key.created_at:%Y-%m-%d}  {key.name!r}")
            if page.next is None:
                return
            paging = Paging(cursor=page.next)


@keys.command()
def revoke(key_id: Annotated[str, typer.Argument(help="The key's id, from `mixwell keys list`.")]) -> None:
    """Revoke a key. Running servers refuse it from their next refresh."""
    from app.base.keys import service
    from app.base.startup import open_storage

    with open_storage() as db, db.write() as conn:
        service.revoke(conn, key_id)
    typer.echo(f"Revoked {key_id}.")
