"""Tables that a page shows and a person can download, from one description."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from app.dashboard import formats
from app.dashboard.terms import Vocabulary
from mixwell.data.files.export import csv_chunks

Kind = Literal[
    "text", "number", "short", "count", "percent", "correlation", "mixing", "p", "time", "state", "estimator"
]

_FORMATS: dict[Kind, Callable[[Any], str]] = {
    "number": formats.number,
    "short": formats.short,
    "count": formats.count,
    "percent": formats.percent,
    "correlation": lambda value: formats.fixed(value, 3),
    "p": formats.p_value,
    "time": formats.time,
    "state": formats.words,
    "estimator": lambda name: formats.SHORT_ESTIMATORS.get(name, name),
}


@dataclass(frozen=True)
class Link:
    text: str
    href: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class SheetColumn:
    name: str  # in downloads; the API's own name where it has one
    label: str
    kind: Kind = "text"

    @property
    def numeric(self) -> bool:
        return self.kind not in ("text", "time", "state", "estimator", "mixing")

    def show(self, value: Any, terms: Vocabulary) -> str:
        if value is None:
            return formats.NONE
        if isinstance(value, bool):
            return "Yes" if value else "No"
        if self.kind == "mixing":
            return f"{terms.mixing(value)} (rho_t {formats.short(round(value, 3))})"
        return _FORMATS.get(self.kind, str)(value)


@dataclass(frozen=True)
class Sheet:
    name: str  # the page's address with ?csv=NAME downloads it
    title: str
    columns: Sequence[SheetColumn]
    rows: Sequence[Sequence[object]]

    @classmethod
    def of(cls, name: str, title: str, columns: Sequence[SheetColumn], items: Sequence[object]) -> "Sheet":
        """A row for each item, from the attributes that the columns name."""
        return cls(name, title, columns, [[getattr(item, c.name) for c in columns] for item in items])

    @property
    def shown(self) -> list[int]:
        """The columns that hold anything. A download keeps the others too, so that its shape is fixed."""
        return [i for i in range(len(self.columns)) if any(row[i] is not None for row in self.rows)]

    def csv(self) -> Iterator[bytes]:
        yield "\N{BYTE ORDER MARK}".encode()  # without it, Excel reads UTF-8 as a legacy code page
        yield from csv_chunks([column.name for column in self.columns], self.rows)
