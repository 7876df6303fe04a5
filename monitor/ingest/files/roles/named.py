"""Columns that the user has named, and those with a usual name whose content fits it."""

import numpy as np

from monitor.batch import plain_name
from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import Moments
from monitor.ingest.files.cells.texts import Texts
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Role, Roles
from monitor.ingest.files.table import Column

_ROLES: dict[str, Role] = {
    "batch": "batch", "unit": "unit", "time": "time", "sensor": "series", "value": "value",
    "phase": "phase", "recipe": "recipe", "quality": "quality",
}  # fmt: skip
_FEWEST_ROWS = 4
_MOST_WHOLE_LABELS = 20  # Whole numbers that change on most rows are readings if there are more.


def chosen_names(options: FileOptions) -> dict[str, str]:
    """By the word in the flag, as in --batch-column."""
    names = {word: getattr(options, f"{word}_column") for word in _ROLES}
    return {word: name for word, name in names.items() if name}


def take_chosen(roles: Roles) -> None:
    table = roles.table
    for word, name in chosen_names(table.options).items():
        alike = [c for c in table.columns if plain_name(c.name) == plain_name(name)]
        if not alike:
            raise InputError(
                f"{table.source.name}, line {table.header.line}: no column is called {name!r} "
                f"(--{word}-column); there are {', '.join(table.header.names[:30])}"
            )
        column = next((column for column in alike if column.name == name), alike[0])
        roles.give(column, _ROLES[word], f"--{word}-column names it")
    ignored = {plain_name(name) for name in table.options.ignore}
    for column in roles.free():
        if role := roles.rule.roles.get(plain_name(column.name)):
            roles.give(column, "tag", f"the batch rule takes the {role} from it")
        elif plain_name(column.name) in ignored:
            roles.give(column, "left out", "--ignore names it")


def take_labels(roles: Roles) -> None:
    for word in ("batch", "unit", "phase", "recipe"):
        if not roles.one(_ROLES[word]) and (column := usually_named(roles, word)):
            if word != "batch" and holds_readings(column):
                roles.give(column, "sensor", f"its numbers change too often for a {word}'s name")
                roles.table.notes.append(f"{column.name} is taken as a sensor (--{word}-column)")
            else:
                roles.give(column, _ROLES[word], "by its name")


def take_long_form(roles: Roles) -> None:
    """A column of sensors' names, with one of their values."""
    series = roles.one("series") or usually_named(roles, "sensor")
    value = roles.one("value") or usually_named(roles, "value")
    is_named = series and value and (roles.one("series") or not holds_readings(series, False))
    if series and value and is_named and roles.table.options.layout != "wide":
        for column, role in ((series, _ROLES["sensor"]), (value, _ROLES["value"])):
            if not roles.one(role):
                roles.give(column, role, "by its name")


def usually_named(roles: Roles, word: str) -> Column | None:
    free = {
        hints.key_of(c.name): c for c in reversed(roles.free()) if not isinstance(c.cells, Moments)
    }
    return next((free[key] for key in hints.USUAL_NAMES[word] if key in free), None)


def holds_readings(column: Column, may_be_whole: bool = True) -> bool:
    """Whether it has numbers that change on most rows, as no name of a step or a unit does."""
    if isinstance(column.cells, Texts) and not _has_number(column.cells):
        return False
    values = column.numbers.values[:SAMPLE_ROWS]
    known = values[np.isfinite(values)]
    if known.size < max(_FEWEST_ROWS, values.size / 2) or np.mean(np.diff(known) != 0) <= 0.5:
        return False
    distinct = np.unique(known).size
    if (known % 1).any():
        return distinct > min(known.size / 2, _MOST_WHOLE_LABELS)
    return may_be_whole and distinct > _MOST_WHOLE_LABELS


def _has_number(texts: Texts) -> bool:
    return any(cell.strip(" +-")[:1].isdigit() for cell in texts.distinct[:100].to_pylist())
