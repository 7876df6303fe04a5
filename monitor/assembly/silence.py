"""The idle timeout: which units have sent nothing for too long."""

from monitor.clocks import LONG_AGO, SteadyTime

# Probes move the watermark twice a second. A step longer than this was a backlog or an outage,
# during which a unit's messages could not have been seen.
_LONGEST_USUAL_STEP = 3.0
# Looking at every unit is slow, so it is done once a second, or ten times in a short timeout.
_SWEEP_INTERVAL, _SWEEPS_A_TIMEOUT = 1.0, 10


class SilenceTimer:
    """Owns when each unit was last heard. It counts only time that the input was caught up."""

    def __init__(self, timeout: float, now: SteadyTime) -> None:
        self._timeout = timeout
        self._silent_since: dict[str, float] = {}
        self._watermark = now
        self._next_sweep: float = LONG_AGO
        self.caught_up = 0.0  # Seconds in all.

    def heard(self, unit: str, now: SteadyTime) -> None:
        self._silent_since[unit] = now

    def forget(self, unit: str) -> None:
        self._silent_since.pop(unit, None)

    def advance(self, watermark: SteadyTime, now: SteadyTime) -> bool:
        """Returns whether it is time to look at every unit."""
        step, self._watermark = watermark - self._watermark, watermark
        if step > _LONGEST_USUAL_STEP:
            for unit, since in self._silent_since.items():
                self._silent_since[unit] = min(since + step, now)
        else:
            self.caught_up += step
        if watermark < self._next_sweep:
            return False
        self._next_sweep = watermark + min(_SWEEP_INTERVAL, self._timeout / _SWEEPS_A_TIMEOUT)
        return True

    def timed_out(self) -> list[str]:
        cutoff = self._watermark - self._timeout
        return [unit for unit, since in self._silent_since.items() if since <= cutoff]
