"""What a user can say about a file, where it does not speak for itself."""

import codecs
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import field_validator

from monitor.options import Options

Layout = Literal["auto", "wide", "long", "rows", "file"]
TimeFormat = Literal["auto", "day-first", "month-first", "excel", "h", "min", "s", "ms", "us", "ns"]


class FileOptions(Options):
    layout: Layout = "auto"
    label: str | None = None
    batch_column: str | None = None
    unit_column: str | None = None
    time_column: str | None = None
    sensor_column: str | None = None
    value_column: str | None = None
    phase_column: str | None = None
    recipe_column: str | None = None
    ignore: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    time_format: TimeFormat = "auto"
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError("give a zone such as Europe/Berlin or UTC") from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "ascii")
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("give an encoding such as utf-8 or cp1252") from None
