"""The pool's certificate. Dask's ports run pickled code, so both ends of every connection must hold it."""

import os
import tempfile
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from mixwell.errors import Invalid

if TYPE_CHECKING:
    from distributed import Security

_VALID_FOR = timedelta(days=3650)


def ensure_certificate(path: Path) -> None:
    """Write a key and its self-signed certificate, readable by this user only, unless the file exists."""
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent) as draft:
        draft.write(_generate())
        draft.flush()
        with suppress(FileExistsError):  # of processes that start together, the first one's stands
            os.link(draft.name, path)


def require_certificate(path: Path) -> None:
    if not path.is_file():
        raise Invalid(
            f"The pool's certificate {path} is missing: run `mixwell certs`, or set MIXWELL_TLS_FILE."
        )


def security(path: Path) -> "Security":
    from distributed import Security

    file = str(path)
    roles = {
        f"tls_{role}_{part}": file for role in ("client", "scheduler", "worker") for part in ("cert", "key")
    }
    return Security(require_encryption=True, tls_ca_file=file, **roles)


def _generate() -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mixwell-pool")])
    start = datetime.now(UTC) - timedelta(days=1)  # for hosts whose clocks run behind
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), start, start + _VALID_FOR
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + certificate.public_bytes(pem)
