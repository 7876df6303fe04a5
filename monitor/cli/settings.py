"""All settings, from flags, then BATCHMON_* variables, then a TOML file."""

import tomllib
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from monitor.assembly.rules import BatchRule, Renames, Rules
from monitor.core.errors import InputError
from monitor.core.options import LearningOptions, Limits, explained
from monitor.core.secret_files import read_secret
from monitor.core.sensor_tables import SensorTable
from monitor.core.web_client import checked_url
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.registry import RegistryOptions
from monitor.judging.storage import ReferenceFile
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.topics import TopicOptions


class Settings(FileOptions):
    version: Literal[1] = 1

    method: Literal["auto", "paper"] = "auto"
    alpha: float = 0.01
    order: tuple[int, int] | None = None
    intercept: bool = True
    coefficients: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    recipe: tuple[str, ...] = ()
    unit: tuple[str, ...] = ()
    ignore_recipe: tuple[str, ...] = ()
    fixed: bool = False
    keep_outliers: bool = False
    include_alarms: bool = False
    since: str | None = None
    until: str | None = None
    output: Path | None = None
    report: Path | None = None
    marks: Path | None = None

    reference: tuple[str, ...] = ()
    references: tuple[ReferenceFile, ...] = ()
    json_lines: bool = Field(False, alias="json")
    alarms: Path | None = None
    fail_on_alarm: bool = False

    bootstrap: str | None = None
    prefix: str = "batchmon"
    schema_registry: SecretStr | None = None  # A URL may hold a password.
    client: Literal["kafka-python", "confluent"] = "kafka-python"
    http: str = "127.0.0.1:9464"
    page: bool = True
    page_token: SecretStr | None = None
    page_token_file: Path | None = None
    page_hosts: tuple[str, ...] = ()
    regroup: bool = False
    learn: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    grace: float = Field(Rules.grace, ge=0)
    idle_timeout: float = Field(Rules.idle_timeout, gt=0)
    checkpoint_interval: float = Field(1.0, gt=0)
    stall_timeout: float = Field(120.0, gt=0)
    metric_units: int = Field(1000, ge=0)

    batches: BatchRule = BatchRule()
    rename: Renames = Renames()
    sensors: dict[str, SensorTable] = {}
    mapping: Mapping | None = None
    mappings: dict[str, Mapping] = {}
    topics: TopicOptions = TopicOptions()
    kafka: KafkaOptions = KafkaOptions()
    registry: RegistryOptions = RegistryOptions()
    limits: Limits = Limits()
    learning: LearningOptions = LearningOptions()

    @field_validator(
        "order", "coefficients", "exclude", "ignore", "keep", "missing", "page_hosts", mode="before"
    )
    @classmethod
    def _with_commas(cls, given: object, info: Any) -> object:
        if info.field_name == "missing" and isinstance(given, list | tuple):
            return given
        texts = [given] if isinstance(given, str) else given
        if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
            texts = [part.strip() for text in texts for part in text.split(",") if part.strip()]
        if info.field_name == "order" and isinstance(texts, list) and len(texts) != 2:
            raise ValueError("give the AR and MA orders, as in 12,0")
        return texts

    @field_validator("reference", "recipe", "unit", "ignore_recipe", mode="before")
    @classmethod
    def _one_or_more(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("schema_registry")
    @classmethod
    def _is_url(cls, given: SecretStr | None) -> SecretStr | None:
        return given and SecretStr(checked_url(given.get_secret_value()))

    def with_toml(self, text: str) -> "Settings":
        """With these settings of a config file over its own."""
        given = tomllib.loads(text)
        read = Settings.model_validate(given)
        update = {name: getattr(read, name) for name in given.keys() - {"topics"}}
        return self.model_copy(update=update)

    @property
    def rules(self) -> Rules:
        return Rules(self.grace, self.idle_timeout, self.batches, self.limits, self.rename)

    @property
    def regroups(self) -> bool:
        """Sparkplug's messages can be read only in order, whichever partitions they are on."""
        mappings = filter(None, [self.mapping, *self.mappings.values()])
        return self.regroup or any(mapping.format == "sparkplug" for mapping in mappings)

    @property
    def token(self) -> str | None:
        """The token that the page asks for before it takes a mark."""
        token = read_secret("page_token", self.page_token, self.page_token_file)
        if self.page_token_file and not token:
            raise InputError(f"page_token_file {self.page_token_file} is empty; put a token in it")
        return token

    @property
    def fit_options(self) -> dict[str, Any]:
        """The options of `fit` that the user has set."""
        names = {"method", "alpha", "order", "intercept", "coefficients", "fixed", "keep_outliers"}
        options = {name: getattr(self, name) for name in names & self.model_fields_set}
        return options | (
            {"coefficients": "significant"} if self.coefficients == ("significant",) else {}
        )

    @property
    def reference_files(self) -> list[ReferenceFile]:
        """Those for some units or recipes come before one for all."""
        files = list(self.references)
        for text in self.reference:
            unit, _, path = text.rpartition("=") if not Path(text).exists() else ("", "", text)
            files.append(ReferenceFile(path=Path(path), unit=unit or "*"))
        return sorted(files, key=lambda file: file.unit == "*" and file.recipe is None)


class _FromEnvironment(Settings, BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="BATCHMON_",
        env_prefix_target="all",
        env_nested_delimiter="__",
        env_ignore_empty=True,
        enable_decoding=False,
    )


def load_settings(flags: dict[str, Any], config: Path | None) -> Settings:
    """`flags` may be nested, as the file's tables are."""
    try:
        layers = [_read(config) if config else {}, EnvSettingsSource(_FromEnvironment)(), flags]
        merged: dict[str, Any] = {}
        for layer in layers:
            if "reference" in layer and "references" not in layer:
                merged.pop("references", None)
            for key, value in layer.items():
                both = isinstance(value, dict) and isinstance(merged.get(key), dict)
                merged[key] = merged[key] | value if both else value
        return Settings.model_validate(merged)
    except SettingsError as error:
        raise InputError(f"{error}; check the BATCHMON_* variables") from None
    except ValidationError as error:
        raise explained(error) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        wide = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        content = tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"the config {path} is not TOML in UTF-8: {error}") from None
    content = {key.replace("-", "_"): value for key, value in content.items()}
    # Files that it names are found from where it lies.
    listed = content.get("references")
    tables = [content, content.get("kafka"), content.get("registry")]
    for table in [*tables, *(listed if isinstance(listed, list) else [])]:
        for key, value in table.items() if isinstance(table, dict) else ():
            if isinstance(value, str) and (
                key in ("reference", "path", "marks", "batch_list") or key.endswith("_file")
            ):
                table[key] = str(path.parent / value)
    return content
