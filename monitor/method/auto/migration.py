"""Opens `auto` references of versions 1 to 3, and the memories of units that they judged.

Nothing here judges a batch. The stored numbers are put under today's names and in today's order,
so a unit's first batch keeps its p-value. The classes below are the released formats, and their
fields, defaults and order never change: a reference's hash is made from them.
"""

import hashlib
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, PrivateAttr, model_validator
from scipy import special

from monitor.core.batch import Floats
from monitor.method import released
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Timeline
from monitor.method.auto.baseline import Estimate, Followed, Turn, UnitStart, Wander
from monitor.method.auto.features import KINDS, WINDOW_KINDS, Layout
from monitor.method.auto.model import AutoReference
from monitor.method.auto.process import ProcessModel
from monitor.method.auto.running import Length, Look, RunningModel
from monitor.method.auto.scoring import Calibration, Chart, Scorer
from monitor.method.auto.sensors import Link, NoiseModel, SensorModel
from monitor.method.auto.warp import Warp
from monitor.method.bands import Band
from monitor.method.memory import Baseline, DriftState, Journal, JournalEntry, UnitMemory
from monitor.method.reference import Stored
from monitor.method.sampling import Sampling

_Columns = NDArray[np.int64]  # For each released column, today's.
_KINDS_OF_VERSION_1 = ("level", "missing", "stuck", "noise", "dynamics", "shape", "duration")
_BUDGETS = {"prefix": 0.6, "window": 0.3, "overrun": 0.1}  # Of version 3.
_PATIENCE = 10


class _Forecast(Stored):
    phi: list[float]
    theta: list[float]
    deviations: list[float]
    errors: list[float]

    def migrated(self) -> NoiseModel:
        return NoiseModel(
            phi=self.phi, theta=self.theta, spread=self.deviations, innovation_sd=self.errors
        )


class _Sensor(Stored):
    sampling: Sampling
    readings: float
    course: list[float]
    order: tuple[int, int] | None
    intercept: bool
    bins: int
    noise: list[float] = []
    band: Band
    resolution: float = 0.0
    edges: list[float] = []
    forecast: _Forecast | None = None


class _Timeline(Stored):
    duration: float
    phases: dict[str, float] = {}


class _Plant(Stored):
    ordinal: bool
    timeline: _Timeline
    sensors: dict[str, _Sensor]
    warp: Warp | None = None
    pace_spreads: dict[str, float] = {}


class _Chart(Stored):
    name: str
    sensor: str | None
    columns: list[int] = Field(min_length=1)
    whitener: list[list[float]]
    weight: float
    centre: float
    spread: float


class _Panel(Stored):
    mean: list[float]
    sd: list[float]
    charts: list[_Chart]
    freedom: int = 15


class _Drift(Stored):
    weight: float
    limit: float
    once_an_episode: bool = False


class _QuickSensor(Stored):
    forecast: _Forecast
    link: Link | None
    centre: list[float] = Field(min_length=8, max_length=8)
    spread: list[PositiveFloat] = Field(min_length=8, max_length=8)


class _Quick(Stored):
    sensors: dict[str, _QuickSensor]
    calibration: Calibration


class _Length(Stored):
    shortest: float
    longest: float
    limit: float
    chance: float


class _Early(Stored):
    shares: list[float]
    panels: list[_Panel]
    calibration: Calibration
    quick: _Quick | None = None
    lengths: list[_Length] = []
    reach: list[float] = []


class _Followed(Stored):
    columns: list[int]
    team: int
    gain: float
    reach: float
    newcomer: float
    usual_jump: float


class _UnitEnd(Stored):
    shift: list[float]
    doubt: list[float]
    start: float | None


class _Wander(Stored):
    followed: list[_Followed]
    units: dict[str, _UnitEnd]
    spacing: float | None


class _Released(Stored):
    format: Literal["batchmon-reference"] = "batchmon-reference"
    version: Literal[1, 2, 3] = 1
    alpha: float
    method: Literal["auto"]
    batches: int
    plant: _Plant
    kinds: dict[str, dict[str, list[float]]] = {name: {} for name in _KINDS_OF_VERSION_1}
    panel: _Panel
    calibration: Calibration
    drift: _Drift | None
    early: _Early | None
    wander: _Wander | None = None

    _today: "MigratedReference" = PrivateAttr()

    @model_validator(mode="after")
    def _migrate(self) -> Self:
        """Here, so that parts which do not fit together are reported as any other damage is."""
        try:
            self._today = _migrated(self)
        except (LookupError, np.linalg.LinAlgError) as error:
            raise ValueError(f"its parts do not fit together: {error!r}") from None
        return self


class MigratedReference(AutoReference):
    """It keeps its hash, by which units' memories are found, and is saved as it was read."""

    _json: str = PrivateAttr()
    _hash: str = PrivateAttr()
    _columns: _Columns = PrivateAttr()

    @property
    def hash(self) -> str:
        return self._hash

    def to_json(self) -> str:
        return self._json

    def migrated(self, memory: UnitMemory) -> UnitMemory:
        if not memory.released:
            return memory
        old, journal = released.decode(memory), None
        if old.journal:
            entries = tuple(map(self._entry, old.journal.entries))
            journal = Journal(self._baseline(old.journal.before), entries)
        baseline = self._baseline(old)
        return UnitMemory(baseline, journal, self._drift(old, baseline), old.streak)

    def _placed(self, stored: bytes, absent: float) -> Floats:
        row = np.full(len(self.layout.features), absent)
        row[self._columns] = np.frombuffer(stored) if stored else absent
        return row

    def _entry(self, old: JournalEntry) -> JournalEntry:
        precision = self._placed(old.precision, 1.0).tobytes() if old.precision else b""
        return replace(old, values=self._placed(old.values, np.nan).tobytes(), precision=precision)

    def _baseline(self, old: released.Standing) -> Baseline | None:
        """The wander's filter and the marks' are added together."""
        if not (old.baseline or old.move or old.proposal):
            return None
        columns = self.wander.columns
        wandered = Estimate(*map(np.copy, self.baselines.predict(Turn("", None), None)[0]))
        if old.baseline:
            wandered.shift[columns] = old.baseline.shift
            wandered.variance[columns] = old.baseline.doubt
            wandered.origin[columns] = old.baseline.anchor
            sizes = [len(chart.columns) for chart in self.wander.followed]
            wandered.held[columns] = np.repeat(old.baseline.faults, sizes)

        def moved(move: released.ReleasedMove | None) -> bytes:
            if move is None:
                return wandered.encode()
            shift = self._placed(move.shift, 0.0)
            return Estimate(
                wandered.shift + shift,
                wandered.variance + self._placed(move.doubt, 0.0),
                wandered.origin + shift,
                wandered.held * (shift == 0),
                shift,
                self._placed(move.scatter, 1.0) - 1,
            ).encode()

        start = old.baseline.start if old.baseline else None
        if not old.proposal:
            return Baseline(moved(old.move), start)
        return Baseline(moved(old.move), start, moved(old.proposal), max(_PATIENCE - old.waited, 1))

    def _drift(self, old: released.Memory, baseline: Baseline | None) -> DriftState:
        """The released chart ended with the smoothed errors of the steady levels and dynamics."""
        smoothed = np.zeros(len(self.layout.features))
        features = self.layout.features
        chart = self.drift_chart
        if baseline:
            estimate = Estimate.decode(baseline.current)
            smoothed = np.nan_to_num(estimate.shift - estimate.origin)
        steady = {
            column
            for i, chart in enumerate(self.scorer.charts)
            if KINDS[chart.kind].drifts
            and chart.sensor
            and not self.baselines.gain[self.baselines.charts == i].any()
            for column in (chart.columns if chart.subject is None else [chart.subject])
        }
        in_order = [column for column in self._columns.tolist() if column in steady]
        if len(old.smoothed) > len(in_order) > 0:
            smoothed[in_order] += old.smoothed[-len(in_order) :]
        distances = np.abs(smoothed) / self.baselines.history_sd
        reported = [
            (sensor, float(distances[[f.sensor == sensor for f in features]].max()))
            for sensor in dict.fromkeys([*old.drifting, *old.away])
            if sensor in chart.sensors
        ]
        return DriftState(
            smoothed[chart.columns].tobytes(), b"", tuning.DRIFT_ANCHOR_BATCHES, reported
        )


def migrate_reference(content: object) -> AutoReference:
    """Raises pydantic's `ValidationError` if it is damaged."""
    return _Released.model_validate(content)._today


def _migrated(old: _Released) -> MigratedReference:
    layout = Layout(_process(old))
    columns = _columns(old, layout)
    scorer = _scorer(old.panel, layout, columns)
    reference = MigratedReference(
        version=old.version,
        method="auto",
        alpha=old.alpha,
        batches=old.batches,
        process=layout.process,
        scorer=scorer,
        calibration=old.calibration,
        wander=_wander(old.wander, scorer, columns) if old.wander else Wander(),
        running=_running(old.early, layout, columns) if old.early else None,
    )
    reference._json, reference._columns = old.model_dump_json(exclude_unset=True), columns
    content = old.model_dump_json(exclude_defaults=True)
    reference._hash = hashlib.sha256(content.encode()).hexdigest()[:16]
    return reference


def _process(old: _Released) -> ProcessModel:
    plant, quick, sensors = old.plant, old.early.quick if old.early else None, {}
    for name, sensor in plant.sensors.items():
        link = quick.sensors[name].link if quick else None
        if not link and (learned := old.kinds.get("link", {}).get(name)):
            link = Link(sensor=list(plant.sensors)[int(learned[0])], correlation=learned[1] / 2)
        sensors[name] = SensorModel(
            **sensor.model_dump(include=set(SensorModel.model_fields) - {"noise"}),
            noise=sensor.forecast.migrated() if sensor.forecast else None,
            running_noise=quick.sensors[name].forecast.migrated() if quick else None,
            link=link,
        )
    timeline = Timeline(**plant.timeline.model_dump(), log_duration_sd=plant.pace_spreads)
    return ProcessModel(ordinal=plant.ordinal, timeline=timeline, sensors=sensors, warp=plant.warp)


def _columns(old: _Released, layout: Layout) -> _Columns:
    """Features lay by sensor, and then in the order of `kinds`. Only a linked sensor had a link."""
    if unknown := old.kinds.keys() - KINDS.keys():
        raise ValueError(f"there is no chart of the kind {unknown.pop()!r}; upgrade batchmon")
    blocks = [
        layout.columns[sensor, kind]
        for sensor in [*old.plant.sensors, None]
        for kind, learned in old.kinds.items()
        if (sensor, kind) in layout.columns and (kind != "link" or sensor in learned)
    ]
    return np.concatenate([np.arange(block.start, block.stop) for block in blocks])


def _scorer(panel: _Panel, layout: Layout, columns: _Columns) -> Scorer:
    mean, sd = np.zeros((2, len(layout.features)))
    mean[columns], sd[columns], charts = panel.mean, panel.sd, []
    for old in panel.charts:
        kind = layout.features[columns[old.columns[-1]]].kind  # It may borrow the others.
        is_member = kind == "level" and old.sensor and len(old.columns) > 1
        charts.append(
            Chart(
                kind=kind,
                sensor=old.sensor,
                columns=columns[old.columns].tolist(),
                whitener=old.whitener,
                weight=old.weight,
                root_mean=old.centre,
                root_sd=old.spread,
                upward=KINDS[kind].upward,
                lenient=KINDS[kind].lenient,
                subject=layout.column(old.sensor, kind) if is_member else None,
            )
        )
    return Scorer(
        mean=mean.tolist(), sd=sd.tolist(), charts=charts, degrees_of_freedom=panel.freedom
    )


def _wander(old: _Wander, scorer: Scorer, columns: _Columns) -> Wander:
    """The cap was twice the history's variance, as a share of a one-step error's."""
    followed = [
        Followed(
            columns=columns[group.columns].tolist(),
            history_sd=(
                scorer.arrays.sd[columns[group.columns]] * np.sqrt(group.reach / 2)
            ).tolist(),
            group=group.team,
            gain=group.gain,
            variance_cap=group.reach,
            new_unit_variance=group.newcomer,
            usual_jump=group.usual_jump,
        )
        for group in old.followed
    ]
    units = {
        name: UnitStart(shift=start.shift, variance=start.doubt, start=start.start)
        for name, start in old.units.items()
    }
    return Wander(followed=followed, units=units, spacing=old.spacing)


def _running(old: _Early, layout: Layout, columns: _Columns) -> RunningModel:
    scorers = [_scorer(panel, layout, columns) for panel in old.panels]
    budget = _BUDGETS["prefix"] if old.quick else 1.0
    return RunningModel(
        shares=old.shares,
        prefix=Look(scorers=scorers, calibration=old.calibration, budget=budget),
        window=_window(old.quick, list(layout.process.sensors)) if old.quick else None,
        lengths=[
            Length(
                **length.model_dump(exclude={"chance"}), p_value=length.chance / _BUDGETS["overrun"]
            )
            for length in old.lengths
        ],
    )


def _window(quick: _Quick, names: Sequence[str]) -> Look:
    """Its score was -log p of the highest standard score, by Student's t on 25 degrees of freedom.

    Each good batch's is turned into the score that one chart so high has today.
    """
    mean = [centre for name in names for centre in quick.sensors[name].centre]
    sd = [spread for name in names for spread in quick.sensors[name].spread]
    features = [(name, kind) for name in names for kind in WINDOW_KINDS]
    charts = [
        Chart(
            kind=kind, sensor=name, columns=[j], whitener=[[1 / sd[j]]], weight=1.0,
            root_mean=7 / 9, root_sd=2**0.5 / 3, upward=True,
        )
        for j, (name, kind) in enumerate(features)
    ]  # fmt: skip
    scorer = Scorer(mean=mean, sd=sd, charts=charts, degrees_of_freedom=25)
    z = -special.stdtrit(25, np.exp(-np.clip(quick.calibration.scores, 1e-9, 700)))
    first = np.eye(1, len(mean))[0] * sd[0]
    totals = [scorer.score(mean + score * first, 0.0, np.ones(len(mean))).total for score in z]
    calibration = Calibration.learn(totals, quick.calibration.set_aside)
    return Look(scorers=[scorer], calibration=calibration, budget=_BUDGETS["window"])
