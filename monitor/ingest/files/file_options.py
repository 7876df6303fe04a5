"""What a user can say about a file, where it does not speak for itself."""

import codecs
import re
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import field_validator

from monitor.core.options import Options

Layout = Literal["auto", "wide", "long", "rows", "file", "folder"]
DATE_ORDERS = ("day-first", "month-first", "year-first")
TIME_UNITS = ("excel", "d", "h", "min", "s", "ms", "us", "ns")
SHORT_CLOCKS = ("%H:%M", "%M:%S")  # Their first field may count on past a day, or an hour.


class FileOptions(Options):
    layout: Layout = "auto"
    label: str | None = None
    batch_list: Path | None = None
    batch_column: str | None = None
    unit_column: str | None = None
    time_column: str | None = None
    sensor_column: str | None = None
    value_column: str | None = None
    phase_column: str | None = None
    recipe_column: str | None = None
    quality_column: str | None = None
    good_quality: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    time_format: str = "auto"
    repeated_times: Literal["auto", "spread", "first"] = "auto"
    timezone: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: tuple[str, ...] = ()

    @property
    def time_pattern(self) -> str | None:
        is_pattern = "%" in self.time_format and self.time_format not in SHORT_CLOCKS
        return self.time_format if is_pattern else None

    @field_validator("sheet", "good_quality", mode="before")
    @classmethod
    def _one_or_more(cls, given: object) -> object:
        return () if given is None else [given] if isinstance(given, str | int) else given

    @field_validator("time_format")
    @classmethod
    def _known_format(cls, text: str) -> str:
        directives = re.findall("%(.?)", text.replace("%%", ""))
        is_pattern = directives and set(directives) <= set("aAbBdfHIjmMpSyYzZ")
        is_pattern = is_pattern and len(set(directives)) == len(directives)
        if not is_pattern and text not in ("auto", *DATE_ORDERS, *TIME_UNITS):
            names = ", ".join([*DATE_ORDERS, *TIME_UNITS])
            raise ValueError(f"give one of {names}, or a pattern such as '%d.%m.%Y %H:%M:%S'")
        return text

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
