"""How the monitor itself has done over a period, by the marks that people have given."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from monitor.observe.board import Row

PERIODS = {"8h": 8 * 3600, "1d": 86400, "7d": 7 * 86400, "30d": 30 * 86400}
_MOST_CAUSES = 10


@dataclass(frozen=True)
class Performance:
    """Of some batches that have a verdict."""

    rows: Sequence[Row]

    @property
    def judged(self) -> list[Row]:
        return [row for row in self.rows if row.state in ("in_control", "alarm")]

    @property
    def alarms(self) -> list[Row]:
        return [row for row in self.rows if row.state == "alarm"]

    @property
    def missed(self) -> list[Row]:
        return [row for row in self.rows if row.state == "in_control" and row.finding == "bad"]

    def count(self, state: str) -> int:
        return sum(row.state == state for row in self.rows)

    def marked(self, finding: str | None) -> int:
        """Of the alarms."""
        return sum(row.finding == finding for row in self.alarms)

    @property
    def high(self) -> int:
        return sum(row.severity == "high" for row in self.alarms)

    @property
    def warned(self) -> int:
        return sum(bool(row.warnings) for row in self.rows)

    def per_hundred(self, count: int) -> str:
        return f"{100 * count / len(self.judged):.1f}" if self.judged else "no"

    def causes(self) -> list[tuple[str, "Performance"]]:
        """The alarms by their first cause, the commonest first."""
        groups = Performance(self.alarms).by(lambda row: row.first_cause or "")
        return groups[:_MOST_CAUSES]

    def by(self, key: Callable[[Row], str]) -> list[tuple[str, "Performance"]]:
        """Those with the most alarms first."""
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(key(row), []).append(row)
        alarms = Counter(map(key, self.alarms))
        return [
            (name, Performance(groups[name])) for name in sorted(groups, key=lambda n: -alarms[n])
        ]

    def by_unit(self) -> list[tuple[str, "Performance"]]:
        return self.by(lambda row: row.unit)

    def by_recipe(self) -> list[tuple[str, "Performance"]]:
        return self.by(lambda row: row.recipe or "(none)")
