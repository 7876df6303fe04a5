"""What a reference stores for checking a running batch."""

import math

from monitor.method.auto.calibration import Calibration
from monitor.method.auto.panel import PanelModel
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.running.overrun import Length
from monitor.method.auto.running.path import STEP
from monitor.method.auto.running.quick import QuickModel
from monitor.method.reference import Stored

# Of alpha. The panels get the most, since a fault that they look for shows only faintly.
PANEL_SHARE, QUICK_SHARE, OVERRUN_SHARE = 0.6, 0.3, 0.1
_FURTHEST = 5.0  # Usual lengths. By then a batch has overrun, and more checks would only err.


class EarlyChecks(Stored):
    """A panel at each of `shares` of the usual duration.

    The calibration is of a batch's highest score on them. References before version 3 have the
    panels alone.
    """

    shares: list[float]
    panels: list[PanelModel]
    calibration: Calibration
    quick: QuickModel | None = None
    lengths: list[Length] = []  # Of the batch, and then of each phase.
    reach: list[float] = []  # See `Allowances`.

    def fits(self, plant: PlantModel, panel: PanelModel) -> bool:
        return bool(
            self.quick
            and self.quick.sensors.keys() == plant.sensors.keys()
            and all(s.link.sensor in plant.sensors for s in self.quick.sensors.values() if s.link)
            and len(self.lengths) == 1 + len(plant.timeline.phases)
            and len(self.reach) == len(panel.charts)
        )


def check_shares(lengths: list[Length], duration: float) -> list[float]:
    """Of the usual duration, for every check."""
    furthest = min(max(_FURTHEST, lengths[0].limit / duration + STEP), 10 * _FURTHEST)
    return [round(STEP * number, 2) for number in range(1, math.ceil(furthest / STEP) + 1)]
