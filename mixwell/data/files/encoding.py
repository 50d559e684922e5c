"""Detects a text file's encoding, and converts it to UTF-8."""

import codecs
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from mixwell.data.files.names import advise, quote_value
from mixwell.data.files.table import ReadContext
from mixwell.data.files.unpack import BLOCK, FORMATS
from mixwell.errors import Invalid

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_LIKELY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "mac_roman"]
_LIKELY += ["cp932", "gb18030", "cp949", "big5"]
_WESTERN_SIGNS = set("€£¥°µ²³±×§·«»–—‘’“”…®©™¿¡ºª½\xa0")
_STRAY = "mixwell-stray-cp1252"
_SAMPLE = 64 * 1024


def _stray_byte(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_STRAY, _stray_byte)


def to_utf8(path: Path, reading: ReadContext) -> Path:
    """The file itself if it is UTF-8 already, which may leave a byte-order mark in front; else a copy."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding, errors = reading.options.encoding or marked or _unmarked_utf16(head, reading), "strict"
    if encoding is None and len(re.findall(rb"[\x00-\x08\x0e-\x19]", head)) > max(len(head) // 20, 2):
        raise Invalid(f"The file is neither text nor in a known format. {FORMATS}")
    if encoding in (None, "utf-8", "utf-8-sig") and _is_utf8(path):
        return path
    if encoding is None:
        encoding, errors = _guess(_non_ascii_sample(path), reading)
    target = reading.folder / "utf-8"
    _transcode(path, target, encoding, errors)
    return target


def blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(partial(file.read, BLOCK), b"")


def _unmarked_utf16(head: bytes, reading: ReadContext) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4 or min(even, odd) > len(head) // 40:
        return None
    encoding = "utf-16-le" if odd > even else "utf-16-be"
    reading.guess("encoding", encoding, f"The text was read as {encoding}.")
    return encoding


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in blocks(path):
            decoder.decode(block[:1] if block.isascii() else block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _non_ascii_sample(path: Path) -> bytes:
    """The fields that are not ASCII. The digits and separators around them only blur a guess."""
    sample = b""
    for block in blocks(path):
        if not block.isascii():
            fields = dict.fromkeys(f for f in re.split(rb'[,;\t\r\n"0-9]+', block) if not f.isascii())
            sample += b" ".join(fields) + b" "
        if len(sample) > _SAMPLE:
            break
    return sample[:_SAMPLE].rpartition(b" ")[0] or sample[:_SAMPLE]


def _guess(sample: bytes, reading: ReadContext) -> tuple[str, str]:
    as_utf8 = sample.decode("utf-8", "replace")
    stray = as_utf8.count("\ufffd")
    if sum(not c.isascii() for c in as_utf8) - stray >= stray:
        reading.guess("encoding", "utf-8", "The text is UTF-8, but for some bytes that were read as cp1252.")
        return "utf-8", _STRAY
    encoding = "cp1252" if _looks_western(sample) else _detect(sample)
    letters = sorted({c for c in sample.decode(encoding, "replace") if not c.isascii()})[:8]
    examples = quote_value(" ".join(letters))
    message = f"The text is not UTF-8. Read as {encoding}, it has characters such as {examples}."
    reading.guess("encoding", encoding, message)
    return encoding, "strict"


def _looks_western(sample: bytes) -> bool:
    """Accents here and there. Statistical detection is poor on so little, and this is the usual case."""
    text = sample.decode("cp1252", "replace")
    odd = any(not (c.isascii() or "À" <= c <= "ÿ" or c in "ŒœŠšŽž" or c in _WESTERN_SIGNS) for c in text)
    return not odd and not re.search(r"[^\x00-\x7f\xa0]{4}", text)


def _detect(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_LIKELY).best()
    return best.encoding if best else "latin-1"


def _transcode(path: Path, target: Path, encoding: str, errors: str) -> None:
    decoder, line = codecs.getincrementaldecoder(encoding)(errors), 1
    with target.open("wb") as out:
        try:
            for block in blocks(path):
                text = decoder.decode(block)
                out.write(text.encode())
                line += text.count("\n")
            out.write(decoder.decode(b"", final=True).encode())
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].decode(encoding, "replace").count("\n")
            remedy = advise("Set {} to the file's own, or save the file as UTF-8.", encoding=None)
            raise Invalid(f"The text on line {line} is not {encoding}.", "encoding", remedy) from None
