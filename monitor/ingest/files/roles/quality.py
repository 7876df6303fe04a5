"""Columns of quality codes."""

import re

import numpy as np

from monitor.batch import plain_name
from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import Moments
from monitor.ingest.files.cells.texts import Texts
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.files.table import Column
from monitor.ingest.frames.labels import combined
from monitor.ingest.quality import OPC_DA_GOOD, is_good
from monitor.reading import as_number

BAD_WORDS = ("bad", "uncertain", "false", "invalid", "error", "fail", "doubtful", "questionable")
_HINT = re.compile(r"qualit|^qual$|^valid|status|integrity|^güte$")
_MOST_CODES = 50


def suggests_quality(column: Column) -> bool:
    return any(map(_HINT.search, hints.words_of(column.name)))


def speaks_for_itself(column: Column) -> bool:
    """Whether it has words such as Good and Bad, or OPC's codes."""
    if not _has_few_codes(column):
        return False
    names = [name.lower() for name in column.labels.used()]
    numbers = [as_number(name) for name in names]
    if all(number % 1 == 0 for number in numbers):
        return OPC_DA_GOOD.start in numbers
    are_known = all(is_good(name) or name.startswith(BAD_WORDS) for name in names)
    has_verdicts = any(name.startswith(("good", "bad")) for name in names)
    return has_verdicts and (are_known or suggests_quality(column))


def take_quality(roles: Roles) -> None:
    """One column for a lone column of values, or else one beside each sensor."""
    free = [column for column in roles.unclaimed() if not isinstance(column.cells, Moments)]
    hinted = [column for column in free if suggests_quality(column) and _has_few_codes(column)]
    measures = roles.all("value") or [c for c in roles.free_numbers() if c not in hinted]
    if roles.one("quality") or not measures:
        return
    if roles.one("series") or (len(measures) == 1 and hints.suggests_value(measures[0].name)):
        _take_one(roles, hinted, [c for c in free if c.is_text and c not in (*hinted, *measures)])
        return
    for column in filter(speaks_for_itself, hinted):
        if sensor := _named_in(column, measures, roles) or _just_before(column, measures, roles):
            roles.give(column, "quality", f"of {sensor.title}")
            roles.own_qualities[sensor] = column


def _take_one(roles: Roles, hinted: list[Column], others: list[Column]) -> None:
    """Wonderware has two, and only OPC's codes mean the same everywhere."""
    keys = hints.USUAL_NAMES["quality"]
    usual = [column for key in keys for column in hinted if hints.key_of(column.name) == key]
    if clear := next(filter(speaks_for_itself, [*usual, *hinted, *others]), None):
        roles.give(clear, "quality", "it holds quality codes")
    elif usual:
        roles.give(usual[0], "quality", "by its name")
    if taken := roles.one("quality"):
        for column in {*hinted} - {taken}:
            roles.give(column, "left out", f"{taken.title} has the quality")


def _named_in(column: Column, measures: list[Column], roles: Roles) -> Column | None:
    own = plain_name(column.name)
    named = [c for c in measures if c.name and own.startswith(plain_name(roles.name_of(c)))]
    return max(named, key=lambda sensor: len(sensor.name), default=None)


def _just_before(column: Column, measures: list[Column], roles: Roles) -> Column | None:
    """If every sensor has such a column."""
    if sum(map(suggests_quality, roles.table.columns)) < len(measures):
        return None
    rows, batches = np.arange(roles.table.size), roles.labels("batch", "unit")
    counts = [np.unique(combined(own, rows)).size for own in (batches, [*batches, column.labels])]
    if column.is_text and counts[0] == counts[1] and not column.holds_numbers:
        return None  # A finding on the whole batch is no reading's quality.
    return next((sensor for sensor in measures if sensor.place == column.place - 1), None)


def _has_few_codes(column: Column) -> bool:
    if isinstance(column.cells, Texts):
        is_usual = hints.usual_role(column.name) == "quality"
        return is_usual or len(column.cells.distinct) <= _MOST_CODES
    return np.unique(column.numbers.values[:SAMPLE_ROWS]).size <= _MOST_CODES
