"""Runs the detectors. Each sees only the columns that those before it have left."""

import numpy as np

from monitor.assembly.rules import BatchRule
from monitor.batch import plain_name
from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import Moments
from monitor.ingest.files.roles import named
from monitor.ingest.files.roles.counters import take_counters
from monitor.ingest.files.roles.eng_units import release_engineering_units
from monitor.ingest.files.roles.pairs import take_pairs
from monitor.ingest.files.roles.quality import take_quality
from monitor.ingest.files.roles.roles import Roles
from monitor.ingest.files.roles.series import take_series
from monitor.ingest.files.roles.time_candidates import time_candidates
from monitor.ingest.files.roles.times import refine_time, take_time
from monitor.ingest.files.table import Table


def roles_of(table: Table, rule: BatchRule, own_name: str) -> Roles:
    """`own_name` is the file's or the sheet's, which may be that of a tag."""
    roles = Roles(table, rule)
    named.take_chosen(roles)
    named.take_labels(roles)
    named.take_long_form(roles)
    release_engineering_units(roles)
    candidates = time_candidates(roles)
    if not take_pairs(roles, candidates):
        take_time(roles, candidates)
    _take_own_tag(roles, own_name)
    take_series(roles)
    release_engineering_units(roles)
    refine_time(roles)
    take_quality(roles)
    take_counters(roles)
    _take_values(roles)
    for column in roles.free():
        if isinstance(column.cells, Moments):
            roles.give(column, "left out", "it holds other times")
        else:
            roles.give(column, "sensor", "it holds numbers")
    return roles


def _take_own_tag(roles: Roles, own_name: str) -> None:
    """In a folder with a file for each tag, one of them may be a tag of the batch rule."""
    values = [column for column in roles.free() if hints.suggests_value(column.name)]
    role = roles.rule.roles.get(plain_name(own_name))
    if role and len(values) == 1 and not roles.one("series"):
        roles.give(values[0], "tag", f"the batch rule takes the {role} from this file")
        roles.new_names[values[0]] = own_name


def _take_values(roles: Roles) -> None:
    """A long table has one column of values, or one for each type, of which a row fills one."""
    if not roles.one("series"):
        for column in roles.all("value"):
            roles.give(column, "sensor", "it holds numbers")
        return
    free = [column for column in roles.free() if not isinstance(column.cells, Moments)]
    alike = [*roles.all("value"), *(c for c in free if hints.suggests_value(c.name))]
    if len(alike) > 1 and np.sum([c.numbers.is_filled() for c in alike], axis=0).max() > 1:
        alike = roles.all("value")
    if not alike and len(numeric := roles.free_numbers()) == 1:
        alike = numeric
    for column in free if alike else ():
        if column in alike:
            roles.give(column, "value", "it holds the series' values")
        else:
            roles.give(column, "left out", f"{alike[0].title} has the values")
    if others := [column.title for column in free if alike and column not in alike and column.name]:
        roles.table.notes.append(f"columns left out: {', '.join(others)}")
