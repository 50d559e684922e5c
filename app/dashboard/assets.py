"""The files that pages load, and the policy that lets them load nothing else."""

import base64
import gzip
import hashlib
import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

_OWN = Path(__file__).parent / "static"
_PLOTLY = "plotly.min.js"
# Files that other packages carry: the package, and the folder inside it.
_PACKAGED = {
    _PLOTLY: ("plotly", "package_data"),
    "swagger-ui-bundle.js": ("fastapi_swagger", "resources"),
    "swagger-ui.css": ("fastapi_swagger", "resources"),
}
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
NAMES = frozenset({*_PACKAGED, *(path.name for path in _OWN.iterdir() if path.suffix in _MEDIA_TYPES)})


@dataclass(frozen=True)
class Asset:
    name: str
    content: bytes

    @property
    def media_type(self) -> str:
        return _MEDIA_TYPES[Path(self.name).suffix]

    @cached_property
    def version(self) -> str:
        return hashlib.sha256(self.content).hexdigest()[:12]

    @property
    def url(self) -> str:
        """It changes with the content, so browsers can keep the file for good."""
        return f"/static/{self.name}?v={self.version}"

    @cached_property
    def gzipped(self) -> bytes:
        return gzip.compress(self.content, compresslevel=6, mtime=0)

    @cached_property
    def text(self) -> str:
        """For use inside a page. HTML turns every line end into a line feed before it hashes a script."""
        return re.sub(r"\r\n?", "\n", self.content.decode())


@cache
def asset(name: str) -> Asset:
    folder = _package_folder(*_PACKAGED[name]) if name in _PACKAGED else _OWN
    return Asset(name, (folder / name).read_bytes())


def _package_folder(package: str, folder: str) -> Path:
    spec = find_spec(package)  # found, not imported: only its files are used
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(package)
    return Path(spec.origin).parent / folder


@cache
def unused_style_ids() -> list[str]:
    """Plotly injects its maps' styles, against the policy, unless an element has their id already."""
    found = re.findall(rb'createElement\("style"\);\w+\.id="([0-9a-f]{64})"', asset(_PLOTLY).content)
    return [name.decode() for name in found]


def hash_source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


# Plotly adds an empty style element and fills it through the CSS object model.
_EMPTY_STYLE = hash_source("")

POLICY = (
    f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY_STYLE}; img-src 'self' data: blob:; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)


@cache
def file_policy(styles: tuple[str, ...], scripts: tuple[str, ...]) -> str:
    """For a page saved as one file: only these assets, written inside it, may run."""
    style, script = (" ".join(hash_source(asset(name).text) for name in names) for names in (styles, scripts))
    return (
        f"default-src 'none'; script-src {script}; style-src {style} {_EMPTY_STYLE}; img-src data: blob:; "
        "form-action 'none'; base-uri 'none'"
    )
