"""The limits on units and open batches, which hold for a whole process."""

from monitor.errors import Rejected
from monitor.limits import Limits


class Quota:
    """Counts the units and open batches of all the assemblers that share it."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.units = 0
        self.open_batches = 0

    def admit_unit(self) -> None:
        if self.units >= self._limits.units:
            raise Rejected("limit", f"there are {self.units} units already (limits.units)")
        self.units += 1

    def admit_batch(self) -> None:
        count = self.open_batches
        if count >= self._limits.open_batches:
            raise Rejected("limit", f"{count} batches are open already (limits.open_batches)")
        self.open_batches += 1

    def admit_restored(self, open_batches: int) -> None:
        """A restored unit comes in whatever the limits, or its batches would be lost."""
        self.units += 1
        self.open_batches += open_batches

    def release_unit(self, open_batches: int = 0) -> None:
        self.units -= 1
        self.open_batches -= open_batches

    def release_batch(self) -> None:
        self.open_batches -= 1
