"""Files sent as the raw body or in a form, streamed to disk."""

from pathlib import Path
from typing import IO, Any, get_args, get_origin

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import ImmutableMultiDict
from starlette.requests import Request

from app.base.web.body import limited
from mixwell.api.schema import M, validate
from mixwell.errors import Invalid

_BINARY = {"type": "string", "format": "binary"}
FILE_CONTENT: dict[str, Any] = {
    "application/octet-stream": {"schema": _BINARY},
    "multipart/form-data": {
        "schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}
    },
}
_MAX_FIELD_BYTES = 64 * 1024


async def save_upload(request: Request, target: Path) -> tuple[str | None, ImmutableMultiDict[str, str]]:
    """Write the uploaded file to `target`. Returns its name, and the form's other fields, if it had any."""
    limit = request.app.state.runtime.settings.max_upload_bytes
    chunks = limited(
        request, limit, "The file", "Post cells in its place, or raise MIXWELL_MAX_UPLOAD_BYTES."
    )
    kind, options = parse_options_header(request.headers.get("content-type"))
    with target.open("wb") as file:
        if kind.lower() != b"multipart/form-data":
            async for chunk in chunks:
                await run_in_threadpool(file.write, chunk)
            return None, ImmutableMultiDict()
        try:
            form = _MultipartUpload(file, options.get(b"boundary", b""))
            async for chunk in chunks:
                await run_in_threadpool(form.parser.write, chunk)
        except FormParserError as error:
            raise Invalid(f"The form cannot be read ({error}). Send the file as the raw body.") from None
        return form.result()


async def receive_file(request: Request, target: Path, options: M) -> tuple[str | None, M]:
    """Save the file. Returns its name, and the options with a form's fields added; the address's win."""
    filename, fields = await save_upload(request, target)
    model = type(options)
    lists = {name for name, field in model.model_fields.items() if takes_a_list(field.annotation)}
    sent = {name: values for name in fields if (values := [value for value in fields.getlist(name) if value])}
    in_form = {name: values if name in lists else only_value(name, values) for name, values in sent.items()}
    in_address = {name: value for name, value in options if name in request.query_params}
    return filename, validate(model, in_form | in_address)


def takes_a_list(annotation: Any) -> bool:
    return get_origin(annotation) is list or any(map(takes_a_list, get_args(annotation)))


def only_value(name: str, values: list[str]) -> str:
    """The value of an option that takes one. Keeping the last of several would drop the others silently."""
    if len(set(values)) > 1:
        raise Invalid(f"{name[:64]} is given {len(values)} times, and takes one value. Keep one.", name[:64])
    return values[0]


class _MultipartUpload:
    """Sends a form's one file straight to disk, where Starlette would first spool a copy of its own."""

    def __init__(self, file: IO[bytes], boundary: bytes) -> None:
        self._file = file
        self._headers = bytearray()
        self._fields: list[tuple[str, bytearray]] = []
        self._field: bytearray | None = None
        self._filename: str | None = None
        self._buffered = 0
        self._ended = False
        self.parser = MultipartParser(
            boundary,
            {
                "on_part_begin": self._headers.clear,
                "on_header_field": lambda data, start, end: self._buffer(self._headers, data[start:end]),
                "on_header_value": lambda data, start, end: self._buffer(self._headers, data[start:end]),
                "on_header_end": lambda: self._buffer(self._headers, b"\n"),
                "on_headers_finished": self._begin,
                "on_part_data": self._write,
                "on_end": self._end,
            },
        )

    def result(self) -> tuple[str | None, ImmutableMultiDict[str, str]]:
        if not self._ended:
            raise Invalid("The form ends early, so the file may be cut short. Send it again.", "file")
        if self._filename is None:
            raise Invalid("The form holds no file. Send it in a field named file.", "file")
        fields = ImmutableMultiDict([(name, _text(raw)) for name, raw in self._fields])
        return _text(self._filename.encode()) or None, fields

    def _begin(self) -> None:
        prefix = b"content-disposition"
        lines = (line for line in bytes(self._headers).split(b"\n") if line.lower().startswith(prefix))
        _, options = parse_options_header(next(lines, prefix)[len(prefix) :])
        name = _text(options.get(b"name", b""))
        if b"filename" not in options and name != "file":
            self._field = bytearray()
            self._fields.append((name, self._field))
        elif self._filename is None:
            self._field, self._filename = None, _text(options.get(b"filename", b""))
        else:
            raise Invalid("The form holds more than one file. Send one at a time.", "file")

    def _write(self, data: bytes, start: int, end: int) -> None:
        if self._field is None:
            self._file.write(data[start:end])
        else:
            self._buffer(self._field, data[start:end])

    def _buffer(self, buffer: bytearray, data: bytes) -> None:
        self._buffered += len(data)
        if self._buffered > _MAX_FIELD_BYTES:
            raise Invalid(
                f"The form's fields are over {_MAX_FIELD_BYTES:,} bytes. Name the file's field file."
            )
        buffer += data

    def _end(self) -> None:
        self._ended = True


def _text(raw: bytes | bytearray) -> str:
    return raw.decode(errors="replace").replace("\0", "")
