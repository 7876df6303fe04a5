"""A column called `unit` may give engineering units, and no equipment."""

import numpy as np

from monitor.ingest.files.cells.units import is_unit
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.frames.labels import combined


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
