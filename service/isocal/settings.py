"""The service's settings. Each is a flag of `isocal serve` and an `ISOCAL_*` variable."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Any, Literal

from pydantic import AliasChoices, Field, SecretStr
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

MIB = 2**20


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="ISOCAL_",
        env_ignore_empty=True,
        frozen=True,
        allow_inf_nan=False,
        populate_by_name=True,
    )

    host: str = Field("127.0.0.1", description="Address to listen on.")
    port: int = Field(8000, ge=0, le=65535, description="Port to listen on; 0 picks a free one.")
    workers: int = Field(1, ge=1, description="HTTP worker processes.")
    keep_alive_seconds: int = Field(
        75, ge=1, description="Seconds an idle connection stays open; more than the balancer's."
    )
    data_dir: Path = Field(Path("isocal-data"), description="Folder of the embedded store.")
    redis_url: SecretStr | None = Field(
        None, description="An outside Redis 7+ or Valkey, in place of the embedded store."
    )

    # The client's variable protects a server too: setting it must never leave one open.
    api_keys: SecretStr | None = Field(
        None,
        validation_alias=AliasChoices("isocal_api_keys", "isocal_api_key"),
        description="Comma-separated KEY or KEY:SCOPE+SCOPE, of predict, observe and admin.",
    )
    allow_unauthenticated: bool = Field(False, description="Listen beyond loopback with no key.")
    auto_create: bool = Field(True, description="Create a model when observations first name it.")
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="Lowest level that is logged; debug logs every request."
    )

    redis_timeout: float = Field(3, gt=0, description="Seconds to wait for a reply from Redis.")
    wait_for_replicas: int = Field(
        0, ge=0, description="Redis replicas that must hold a write before it is acknowledged."
    )
    idempotency_ttl: int = Field(
        7 * 24 * 3600, ge=1, description="Seconds for which an idempotency key is remembered."
    )
    segment_ttl: int = Field(
        7 * 24 * 3600,
        ge=1,
        description="Seconds unused after which a segment gives way to new ones in a full model.",
    )
    checkpoint_interval: float = Field(
        3600, gt=0, description="Seconds between automatic checkpoints of a model that is learning."
    )
    keep_versions: int = Field(16, ge=1, le=1000, description="Newest versions that are kept.")
    refit_workers: int = Field(
        max(1, min(4, (os.cpu_count() or 1) // 2)),
        ge=1,
        description="Refit processes for each HTTP worker; by default half the cores, up to 4.",
    )
    refit_interval: float = Field(
        0.02, ge=0, description="Seconds between a model's refits, unless a write is waiting."
    )
    lease_seconds: float = Field(
        5, gt=0, description="Seconds before another replica takes over an unfinished refit."
    )
    poll_seconds: float = Field(
        1, gt=0, description="Seconds between checks for missed versions and unfolded batches."
    )
    wait_seconds: float = Field(30, gt=0, description="Longest wait for a curve with ?wait=true.")

    max_body_bytes: int = Field(
        64 * MIB, ge=1, description="Largest request body, before and after decompression."
    )
    max_rows: int = Field(1_000_000, ge=1, description="Most rows in a request.")
    max_models: int = Field(100_000, ge=1, description="Most models.")
    max_segments: int = Field(10_000, ge=0, description="Most segments in a model.")
    max_exact_cells: int = Field(
        2_000_000, ge=1, description="Most distinct scores in a model with exact binning."
    )
    max_backlog_bytes: int = Field(
        128 * MIB, ge=1, description="Most unfolded deltas in a model, in bytes."
    )
    max_checkpoint_bytes: int = Field(
        256 * MIB, ge=0, description="Most state that a model keeps for its checkpoints, in bytes."
    )
    max_idempotency_keys: int = Field(
        1_000_000, ge=1, description="Most keys that a model remembers; the oldest go first."
    )
    max_solve_seconds: float = Field(30, gt=0, description="Time limit of a /v1/solve request.")
    max_refit_seconds: float = Field(300, gt=0, description="Time limit of a refit.")
    curve_cache_bytes: int = Field(
        512 * MIB, ge=1, description="Memory for curves in each HTTP worker."
    )
    state_cache_bytes: int = Field(
        256 * MIB, ge=0, description="Memory for models' states in each refit or report process."
    )

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        return init_settings, _Environment(settings_cls)


class _Environment(EnvSettingsSource):
    def __call__(self) -> dict[str, Any]:
        values = super().__call__()
        # Kubernetes and Docker links set ISOCAL_PORT=tcp://HOST:PORT to say where a service named
        # isocal is. That port is the one that callers use, and need not be ours.
        if re.match("(tcp|udp|sctp)://", values.get("port", "")):
            del values["port"]
        return values


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
