"""Notices: plain words about a guess that was made or a figure that could mislead."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """`code` is for programs; `metric`, `arm` and `estimator` say which figures it qualifies."""

    code: str
    message: str
    metric: str | None = None
    arm: str | None = None
    estimator: str | None = None


def order_notices(field: str, arms: Sequence[str], values: Sequence[float]) -> list[Notice]:
    """Data list their arms in an order of their own, so say how a list of unequal values was matched."""
    if len(set(values)) < 2:
        return []
    pairs = ", ".join(f"{arm!r} {value:g}" for arm, value in zip(arms, values, strict=True))
    return [Notice("arm_order", f"{field} were taken in the order of the data's arms: {pairs}.")]
