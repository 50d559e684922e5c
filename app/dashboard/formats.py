"""Figures as people read them. Downloads keep every digit instead."""

import math
from datetime import UTC, datetime

NONE = "–"
ESTIMATORS = {
    "dm": "Difference in means (DM)",
    "lm": "Linear model (LM)",
    "dm_corrected": "Corrected DM",
    "model": "From the model",
    "horvitz_thompson": "Horvitz–Thompson",
}
SHORT_ESTIMATORS = {"dm": "DM", "lm": "LM", "dm_corrected": "Corrected DM"}


def number(value: float | None, digits: int = 3) -> str:
    """To that many significant digits, but never rounded left of the point."""
    if value is None:
        return NONE
    return fixed(value, decimals_for(value, digits)) if value else "0"


def decimals_for(scale: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(scale)))) if scale else digits - 1


def fixed(value: float, decimals: int, signed: bool = False) -> str:
    sign = "+" if signed and value else ""
    plain = decimals <= 8 and abs(value) < 1e12
    return (f"{value:{sign},.{decimals}f}" if plain else f"{value:{sign}.3g}").replace("-", "−")


def short(value: float | None) -> str:
    """A figure that someone chose, such as a correlation, with no trailing zeros."""
    return NONE if value is None else f"{value:.4g}".replace("-", "−")


def count(value: float | None) -> str:
    return NONE if value is None else f"{value:,.0f}"


def percent(fraction: float | None) -> str:
    """To a tenth of a point, or finer where that would round it to none or to all."""
    if fraction is None:
        return NONE
    rounded = round(100 * fraction, 1)
    return f"{short(rounded)}%" if rounded not in (0, 100) else f"{100 * fraction:.4g}%".replace("-", "−")


def p_value(value: float | None) -> str:
    return NONE if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}"


def time(value: datetime | None) -> str:
    return NONE if value is None else f"{value.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def words(name: str) -> str:
    """not_enough_evidence as "Not enough evidence"."""
    return name.replace("_", " ").capitalize()
