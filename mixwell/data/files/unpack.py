"""Detects a file's format from its bytes, and unpacks it within a size limit."""

import bz2
import errno
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable
from io import BufferedIOBase, BufferedReader, FileIO
from pathlib import Path
from typing import IO, Literal

from mixwell.data.files.names import listed
from mixwell.data.files.table import ReadContext
from mixwell.errors import Invalid, TooLarge

Container = Literal["text", "parquet", "workbook"]

BLOCK = 4 * 2**20
_MAX_LAYERS = 3
# Tables pack to a tenth or so, and deflate cannot pass 1,032. Far past any table, the limit is judged from
# the rate so far, so that the refusal does not wait for gigabytes to be written.
_BOMB_RATIO, _BOMB_AFTER = 50, 64 * 2**20

_STREAMS: dict[bytes, Callable[[IO[bytes]], BufferedIOBase]] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"\xfd7zXZ\x00": lzma.LZMAFile,
    **{b"BZh%d1AY&SY" % level: bz2.BZ2File for level in range(1, 10)},
}
_WORKBOOK_PART = "xl/workbook.xml"
_FOREIGN_PARTS = {"xl/workbook.bin": "a binary workbook", "content.xml": "in OpenDocument format"}
_FOREIGN = {
    b"%PDF-": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"SQLite format 3": "a SQLite database",
    b"ARROW1": "an Arrow file",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
    b"RDX": "an R workspace",
    b"X\n\0\0\0": "an R object",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"\xd0\xcf\x11\xe0": "an Excel 97 workbook, or one with a password",
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)

FORMATS = "Send CSV, TSV, JSON, JSON Lines, Parquet or xlsx, gzipped or not."


def unpack(path: Path, reading: ReadContext) -> tuple[Path, Container]:
    if path.stat().st_size > reading.limits.upload:
        raise _too_large("The file is", reading.limits.upload)
    for layer in range(_MAX_LAYERS + 1):
        with path.open("rb") as file:
            head = file.read(16)
        target = reading.folder / f"unpacked-{layer}"
        opener = next((opener for magic, opener in _STREAMS.items() if head.startswith(magic)), None)
        try:
            if opener:
                _inflate(path, opener, target, reading.limits.upload)
            elif not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                return path, _plain(head)
            elif not _unzip(path, target, reading):
                return path, "workbook"
        except (*_DAMAGE, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # the disk's fault, not the file's
            raise Invalid(f"The file is packed, but cut short or damaged ({error}). Send it again.") from None
        path = target
    raise Invalid(f"The file is packed more than {_MAX_LAYERS} times over. Unpack it first.")


def _plain(head: bytes) -> Container:
    if not head:
        raise Invalid("The file is empty. Check that the export finished, and send it again.")
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise Invalid(f"The file is {what}. {FORMATS}")
    return "parquet" if head.startswith(b"PAR1") else "text"


class _ShortReads(BufferedReader):
    """From Python 3.12, gzip reads so far ahead that the position in a bomb would understate its ratio."""

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size if size is None else min(size, 8192))


def _inflate(path: Path, opener: Callable[[IO[bytes]], BufferedIOBase], target: Path, limit: int) -> None:
    size, written = path.stat().st_size, 0
    with _ShortReads(FileIO(path)) as packed, opener(packed) as stream, target.open("wb") as out:
        while block := stream.read(BLOCK):
            written += len(block)
            ratio = written / packed.tell()
            if written > limit or (written > _BOMB_AFTER and ratio > _BOMB_RATIO and ratio * size > limit):
                raise _too_large("Unpacked, the file is", limit)
            out.write(block)


def _unzip(path: Path, target: Path, reading: ReadContext) -> bool:
    """Extract an archive's one file; or, for a workbook, check its size and return False."""
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX/")]
        if foreign := [_FOREIGN_PARTS[m.filename] for m in members if m.filename in _FOREIGN_PARTS]:
            raise Invalid(f"The file is {foreign[0]}. {FORMATS}")
        workbook = any(member.filename == _WORKBOOK_PART for member in members)
        limit = reading.limits.workbook if workbook else reading.limits.upload
        if sum(member.file_size for member in members) > limit:
            raise _too_large(f"Unpacked, the {'workbook' if workbook else 'file'} is", limit)
        if not workbook and len(members) != 1:
            held = listed(member.filename for member in members) or "nothing"
            raise Invalid(f"The zip archive holds {held}. Send one table on its own.")
        # zipfile stops at a member's stated size and checks its CRC there, which exposes a false size.
        with target.open("wb") as out:
            for member in members:
                with archive.open(member) as stream:
                    while block := stream.read(BLOCK):
                        if not workbook:
                            out.write(block)
    return not workbook


def _too_large(what: str, limit: int) -> TooLarge:
    return TooLarge(f"{what} larger than the limit of {limit:,} bytes. Send Parquet or cells, or fewer rows.")
