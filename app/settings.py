"""Every setting, read from the environment as ESSOP_<NAME>."""

import difflib
import ipaddress
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated
from urllib.parse import parse_qs, urlsplit

from pydantic import Field, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.exits import EXIT_BAD_INPUT, CommandError

PREFIX = "ESSOP_"
_CERTIFICATE_CHECKS = {"required", "optional", "none", "CERT_REQUIRED", "CERT_OPTIONAL", "CERT_NONE"}
Seconds = Annotated[float, Field(gt=0, le=1e7)]


class SettingsError(CommandError):
    """A setting is wrong. The message never holds its value, which may be a secret."""

    def __init__(self, message: str) -> None:
        super().__init__(message, EXIT_BAD_INPUT)


def _default_data_dir() -> Path:
    # Not the working directory: `essop keys create` must reach the same database as the running service.
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "essop"


class Settings(BaseSettings):
    """docs/operations.md describes each one."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    data_dir: Path = Field(default_factory=_default_data_dir)
    database_url: SecretStr | None = None
    broker_url: SecretStr | None = None
    broker_prefix: str = Field(default="essop", pattern=r"^[\w.-]+$")
    allow_anonymous: bool = False
    trusted_proxies: str | None = None
    database_timeout_s: Annotated[float, Field(ge=0.1, le=3600)] = 5

    lease_s: Annotated[Seconds, Field(ge=2)] = 20
    max_attempts: PositiveInt = 3
    deadline_grace_s: Seconds = 120
    shutdown_grace_s: Annotated[float, Field(ge=0, le=1e7)] = 5
    max_memory_mb: PositiveInt = 8000

    max_body_bytes: PositiveInt = 50_000_000
    max_unzipped_bytes: PositiveInt = 200_000_000
    max_json_depth: Annotated[PositiveInt, Field(le=200)] = 32
    max_buses: PositiveInt = 20_000
    max_elements: PositiveInt = 200_000
    max_steps: PositiveInt = 3000
    max_bus_steps: PositiveInt = 2_000_000
    max_devices: PositiveInt = 100
    max_samples: PositiveInt = 100_000
    max_study_solves: PositiveInt = 2000
    max_study_scenarios: PositiveInt = 1000
    max_time_limit_s: Seconds = 3600
    max_queued_jobs: PositiveInt = 2000

    @field_validator("database_url")
    @classmethod
    def _known_database(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        scheme, _, rest = url.get_secret_value().partition("://")
        if scheme in ("postgres", "postgresql", "postgresql+psycopg"):
            _check_address(url)
            return SecretStr(f"postgresql+psycopg://{rest}")
        if scheme in ("sqlite", "sqlite+pysqlite") and rest.startswith("/") and rest != "/" and "memory:" not in rest:
            return url
        raise ValueError("must be postgresql://USER:PASSWORD@HOST/DATABASE or sqlite:///FILE")

    @field_validator("broker_url")
    @classmethod
    def _known_broker(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None:
            if not url.get_secret_value().startswith(("redis://", "rediss://", "redis+socket://")):
                raise ValueError("must be redis://HOST, rediss://HOST or redis+socket://PATH")
            _check_address(url)
        return url and _verifying_certificates(_semicolons_quoted(url))

    @field_validator("trusted_proxies")
    @classmethod
    def _networks(cls, listed: str | None) -> str | None:
        """Uvicorn would take a mistyped address for a name, and trust nobody."""
        try:
            for entry in listed.split(",") if listed and listed != "*" else ():
                ipaddress.ip_network(entry.strip())
        except ValueError:
            raise ValueError("must be * or IP addresses and networks, such as 10.0.0.7,172.16.0.0/12") from None
        return listed


def _semicolons_quoted(url: SecretStr) -> SecretStr:
    """Celery cuts a URL into several at each one, and would log the rest of a password as a broker's address."""
    return SecretStr(re.sub(r";(?!redis(s|\+socket)?://)", "%3B", url.get_secret_value()))


def _verifying_certificates(url: SecretStr) -> SecretStr:
    """Celery accepts any certificate where ssl_cert_reqs is absent, or has a value that it does not know."""
    text = url.get_secret_value().partition("#")[0]
    given = parse_qs(urlsplit(text).query).get("ssl_cert_reqs", [])
    if not set(given) <= _CERTIFICATE_CHECKS:
        raise ValueError("its ssl_cert_reqs must be required, optional or none")
    if given or not text.startswith("rediss://"):
        return url
    return SecretStr(f"{text}{'&' if '?' in text else '?'}ssl_cert_reqs=required")


def _check_address(url: SecretStr) -> None:
    """A driver would take part of a badly quoted password for the host, and print it."""
    try:
        parts = urlsplit(url.get_secret_value())
        _ = parts.port
        sound = parts.netloc.count("@") <= 1 and "@" not in parts.path + parts.fragment
    except ValueError:
        sound = False
    if not sound:
        raise ValueError("is not a valid URL; check the port, and percent-encode any @ / ? # [ ] in the password")


def variable(setting: str) -> str:
    """The environment variable that holds a setting."""
    return PREFIX + setting.upper()


def name_settings(message: str) -> str:
    """The readers of files know their limit by its argument's name, and an operator by its variable's."""
    return message.replace("max_unzipped_bytes", variable("max_unzipped_bytes"))


def load_settings() -> Settings:
    problems = list(_misspellings())
    try:
        settings = Settings()
    except ValidationError as error:
        for detail in error.errors():
            message = detail["msg"].removeprefix("Value error, ").replace("Input should", "must")
            problems.append(f"{variable(str(detail['loc'][0]))}: {message}")
    if problems:
        raise SettingsError("; ".join(problems))
    return settings


def _misspellings() -> Iterator[str]:
    """Only near misses count, since Kubernetes and the client have ESSOP_ variables of their own."""
    for name in os.environ:
        setting = name.removeprefix(PREFIX).lower()
        if name.startswith(PREFIX) and setting not in Settings.model_fields:
            for nearest in difflib.get_close_matches(setting, Settings.model_fields, n=1, cutoff=0.88):
                yield f"{name} is not a setting; did you mean {variable(nearest)}?"
