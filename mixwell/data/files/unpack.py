"""Finds the files in folders and archives, unpacks them within a size limit, and tells their formats."""

import bz2
import errno
import gzip
import lzma
import os
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from io import BufferedIOBase, BufferedReader, FileIO
from itertools import islice
from pathlib import Path
from typing import IO

import pyarrow as pa

from mixwell.data.files.names import listed
from mixwell.data.files.table import ReadContext
from mixwell.errors import Invalid, TooLarge

BLOCK = 4 * 2**20
MAX_PARTS = 10_000
_MAX_LAYERS = 3
# Tables pack to a tenth or so, and deflate cannot pass 1,032. Far past any table, the limit is judged from
# the rate so far, so that the refusal does not wait for gigabytes to be written.
_BOMB_RATIO, _BOMB_AFTER = 50, 64 * 2**20

_STREAMS: dict[bytes, Callable[[IO[bytes]], BufferedIOBase]] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"\xfd7zXZ\x00": lzma.LZMAFile,
    **{b"BZh%d1AY&SY" % level: bz2.BZ2File for level in range(1, 10)},
    b"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
}
_FORMATS = {  # by how a file starts
    rb"PAR1": "parquet",
    rb"ARROW1|\xff{4}": "arrow",
    rb"ORC.{0,8}[\x00-\x08]": "orc",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "stata",
    rb"\$FL[23]": "spss",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": "sas",
    rb"\xd0\xcf\x11\xe0": "workbook",
}
_FOREIGN = {
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"SQLite format 3": "a SQLite database",
    rb"RDX|X\n\0\0\0": "an R object",
}
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)
_MARKER = re.compile(r"(^|/)(__MACOSX/|_SUCCESS$|\.DS_Store$)|\.crc$")
_HIDDEN = re.compile(r"(^|/)(\.[^./]|_[^=/]*(/|$))")  # as Spark and Hive have it

FORMATS = "Send CSV, TSV, JSON, Parquet, Arrow, ORC, xlsx, xls, ods, or a Stata, SPSS or SAS file."


@dataclass(frozen=True)
class PlainFile:
    name: str  # as given, or inside its folder or archive
    path: Path
    format: str


class Unpacker:
    """The limits on bytes and on files hold for all that one of these finds."""

    def __init__(self, reading: ReadContext) -> None:
        self.reading, self.room, self.seen = reading, reading.limits.upload, set[Path]()

    def files(self, path: Path, name: str, layer: int = 0) -> Iterator[PlainFile]:
        if not (path.is_dir() or path.is_file()) or not os.access(path, os.R_OK):
            raise Invalid(f"There is no file that can be read at {path}. Check the path.")
        if path.resolve() in self.seen:
            raise Invalid(f"{path} is given twice, so its rows would count twice. Give it once.")
        if layer > _MAX_LAYERS:
            raise Invalid(f"The file is packed more than {_MAX_LAYERS} times over. Unpack it first.")
        self.seen.add(path.resolve())
        try:
            yield from self._list(path) if path.is_dir() else self._unpack(path, name, layer)
        except (*_DAMAGE, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
                raise  # the disk's fault, not the file's
            raise Invalid(f"The file is packed, but cut short or damaged ({error}). Send it again.") from None

    def _list(self, folder: Path) -> Iterator[PlainFile]:
        inside = (str(file.relative_to(folder)) for file in folder.rglob("*") if file.is_file())
        for part in self._wanted(list(islice(inside, MAX_PARTS + 1))):
            yield from self.files(folder / part, part)

    def _unpack(self, path: Path, name: str, layer: int) -> Iterator[PlainFile]:
        self._check("The file is", size := path.stat().st_size)
        with path.open("rb") as file:
            head = file.read(32)
        if opener := next((opener for magic, opener in _STREAMS.items() if head.startswith(magic)), None):
            self._inflate(path, opener, target := self._new_path())
            yield from self.files(target, name, layer + 1)
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from self._unzip(path, name, layer)
        elif what := next((what for magic, what in _FOREIGN.items() if re.match(magic, head)), None):
            raise Invalid(f"The file is {what}. {FORMATS}")
        else:
            self.room -= size
            found = (format_ for magic, format_ in _FORMATS.items() if re.match(magic, head, re.DOTALL))
            yield PlainFile(name, path, next(found, "text" if head else "empty"))

    def _unzip(self, path: Path, name: str, layer: int) -> Iterator[PlainFile]:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            names, size = [member.filename for member in members], sum(m.file_size for m in members)
            if "xl/workbook.bin" in names:
                raise Invalid(f"The file is a binary workbook. {FORMATS}")
            if {"xl/workbook.xml", "content.xml"} & set(names):
                self._check("Unpacked, the workbook is", size, self.reading.limits.workbook)
                if archive.testzip():  # it stops at a member's stated size, so a false one fails the CRC
                    raise zipfile.BadZipFile("a checksum is wrong")
                self.room -= size
                yield PlainFile(name, path, "workbook")
                return
            self._check("Unpacked, the file is", size)
            for part in self._wanted(names):
                with archive.open(part) as stream, (target := self._new_path()).open("wb") as out:
                    shutil.copyfileobj(stream, out, BLOCK)
                yield from self.files(target, part, layer + 1)

    def _wanted(self, names: Sequence[str]) -> list[str]:
        """The data among the files of a folder or an archive, with part-2 before part-10."""
        if max(len(names), len(self.seen) // _MAX_LAYERS) > MAX_PARTS:
            raise TooLarge(f"There are more than the limit of {MAX_PARTS:,} files. Join them into fewer.")
        if any(re.search(r"(^|/)(_delta_log|\.hoodie)/", name) for name in names):
            raise Invalid("The files of a Delta or Hudi table hold deleted rows too. Export its rows.")
        if len(set(names)) < len(names):
            raise Invalid("The archive holds two files with one name. Pack it again.")
        names = [name for name in names if not _MARKER.search(name)]
        wanted = [name for name in names if not _HIDDEN.search(name)] or names
        if hidden := sorted(set(names) - set(wanted)):
            self.reading.note("hidden_files", f"Left out, since they start with . or _: {listed(hidden)}.")
        return sorted(wanted, key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name))

    def _inflate(self, path: Path, opener: Callable[[IO[bytes]], BufferedIOBase], target: Path) -> None:
        size, written = path.stat().st_size, 0
        with _ShortReads(FileIO(path)) as packed, opener(packed) as stream, target.open("wb") as out:
            while block := stream.read(BLOCK):
                written += len(block)
                ratio = written / packed.tell()
                packed.most = 512 if ratio > _BOMB_RATIO else 8192
                is_bomb = written > _BOMB_AFTER and ratio > _BOMB_RATIO
                self._check("Unpacked, the file is", ratio * size if is_bomb else written)
                out.write(block)

    def _new_path(self) -> Path:
        return self.reading.folder / f"unpacked-{len(self.seen)}"

    def _check(self, what: str, size: float, limit: int | None = None) -> None:
        if size > (limit or self.room):
            cause = f"{what} larger than the limit of {limit or self.reading.limits.upload:,} bytes."
            raise TooLarge(f"{cause} Send Parquet or cells, or fewer rows.")


class _ShortReads(BufferedReader):
    """gzip can read so far ahead that the position in a bomb would understate its ratio."""

    most = 512

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size if size is None else min(size, self.most))
