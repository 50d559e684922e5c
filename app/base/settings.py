"""Configuration, from `MIXWELL_*` environment variables."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated
from urllib.parse import quote, unquote

from platformdirs import user_data_path
from pydantic import (
    Field,
    IPvAnyNetwork,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    field_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from mixwell.data.files.options import FileLimits
from mixwell.errors import Invalid

MB = 2**20
GB = 2**30


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="MIXWELL_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    data_dir: Path = Field(default_factory=lambda: user_data_path("mixwell", appauthor=False))
    database_url: str | None = Field(default=None, repr=False)
    scheduler: str | None = None
    tls_file: Path | None = None
    admin_key: SecretStr | None = None
    log_level: str = Field(default="info", pattern="(?i)^(debug|info|warning|error)$")
    retention_days: PositiveFloat | None = None
    root_path: str = ""
    warehouses: Annotated[dict[str, SecretStr], NoDecode] = Field(default_factory=dict)
    webhook_networks: Annotated[tuple[IPvAnyNetwork, ...], NoDecode] = ()
    cluster_term: str = "cluster"
    unit_term: str = "unit"

    refresh_seconds: PositiveFloat = 1.0
    log_timeout_seconds: PositiveFloat = 1.0
    lease_seconds: PositiveFloat = 10.0
    results_refresh_seconds: float = Field(default=5.0, ge=0)
    round_notice_seconds: float = Field(default=120.0, ge=0, le=7 * 24 * 3600)
    study_step_seconds: PositiveFloat = 30.0
    warehouse_seconds: PositiveFloat = 600.0
    export_idle_seconds: PositiveFloat = 60.0

    max_assign_units: PositiveInt = 10_000
    max_batch_events: PositiveInt = 100_000
    max_json_bytes: PositiveInt = 32 * MB
    max_upload_bytes: PositiveInt = 20 * GB
    max_workbook_bytes: PositiveInt = 1 * GB
    max_requests: PositiveInt = 2_000
    max_waiting_exposures: PositiveInt = 200_000
    max_waiting_jobs: PositiveInt = 100
    max_running_jobs: PositiveInt = 4
    max_job_seconds: PositiveFloat = 3600.0
    max_warehouse_rows: PositiveInt = 100_000_000
    reduce_memory_bytes: PositiveInt = 1 * GB

    @field_validator("data_dir", "tls_file")
    @classmethod
    def _absolute(cls, path: Path | None) -> Path | None:
        return path and path.expanduser().absolute()

    @field_validator("scheduler")
    @classmethod
    def _over_tls(cls, address: str | None) -> str | None:
        if address is not None and not re.fullmatch(r"(tls://)?[^/\s]+:\d+", address):
            raise ValueError("write it as tls://HOST:PORT")
        return address and f"tls://{address.removeprefix('tls://')}"

    @field_validator("root_path")
    @classmethod
    def _path_prefix(cls, prefix: str) -> str:
        prefix = f"/{prefix.strip('/')}".rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII):
            raise ValueError("write it as /mixwell, in letters, digits and . _ ~ -")
        return prefix

    @field_validator("warehouses", mode="before")
    @classmethod
    def _json_object(cls, value: object) -> object:
        try:
            named = json.loads(value) if isinstance(value, str) else value
        except ValueError:
            named = None
        if not isinstance(named, dict):
            raise ValueError('write it as JSON, like {"main": "postgresql://USER@HOST/NAME"}')
        return named

    @field_validator("webhook_networks", mode="before")
    @classmethod
    def _comma_separated(cls, value: object) -> object:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("cluster_term", "unit_term")
    @classmethod
    def _noun(cls, term: str) -> str:
        if len(term) > 40 or not re.fullmatch(r"\w[\w '-]*(/\w[\w '-]*)?", term):
            raise ValueError("write it as session, or with its plural as person/people, in up to 40 letters")
        return term

    @property
    def database(self) -> str:
        return self.database_url or f"sqlite:///{quote(str(_sqlite_file(self.data_dir)))}"

    @property
    def certificate(self) -> Path:
        return self.tls_file or self.data_dir / "pool.pem"

    @property
    def file_limits(self) -> FileLimits:
        return FileLimits(self.max_upload_bytes, self.max_workbook_bytes, memory=self.reduce_memory_bytes)


def _sqlite_file(folder: Path) -> Path:
    """Release 0.1.0 read the path as a URL, and so cut it at a `?`. A database that it left there is kept."""
    file = folder / "mixwell.db"
    misplaced = Path(unquote(str(file).partition("?")[0]))
    if misplaced != file and not file.exists():
        with suppress(OSError), misplaced.open("rb") as found:
            return misplaced if found.read(15) == b"SQLite format 3" else file
    return file


def load_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        first = error.errors()[0]
        name = f"MIXWELL_{first['loc'][0]}".upper()
        reason = first["msg"].removeprefix("Value error, ")
        raise Invalid(f"{name} is not valid ({reason}): correct it or unset it.") from None
