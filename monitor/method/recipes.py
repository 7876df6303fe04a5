"""Sorting a history into the groups that each get a model: a recipe on one kind of unit."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from monitor.core.batch import Batch, first_turn, plain_name
from monitor.method.auto import tuning

Name = tuple[str, str]  # "sensor" or "phase", and its plain name.


@dataclass(eq=False)
class Group:
    """`numbers` are its batches' places in the history, and `names` counts what they have."""

    recipe: str | None
    numbers: list[int] = field(default_factory=list)
    units: set[str] = field(default_factory=set)
    names: Counter[Name] = field(default_factory=Counter)

    def share(self, name: Name) -> float:
        return self.names[name] / len(self.numbers)

    def usual(self, kind: str) -> frozenset[str]:
        return frozenset(n[1] for n in self.names if n[0] == kind and self.share(n) >= 0.5)

    def differs_from(self, other: "Group") -> bool:
        """Whether one mostly has a sensor or a phase that the other mostly lacks.

        A few batches may differ by chance or by a fault, so they must have mostly other sensors.
        """
        if min(len(self.numbers), len(other.numbers)) < tuning.FEWEST_OF_A_RECIPE:
            return not mostly_alike(self.usual("sensor"), other.usual("sensor"))
        shares = ((self.share(name), other.share(name)) for name in self.names | other.names)
        return any(max(pair) >= tuning.MOSTLY and min(pair) < 1 - tuning.MOSTLY for pair in shares)


def names_products(batches: Sequence[Batch]) -> bool:
    """Whether there are several recipes, and they repeat as products do and order numbers don't."""
    counts = Counter(batch.recipe for batch in batches)
    repeated = sum(count for count in counts.values() if count >= tuning.FEWEST_OF_A_RECIPE)
    return len(counts) > 1 and repeated >= len(batches) / 2


def grouped(batches: Sequence[Batch]) -> list[Group]:
    """The largest first. Unless the recipes name products, they are taken to be one."""
    recipes, by_recipe = {batch.recipe for batch in batches}, names_products(batches)
    only = recipes.pop() if len(recipes) == 1 else None
    cells: dict[tuple[str | None, str], Group] = {}
    for number, batch in enumerate(batches):
        recipe = batch.recipe if by_recipe else only
        cell = cells.setdefault((recipe, batch.unit), Group(recipe, units={batch.unit}))
        cell.numbers.append(number)
        cell.names.update({("sensor", plain_name(name)) for name in batch.sensors})
        cell.names.update({("phase", plain_name(first_turn(name))) for _, name in batch.phases})
    groups: dict[str | None, list[Group]] = {}
    for cell in _largest_first(cells.values()):
        others = groups.setdefault(cell.recipe, [])
        if group := next((group for group in others if not group.differs_from(cell)), None):
            group.numbers = sorted(group.numbers + cell.numbers)
            group.units |= cell.units
            group.names += cell.names
        else:
            others.append(cell)
    return _largest_first(group for of_recipe in groups.values() for group in of_recipe)


def families(groups: Sequence[Group]) -> list[list[Group]]:
    """Relatives are linked by a unit that made both, or by having mostly the same sensors."""
    found: list[tuple[list[Group], set[str], set[frozenset[str]]]] = []
    for group in groups:
        members, units, sensors = (
            [group],
            set(group.units),
            {usual_sensors := group.usual("sensor")},
        )
        apart = []
        for family in found:
            if family[1] & group.units or any(
                mostly_alike(usual_sensors, other) for other in family[2]
            ):
                members, units, sensors = (
                    family[0] + members,
                    units | family[1],
                    sensors | family[2],
                )
            else:
                apart.append(family)
        found = [*apart, (members, units, sensors)]
    return [_largest_first(members) for members, _, _ in found]


def _largest_first(groups: Iterable[Group]) -> list[Group]:
    return sorted(groups, key=lambda group: (-len(group.numbers), group.numbers[0]))


def mostly_alike(one: frozenset[str], other: frozenset[str]) -> bool:
    return 2 * len(one & other) > len(one | other)
