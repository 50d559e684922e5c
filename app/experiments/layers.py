"""Reserves traffic in layers. No two live series in one layer have the same position."""

import secrets
from typing import Any

from sqlalchemy import Connection, insert, select, update

from app.base.db.engine import upsert
from app.experiments import positions as pos
from app.experiments.tables import layers, series
from mixwell.errors import Conflict
from mixwell.method.design.library import SCALE

# Ten shares of 0.1 each round up, to four positions more than a layer has. The last share gets fewer.
_ROUNDING_ALLOWANCE = 256


def new_salt() -> str:
    return secrets.token_hex(16)


def open_series(
    conn: Connection,
    key: str,
    layer: str | None,
    audience: dict[str, Any] | None = None,
    has_rounds: bool = False,
) -> int:
    """Claim a key, in the named layer or in one of its own. Returns the series' id."""
    row = {"key": key, "layer_id": _layer_id(conn, layer), "positions": [], "released": False}
    row |= {"audience": audience or None, "recipe": 2 if audience or has_rounds else 1}
    series_id = conn.scalar(upsert(conn, series).values(row).on_conflict_do_nothing().returning(series.c.id))
    if series_id is None:
        raise Conflict(f"The key {key!r} belongs to another experiment or study. Choose a new key.", "key")
    return int(series_id)


def reserve(conn: Connection, series_id: int, count: int) -> pos.Positions:
    """Add `count` positions to what the series holds, and return them."""
    mine = conn.execute(select(series).where(series.c.id == series_id)).one()
    # FOR NO KEY UPDATE: a plain FOR UPDATE would deadlock with the key-share lock of another new series.
    layer = conn.execute(
        select(layers).where(layers.c.id == mine.layer_id).with_for_update(key_share=True)
    ).one()
    held = conn.scalars(select(series.c.positions).where(series.c.layer_id == layer.id, ~series.c.released))
    room = pos.free(held, layer.used)
    taken = pos.section(room, 0, count)
    if count - pos.size(taken) > _ROUNDING_ALLOWANCE:
        raise Conflict(
            f"The layer has {pos.size(room) / SCALE:.4g} of traffic free, and {count / SCALE:.4g} is needed. "
            "Ask for less traffic, stop another experiment in the layer, or use another layer.",
            "traffic",
        )
    used = max([layer.used, *(end for _, end in taken)])
    conn.execute(update(layers).where(layers.c.id == layer.id).values(used=used))
    conn.execute(
        update(series).where(series.c.id == series_id).values(positions=pos.join(mine.positions, taken))
    )
    return taken


def release(conn: Connection, series_id: int) -> None:
    """Give the series' positions back to its layer, for good."""
    conn.execute(update(series).where(series.c.id == series_id).values(released=True))


def _layer_id(conn: Connection, name: str | None) -> int:
    row = {"name": name, "salt": new_salt(), "used": 0}
    if name is None:
        return int(conn.execute(insert(layers).values(row).returning(layers.c.id)).scalar_one())
    conn.execute(upsert(conn, layers).values(row).on_conflict_do_nothing())
    return int(conn.execute(select(layers.c.id).where(layers.c.name == name)).scalar_one())
