"""Normal wander: features whose usual value moves from batch to batch, or from unit to unit.

Each is taken to be a random walk seen through noise, and is followed by a Kalman filter.
Variances are shares of a usual one-step error's. With a gain g, the noise has 1 - g and the
walk adds g^2 a batch, so a settled filter is an EWMA of weight g.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from monitor.batch import Floats
from monitor.method.reference import Stored

UNKNOWN = 1e6  # The doubt about a unit of which nothing is known.


class Followed(Stored):
    """The features of one chart. A `gain` of 0 is for units that differ but do not wander."""

    columns: list[int] = Field(min_length=1)
    team: int = Field(ge=0)  # The charts of a team move on, or are held, together.
    gain: float = Field(ge=0, le=1)
    reach: NonNegativeFloat  # The doubt after a long pause: about all that one unit has wandered.
    newcomer: PositiveFloat  # The doubt about a unit that the history did not have.
    usual_jump: PositiveFloat  # The largest standard score that wander can account for.


class UnitEnd(Stored):
    """A unit's baseline as the history left it."""

    shift: list[float]
    doubt: list[NonNegativeFloat]
    start: float | None


class Wander(Stored):
    """`spacing` is the usual time from one batch's start to the next, where there is a clock."""

    followed: list[Followed] = Field(min_length=1)
    units: dict[str, UnitEnd] = Field(min_length=1)
    spacing: PositiveFloat | None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        width = len(self.columns)
        if any(len(end.shift) != width or len(end.doubt) != width for end in self.units.values()):
            raise ValueError("a unit's baseline does not fit the features that are followed")
        return self

    @property
    def columns(self) -> list[int]:
        return [column for chart in self.followed for column in chart.columns]


def batches_between(earlier: float | None, later: float | None, spacing: float | None) -> float:
    """How many batches' wander lies between two starts. A pause counts as batches not seen."""
    if earlier is None or later is None or spacing is None:
        return 1.0
    return max(abs(later - earlier) / spacing, 1.0)


def team_max(values: Floats, teams: NDArray[np.int64]) -> Floats:
    """For each chart, the highest value in its team. NaN is skipped."""
    highest = np.full(teams.max() + 1, np.nan)
    np.fmax.at(highest, teams, values)
    return highest[teams]


def doubt_ahead(doubt: Floats, gain: Floats, reach: Floats, batches: float) -> Floats:
    """The doubt so many batches on. One batch always adds its share; more stop at `reach`."""
    return np.asarray(np.maximum(np.minimum(doubt + gain**2 * batches, reach), doubt + gain**2))


def error_variance(doubt: Floats, gain: Floats) -> Floats:
    return np.asarray(doubt + 1 - gain)


def corrected(shift: Floats, doubt: Floats, gain: Floats, error: Floats) -> tuple[Floats, Floats]:
    """The (shift, doubt) once a batch's error is known. A NaN error teaches nothing."""
    weight = np.where(np.isnan(error), 0.0, doubt / error_variance(doubt, gain))
    return shift + weight * np.nan_to_num(error), doubt * (1 - weight)


@dataclass(frozen=True)
class Track:
    """What was foretold for each batch, and each unit's last (shift, doubt)."""

    shift: Floats
    variance: Floats
    ends: dict[str, tuple[Floats, Floats]]


def follow(
    off: Floats,
    units: list[str],
    gain: Floats,
    gaps: Sequence[float] = (),
    reach: Floats | None = None,
    newcomer: Floats | None = None,
) -> Track:
    """Run the filter over the history, by default with no pauses and no prior knowledge."""
    nothing = np.zeros(np.broadcast_shapes(off.shape[1:], gain.shape))
    first = nothing, nothing + (UNKNOWN if newcomer is None else newcomer)
    shifts, variances, ends = [], [], dict[str, tuple[Floats, Floats]]()
    for row, unit in enumerate(units):
        shift, doubt = ends.get(unit, first)
        gap = gaps[row] if gaps else 1.0
        doubt = doubt_ahead(doubt, gain, nothing if reach is None else reach, gap)
        shifts.append(shift)
        variances.append(error_variance(doubt, gain))
        ends[unit] = corrected(shift, doubt, gain, off[row] - shift)
    return Track(np.array(shifts), np.array(variances), ends)
