"""Figures as people read them. Downloads keep every digit instead."""

import math
from datetime import UTC, datetime

from mixwell.api.goals import GuardrailRequest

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


def signed(value: float, digits: int = 3) -> str:
    return fixed(value, decimals_for(value, digits), signed=True) if value else "0"


def points(value: float) -> str:
    """A change that is in percent already."""
    return fixed(value, 1 if abs(value) >= 0.095 else decimals_for(value, 1), signed=True) + "%"


def change(absolute: float | None, in_percent: float | None) -> str:
    """In percent, where the baseline allows it."""
    return points(in_percent) if in_percent is not None else NONE if absolute is None else signed(absolute)


def ends(absolute: tuple[float, float] | None, in_percent: tuple[float, float] | None) -> str | None:
    if in_percent:
        return " to ".join(map(points, in_percent))
    return " to ".join(map(signed, absolute)) if absolute else None


def duration(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    units = (("day", 86_400), ("hour", 3600), ("minute", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("second", 1))
    amount = round(seconds / length)
    return f"{amount:,} {name}{'' if amount == 1 else 's'}"


def bounds(guardrail: GuardrailRequest) -> str:
    unit = "%" if guardrail.percent else ""
    limits = (("at least", guardrail.at_least), ("at most", guardrail.at_most))
    return " and ".join(f"{text} {short(limit)}{unit}" for text, limit in limits if limit is not None)


def p_value(value: float | None) -> str:
    return NONE if value is None else "< 0.001" if value < 0.001 else f"{value:.3f}"


def time(value: datetime | None) -> str:
    return NONE if value is None else f"{value.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def words(name: str) -> str:
    """not_enough_evidence as "Not enough evidence"."""
    return name.replace("_", " ").capitalize()
