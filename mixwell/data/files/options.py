"""The user's options for reading a file, and the operator's limits."""

import codecs
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

Line = Annotated[int, Field(ge=1, le=2**62)]

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class FileLimits:
    """Sizes in bytes. `upload` also bounds what a compressed file may unpack to."""

    upload: int = 20 * 2**30
    workbook: int = 2**30
    nesting: int = 32
    memory: int = 2**30  # for DuckDB, in each process; past it DuckDB spills to disk


DEFAULT_LIMITS = FileLimits()


class ReadOptions(BaseModel):
    """Each option replaces a guess, or settles what has two readings."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    encoding: str | None = Field(default=None, description="The text encoding, such as utf-8 or cp1252.")
    delimiter: str | None = Field(
        default=None,
        description="What separates fields: one character, or comma, semicolon, tab, pipe or space.",
    )
    quotes: bool | None = Field(
        default=None, description="Whether quotation marks enclose fields, or are text like any other."
    )
    sheet: str | None = Field(default=None, description="The sheet, or JSON key, that holds the rows.")
    header_line: Line | None = Field(default=None, description="The line of the column names, from 1.")
    skip_lines: list[Line] = Field(default=[], max_length=1000, description="Lines to leave out.")
    keep_lines: list[Line] = Field(
        default=[],
        max_length=1000,
        description="Lines that are data, though they look like totals or a header.",
    )
    pad_rows: bool = Field(
        default=False, description="Fill a short row with empty fields, and drop those that end a long one."
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None,
        description="The decimal mark, which decides whether 1,234 and 1.234 are near one or a thousand.",
    )
    percent: Literal["fraction", "number"] | None = Field(
        default=None, description="Whether 12% is 0.12 or 12."
    )
    missing: list[str] = Field(
        default=[], max_length=100, description="More spellings of a missing value, like -999."
    )
    trim: bool | None = Field(default=None, description="Whether spaces around ids and names are dropped.")
    exact_ids: bool = Field(
        default=False,
        description="Take ids as written, even those that look rounded or escaped for a spreadsheet.",
    )
    labels: Literal["merge", "exact"] | None = Field(
        default=None,
        description="Whether names of arms or segments that differ only in case or form are one name.",
    )
    codes: bool = Field(default=False, description="Read Stata's and SPSS's codes, not their value labels.")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)  # also refuses codecs that are not for text, such as zlib
            known = codecs.lookup(name).name
        except (LookupError, ValueError):
            known = None
        if known is None or known in ("idna", "punycode", "unicode-escape", "raw-unicode-escape"):
            raise ValueError("this is not a known encoding; try utf-8, utf-16, cp1252 or shift_jis")
        return known

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, name: str | None) -> str | None:
        mark = name and _DELIMITERS.get(name.lower(), name)
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise ValueError("give one ASCII character, or comma, semicolon, tab, pipe or space")
        return mark


class UnitOptions(ReadOptions):
    """For a file with a row for each unit."""

    cluster: str | None = Field(default=None, description="The column of cluster ids, if unusually named.")
    unit: str | None = Field(default=None, description="The column of unit ids, if unusually named.")
