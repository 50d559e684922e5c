"""Matching column names, and quoting names and options in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from mixwell.errors import Option, Remedy

_CLUSTERS = ("session", "village", "school", "classroom", "household", "site", "market", "store", "region")

# Tiers of names, most specific first. If two columns match the same tier, the user must choose.
USUAL: dict[str, tuple[tuple[str, ...], ...]] = {
    "cluster": (
        ("cluster_id",),
        ("cluster",),
        ("session_id",),
        (*_CLUSTERS, *(f"{name}_id" for name in _CLUSTERS)),
    ),
    "unit": (
        ("unit_id",),
        ("unit",),
        ("video_id", "pupil_id", "student_id", "person_id", "participant_id", "item_id"),
        ("video", "pupil", "student", "person", "participant"),
    ),
    "arm": (
        ("arm",),
        ("variant", "variation", "arm_name", "arm_id", "variant_id", "variation_id", "treatment_arm"),
        ("treatment", "condition", "treatment_group", "treated", "treat"),
        ("group",),
    ),
}

_ROW_NUMBERS = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.\d+|index|level_0|row\.?names")
_TIME = re.compile(
    r"(^|_)(at|ts|timestamp|date|datetime|epoch|unix|created|updated|when)(_(time|m?s|utc))?$"
    r"|(^|_)(start|end|event)_time$|^(time|start|end)$"
)
_ID = re.compile(r"(?i:(^|[\W_])(id|uuid))$|[a-z](Id|ID)$")


def fold(name: str) -> str:
    """A name without case or separators, so that `Cluster Id`, `clusterId` and `cluster.id` are equal."""
    return re.sub(r"[\s_.\-\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The indexes of the names equal to `wanted`: exact matches if any, else folded ones."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if name and fold(name) == fold(wanted)]


def expected(named: Iterable[str | None]) -> frozenset[str]:
    """Folded names that mark a row as the header."""
    usual = (name for tiers in USUAL.values() for tier in tiers for name in tier)
    return frozenset(fold(name) for name in (*usual, *named) if name)


def is_row_numbers(name: str) -> bool:
    """Whether this is what R or pandas calls the index that it adds to an export."""
    return bool(_ROW_NUMBERS.fullmatch(name))


def is_time(name: str) -> bool:
    """Whether this names a moment, like `createdAt`, and not a length of time, like `watch_time`."""
    return bool(_TIME.search(re.sub(r"\W+|(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def is_id(name: str) -> bool:
    return bool(_ID.search(name))


def quote_value(value: object) -> str:
    """A user's text for a message: quoted, with control characters escaped, and cut if long."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:60] + "…")


def listed(values: Iterable[object], most: int = 12) -> str:
    every = list(values)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(str(v) if isinstance(v, int) else quote_value(v) for v in every[:most]) + more


def advise(template: str, **options: str | int | bool | None) -> Remedy:
    """A remedy with a `{}` for each option, in order: `advise("Set {}.", skip_lines=3)`."""
    return Remedy(template, *(Option(name, value) for name, value in options.items()))


def choose(option: str, values: Iterable[object]) -> Remedy:
    return Remedy("Set {} to one of {}.", Option(option), listed(values, 30))
