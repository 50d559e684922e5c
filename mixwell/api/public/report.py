"""The base of every result: a table, a plot, notices, and a summary that shows as text or as HTML.

Users' text is shown as text everywhere, never as markup or control codes.
"""

import html
import importlib
import io
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mixwell.method.notice import Notice

if TYPE_CHECKING:
    import pandas
    import polars
    from plotly.graph_objects import Figure

TEXT_WIDTH = 120  # where there is no terminal to ask
NOT_AVAILABLE = "n/a"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#f0e442")


@dataclass(frozen=True)
class Paragraph:
    text: str
    kind: Literal["plain", "heading", "bullet"] = "plain"


@dataclass(frozen=True)
class TextTable:
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # the leading columns that hold names; the rest hold figures


Block = Paragraph | TextTable


class Report(ABC):
    _notices: Sequence[Notice] = ()

    @property
    def notices(self) -> list[Notice]:
        """What was guessed, and what could mislead. Each has a `code` and a `message`."""
        return list(self._notices)

    @abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def to_arrow(self) -> pa.Table: ...

    @abstractmethod
    def plot(self) -> "Figure": ...

    @abstractmethod
    def _summary(self) -> Iterator[Block]: ...

    def to_pandas(self) -> "pandas.DataFrame":
        """The table of `to_arrow` as a pandas data frame."""
        _require("pandas")
        return self.to_arrow().to_pandas()

    def to_polars(self) -> "polars.DataFrame":
        """The table of `to_arrow` as a Polars data frame."""
        frame: polars.DataFrame = _require("polars").from_arrow(self.to_arrow())
        return frame

    def __repr__(self) -> str:
        return to_text(self)

    def _repr_html_(self) -> str:
        # The classes stop Jupyter from reading what lies between two dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_to_html, self._summary()))}</div>'


def _require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ImportError(f"to_{package}() needs {package}. Install it, or use to_arrow().") from None


def arrow_table(rows: Sequence[dict[str, Any]], **types: pa.DataType) -> pa.Table:
    """A table of at least one row. Columns are floats unless `types` says otherwise, even when all null."""
    return pa.Table.from_pylist(rows, pa.schema((name, types.get(name, pa.float64())) for name in rows[0]))


def bullets(notices: Iterable[Notice]) -> list[Block]:
    return [Paragraph(notice.message, "bullet") for notice in notices]


def figure(value: float | None, error: float | None = None, digits: int = 3) -> str:
    """A number, to the decimal place of its error's first few digits."""
    if value is None:
        return NOT_AVAILABLE
    if error is None or not 1e-7 < error < 1e9 or abs(value) > 1e12:
        return f"{value:.4g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(error)))}f}"


def plot_text(text: str) -> str:
    """Plotly reads tags, entities and formulas in labels."""
    return html.escape(text, quote=False).replace("$", "&#36;")


def to_text(report: Report, width: int = TEXT_WIDTH, encoding: str = "utf-8") -> str:
    def safe(text: str) -> str:
        return _printable(text).encode(encoding, "backslashreplace").decode(encoding)

    lines: list[str] = []
    for block in report._summary():
        if isinstance(block, TextTable):
            rows = [[safe(cell) for cell in row] for row in (block.headings, *block.rows)]
            lines += _table_lines(rows, block.labels, width, "utf" in encoding.lower())
        elif block.kind == "bullet":
            lines += textwrap.wrap(safe(block.text), width, initial_indent="- ", subsequent_indent="  ")
        else:
            lines += [""] * (block.kind == "heading") + textwrap.wrap(safe(block.text), width)
    return "\n".join(lines)


def _table_lines(rows: list[list[str]], labels: int, width: int, unicode: bool) -> list[str]:
    rule = box.SIMPLE_HEAD if unicode else box.ASCII
    table = Table(box=rule, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(rows[0]):
        table.add_column(Text(heading), justify="left" if place < labels else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=width, color_system=None, force_jupyter=False).print(table)
    return [line.rstrip() for line in text.getvalue().splitlines()]


def _to_html(block: Block) -> str:
    def element(tag: str, text: str, left: bool = True) -> str:
        side = "left" if left else "right"
        return f'<{tag} style="text-align:{side}">{html.escape(_printable(text))}</{tag}>'

    def line(tag: str, cells: Sequence[str], labels: int) -> str:
        return f"<tr>{''.join(element(tag, cell, place < labels) for place, cell in enumerate(cells))}</tr>"

    if isinstance(block, TextTable):
        body = "".join(line("td", row, block.labels) for row in block.rows)
        return (
            f"<table><thead>{line('th', block.headings, block.labels)}</thead><tbody>{body}</tbody></table>"
        )
    if block.kind == "bullet":
        return f"<ul>{element('li', block.text)}</ul>"
    return element("h4" if block.kind == "heading" else "p", block.text)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
