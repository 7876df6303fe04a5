"""What a fit is asked for, and what it gives back, whichever method makes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from monitor.core.errors import InputError
from monitor.core.events import Trace, Verdict
from monitor.method import wording
from monitor.method.reference import Reference

# Called with (done, total) during long work.
Progress = Callable[[int, int], None]


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    alpha: float
    order: tuple[int, int] | None
    intercept: bool
    coefficients: tuple[str, ...] | Literal["significant"]  # Empty for all of them.
    fixed: bool = False
    keep_outliers: bool = False
    ignored: tuple[str, ...] = ()  # Globs of recipes.

    def check_coefficients(self, names: Sequence[str]) -> None:
        if self.coefficients != "significant" and (extra := set(self.coefficients) - set(names)):
            raise InputError(
                f"the model has no {', '.join(sorted(extra))}, only {', '.join(names)}: "
                "change --coefficients or --order"
            )


@dataclass(frozen=True, kw_only=True)
class SensorChecks:
    """How well a sensor's model suits the good batches. Shares are of batches, tested at 5%."""

    order: tuple[int, int] | None
    charted: tuple[str, ...] = ()
    ljung_box: float | None = None
    shapiro_wilk: float | None = None
    significant: dict[str, float] = field(default_factory=dict)
    autocorrelation: tuple[float, ...] = ()
    residual_autocorrelation: tuple[float, ...] = ()
    note: str | None = None


@dataclass(frozen=True, kw_only=True)
class Finding:
    unit: str
    batch: str
    why: str


@dataclass(frozen=True, kw_only=True)
class ModelSummary:
    """One recipe on one kind of unit. Its true false-alarm rate is likely within `rate`."""

    recipe: str | None
    units: list[str]
    batches: int
    lenders: list[str]  # The recipes that it borrowed spreads, dynamics and calibration from.
    rate: tuple[float, float]

    @property
    def cells(self) -> list[str]:
        """For a table under `MODEL_COLUMNS`."""
        lent = f"spreads, dynamics and calibration, from {wording.listed(self.lenders)}"
        return [
            self.recipe or "(none)",
            wording.listed(self.units),
            str(self.batches),
            lent if self.lenders else "nothing",
            "{:.1%} to {:.1%}".format(*self.rate),
        ]


MODEL_COLUMNS = ("recipe", "units", "batches", "borrowed", "likely false alarms")


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """A reference with its Phase I: `verdicts` judge the batches that it was learned from.

    They also judge the gross outliers that it was not learned from, which `set_aside` names.
    """

    reference: Reference
    verdicts: list[Verdict]
    sensors: dict[str, SensorChecks]
    left_out: list[Finding] = field(default_factory=list)
    set_aside: list[Finding] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unsteady: list[str] = field(default_factory=list)  # The warnings that its history is unfit.
    models: list[ModelSummary] = field(default_factory=list)  # If there are several.
    # By verdict id, the worst batches over the baseline of their own time, if that differs.
    traces: dict[str, dict[str, Trace]] = field(default_factory=dict)

    @property
    def headline(self) -> str:
        """What was learned from, which shows at a glance if the files were misread."""
        reference, learned = self.reference, len(self.verdicts) - len(self.set_aside)
        sensors, phases = list(reference.sensor_names), list(reference.phase_names)
        said = f"Learned from {learned} good batches. It watches {wording.listed(sensors, 8)}."
        return said + f" The phases are {wording.listed(phases, 8)}." * bool(phases)

    @property
    def abnormal(self) -> list[Verdict]:
        """The history's batches that would alarm, worst first."""
        alarms = [verdict for verdict in self.verdicts if verdict.status == "alarm"]
        return sorted(alarms, key=lambda verdict: verdict.p_value or 0.0)
