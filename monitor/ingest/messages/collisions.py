"""Notices when two distinct series land on one sensor of one unit.

A series that takes over from another, as when a label changes with the lot, is no collision.
Two that keep taking turns are.
"""

from dataclasses import dataclass, field

from monitor.core.errors import Rejected

Series = tuple[tuple[str, object], ...]  # What tells one from another, by name.

_TURNS = 3  # One return may be a gateway that failed over, and the next its failing back.
_SHORT_RUN = 2  # A series that is ousted after no more readings than this had not taken over.
_MOST_SERIES, _MOST_SENSORS, _MOST_NOTES = 64, 200_000, 10


@dataclass(slots=True)
class _Sender:
    series: Series  # The latest to send.
    time: float
    run: int = 1
    turns: int = 0
    earlier: dict[Series, float] = field(default_factory=dict)  # With each one's last time.


class Collisions:
    """Owns the memory of which series each sensor has come from."""

    def __init__(self) -> None:
        self._sensors: dict[tuple[str, str], _Sender] = {}
        self._notes: dict[tuple[str, str], str] = {}

    def see(self, unit: str, name: str, series: Series, time: float) -> None:
        """Raises `Rejected` if a rival series has given the sensor its value for this time."""
        if self.goes_on(unit, name, series, time):
            return
        sensor = self._sensors.get((unit, name))
        if sensor is None:
            if len(self._sensors) >= _MOST_SENSORS:
                self._sensors.clear()
            self._sensors[unit, name] = _Sender(series, time)
            return
        rival, rival_time = sensor.series, sensor.time
        if not self._change(sensor, series, time):
            return
        note = self._notes.get((unit, name)) or _note(unit, name, rival, series)
        if len(self._notes) < _MOST_NOTES:
            self._notes[unit, name] = note
        if time == rival_time:
            raise Rejected("invalid", note)

    def goes_on(self, unit: str, name: str, series: Series, time: float) -> bool:
        """Note a reading of the series that sent the sensor's last one. False for any other."""
        sensor = self._sensors.get((unit, name))
        if sensor is None or series != sensor.series:
            return False
        sensor.time, sensor.run = time, sensor.run + 1
        return True

    def take_notes(self) -> dict[tuple[str, str], str]:
        """Of the collisions since the last call, by unit and sensor."""
        notes, self._notes = self._notes, {}
        return dict(notes)

    def _change(self, sensor: _Sender, series: Series, time: float) -> bool:
        """Returns whether this change of series is part of a collision."""
        # A message that is read again after a restore does not count as the series returning.
        is_return = time > sensor.earlier.pop(series, time)
        is_turn = is_return and (sensor.run <= _SHORT_RUN or time <= sensor.time)
        if len(sensor.earlier) >= _MOST_SERIES:
            sensor.earlier.clear()
        sensor.earlier[sensor.series] = sensor.time
        sensor.series, sensor.time, sensor.run = series, time, 1
        sensor.turns += is_turn
        return is_turn and sensor.turns >= _TURNS


def _note(unit: str, sensor: str, *rivals: Series) -> str:
    one, other = sorted(
        ", ".join(f"{key} {value!r:.100}" for key, value in series if (key, value) not in rival)
        or "plain"
        for series, rival in (rivals, rivals[::-1])
    )
    return (
        f"two series land on the sensor {sensor!r:.100} of unit {unit!r:.100} and are mixed: "
        f"{one:.200} and {other:.200}. Tell them apart with mapping.unit or mapping.prefix, or "
        "drop one with mapping.ignore"
    )
