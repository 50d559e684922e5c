"""The row that every benchmark reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """A measured figure. `met` is None where there is no target."""

    what: str
    value: str
    target: str = ""
    met: bool | None = None


def at_least(what: str, value: float, target: float) -> Figure:
    return Figure(what, f"{value:.3g}", f"≥ {target:g}", bool(value >= target))


def at_most(what: str, value: float, target: float) -> Figure:
    return Figure(what, f"{value:.3g}", f"≤ {target:g}", bool(value <= target))
