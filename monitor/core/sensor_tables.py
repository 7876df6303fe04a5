"""What an engineer knows of a sensor: the `[sensors.NAME]` tables of a config."""

from collections.abc import Collection, Iterator, Mapping
from difflib import get_close_matches
from fnmatch import fnmatchcase

from pydantic import Field

from monitor.core.batch import SensorFacts, matches, plain_name
from monitor.core.options import Options


class FactsTable(Options):
    unit: str | None = Field(None, min_length=1, max_length=20)
    tolerance: float | None = Field(None, gt=0)
    max_drift: float | None = Field(None, gt=0)


class SensorTable(FactsTable):
    """`units` and `recipes` have what differs for some of those, by globs."""

    units: dict[str, FactsTable] = {}
    recipes: dict[str, FactsTable] = {}

    @property
    def sets_limits(self) -> bool:
        tables = self, *self.units.values(), *self.recipes.values()
        return any(table.tolerance or table.max_drift for table in tables)


SensorTables = Mapping[str, SensorTable]


def facts_of(tables: SensorTables, sensor: str, unit: str, recipe: str | None) -> SensorFacts:
    """A recipe's wins over a unit's, and that over the rest. A sensor's name wins over a glob."""
    matching = [table for name, table in tables.items() if _names(name, sensor)]
    matching += [table for name, table in tables.items() if plain_name(name) == plain_name(sensor)]
    by_unit = (
        inner for table in matching for glob, inner in table.units.items() if matches(unit, [glob])
    )
    by_recipe = (
        i for table in matching for glob, i in table.recipes.items() if matches(recipe, [glob])
    )
    given: dict[str, object] = {}
    for table in (*matching, *by_unit, *by_recipe):
        given |= table.model_dump(include=set(SensorFacts._fields), exclude_none=True)
    return SensorFacts(**given)  # type: ignore[arg-type]


def unknown_names(tables: SensorTables, sensors: Collection[str]) -> Iterator[str]:
    """For each table that is of none of these sensors, what is wrong and what may be meant."""
    for name in tables:
        if not any(_names(name, sensor) for sensor in sensors):
            near = get_close_matches(name, sensors, 3, 0.5) or sorted(sensors)[:8]
            yield f"[sensors] has {name!r}, which is no sensor; did you mean {', '.join(near)}?"


def _names(pattern: str, sensor: str) -> bool:
    return plain_name(pattern) == plain_name(sensor) or fnmatchcase(
        sensor.casefold(), pattern.casefold()
    )
