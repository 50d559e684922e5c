"""A file that waits on disk while a person confirms how it is read. Housekeeping removes it after a day."""

import hashlib
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from app.base.roles import Principal
from app.base.settings import Settings
from mixwell.errors import NotFound


@dataclass(frozen=True)
class HeldUpload:
    folder: Path

    @classmethod
    def at(cls, settings: Settings, owner: Principal, token: str) -> Self:
        """The folder's name comes from the key too, so the address shows the rows to no one else."""
        name = hashlib.sha256(f"{owner.key_id}:{token}".encode()).hexdigest()[:32]
        return cls(settings.data_dir / "scratch" / f"upload-{name}")

    @property
    def file(self) -> Path:
        return self.folder / "file"

    def keep(self, filename: str) -> None:
        (self.folder / "name").write_bytes(filename[:200].encode())

    def filename(self) -> str:
        try:
            return (self.folder / "name").read_bytes().decode()
        except FileNotFoundError:
            raise NotFound(
                "This file is no longer waiting. If it was saved, it is among the datasets; "
                "if not, upload it again."
            ) from None

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
