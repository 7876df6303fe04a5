"""Engineering units in a table. A column called `unit` may give those, and no equipment."""

import re

import numpy as np

from monitor.ingest.files.cells.units import is_unit
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.frames.labels import combined

_NAME = re.compile(r"(?i)(eng(ineering)?[ _.]*)?units?([ _]*of[ _]*measure(ment)?)?|uom|eu|einheit")


def release_engineering_units(roles: Roles) -> None:
    column = roles.one("unit")
    if not column or roles.table.options.unit_column:
        return
    names, rows = column.labels.used(), np.arange(min(roles.table.size, 10 * SAMPLE_ROWS))
    known = [name for name in names if is_unit(name)]
    # Equipment may be called A or K too.
    has_a_sure_one = any(
        len(name) > 1 or not name.isalpha() for name in known if name not in ("M2", "M3")
    )
    is_of_sensor = False
    if series := roles.labels("series"):
        keys = combined(series, rows), combined([*series, column.labels], rows)
        is_of_sensor = np.unique(keys[0]).size == np.unique(keys[1]).size
    has_blanks = not column.labels.codes[rows].all()
    if (
        (has_a_sure_one and (is_of_sensor or 2 * len(known) > len(names)))
        or (is_of_sensor and has_blanks)
        or (is_of_sensor and len(known) == len(names) > 1)
    ):
        roles.give(column, "left out", "it holds engineering units")
        roles.table.notes.append(f"{column.name} is taken as engineering units (--unit-column)")


def engineering_units(roles: Roles) -> dict[str, str]:
    """By sensor: from a row of the header, from brackets after its name, or from a column."""
    found = dict(roles.table.written_units)
    for column in roles.all("sensor"):
        bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]$", column.name)
        if unit := next(filter(is_unit, [*column.below, *bracketed]), None):
            found[roles.name_of(column)] = unit.strip(" ()[]")
    series = roles.labels("series")
    for column in roles.all("left out") if len(series) == 1 else ():
        if _NAME.fullmatch(column.name) and not column.holds_numbers:
            codes, rows = np.unique(series[0].codes, return_index=True)
            pairs = zip(codes.tolist(), column.labels.codes[rows].tolist(), strict=True)
            found |= {
                series[0].names[own]: column.labels.names[unit] for own, unit in pairs if unit
            }
    return found
