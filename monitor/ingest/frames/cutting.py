"""A frame's batches. The assembler cuts them, by the rules that it has for messages."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import msgspec
import numpy as np

from monitor.assembly.block import Block
from monitor.assembly.finishing import to_batch
from monitor.assembly.names import clock_name
from monitor.assembly.readings import PHASE, Readings, Series, series_of
from monitor.assembly.rules import BatchRule, Rules
from monitor.assembly.snapshot import BatchSnapshot, TagChange
from monitor.core.batch import DEFAULT_UNIT, Batch, Floats, Mask, plain_name
from monitor.core.clocks import Instant, KafkaTime
from monitor.core.errors import InputError
from monitor.ingest.frames.batch_list import BatchList
from monitor.ingest.frames.frame import Frame, Rows, dotted, groups_of, run_starts
from monitor.ingest.offline import INPUT_ENDED, STANDSTILL, all_batches, offline_assembler

# Puts a table's rows in the order that a gateway would have sent them.
#
# That is time order. But a table can hold what no one unit sends: batches side by side, as when
# each counts seconds from zero. Each of those is sent whole.


# A batch runs beside others if it shares more of its times with them than this,
_MOST_SHARED_TIMES = 0.1
# or if their rows come between its own more often than this.
_MOST_INTERRUPTIONS = 0.2
# Sensors' clocks differ a little, so rows of two batches can cross at a change-over. Fewer rows
# than this, of a batch that goes on elsewhere, are such a crossing.
_CROSSING_ROWS = 5


def in_time_order(rows: Rows, times: Floats) -> Rows:
    row_times = times[rows]
    return (
        rows
        if (row_times[1:] >= row_times[:-1]).all()
        else rows[np.argsort(row_times, kind="stable")]
    )


def runs_in_sending_order(rows_by_id: list[Rows], times: Floats) -> list[Rows]:
    """One unit's rows, as runs that have one batch id. The assembler says which are one batch."""
    rows_by_id = [in_time_order(rows, times) for rows in rows_by_id]
    rows_by_id.sort(key=lambda rows: (times[rows[0]], rows[0]))
    if all(times[one[-1]] < times[then[0]] for one, then in pairwise(rows_by_id)):
        return rows_by_id
    in_order = (times[rows] for rows in rows_by_id)
    unit = _UnitTimes([id_times[run_starts(id_times)] for id_times in in_order])
    runs: list[Rows] = []
    for rows, resumptions in zip(rows_by_id, unit.resumptions(), strict=True):
        runs += np.split(rows, times[rows].searchsorted(resumptions))
    return sorted(runs, key=lambda rows: (times[rows[0]], rows[0]))


class _UnitTimes:
    """The times at which each of a unit's batch ids has rows."""

    def __init__(self, times_by_id: list[Floats]) -> None:
        self._times_by_id = times_by_id
        self._all = np.sort(np.concatenate(times_by_id))
        self._firsts, self._lasts = np.array([id_times[[0, -1]] for id_times in times_by_id]).T

    def resumptions(self) -> Iterator[Floats]:
        """For each id, the times at which it comes back after the unit did something else."""
        for id_times in self._times_by_id:
            before, through = (
                self._all.searchsorted(id_times),
                self._all.searchsorted(id_times, "right"),
            )
            between = before[1:] - through[:-1]  # Other ids' rows, in each of its gaps.
            gaps = np.flatnonzero(between)
            is_shared = through - before > 1
            if is_shared.mean() >= _MOST_SHARED_TIMES or gaps.size > _most_gaps(id_times.size):
                yield id_times[:0]
                continue
            yield np.array(
                [
                    id_times[gap + 1]
                    for gap in gaps
                    if between[gap] >= _CROSSING_ROWS
                    or self._has_whole_id(*id_times[gap : gap + 2])
                ]
            )

    def _has_whole_id(self, after: float, before: float) -> bool:
        return bool(((self._firsts > after) & (self._lasts < before)).any())


def _most_gaps(rows: int) -> float:
    return max(_MOST_INTERRUPTIONS * rows, 1)


# A frame's rows as the blocks that the assembler takes.


class BlockMaker:
    """Picks rows out of a frame. Where it has no times, a row's number is its time."""

    def __init__(self, frame: Frame, rule: BatchRule) -> None:
        self._frame, self._rule = frame, rule
        self.times = np.arange(frame.size, dtype=float) if frame.times is None else frame.times

    def name(self, role: str, row: int) -> str | None:
        """What a row's cell says, if the frame has such labels."""
        labels = self._frame.labels.get(role)
        return labels.names[labels.codes[row]] if labels else None

    def series_in(self, rows: Rows) -> list[Rows]:
        """The rows of each series, in the same order."""
        labels = self._frame.labels.get("sensor")
        return [rows[places] for places in groups_of(labels.codes[rows])] if labels else [rows]

    def block(self, unit: str, batch: str | None, rows: Rows, series: list[Rows]) -> Block:
        """`rows` are in time order, and `series` has them by series."""
        return Block(
            unit=unit,
            batch=batch,
            times=self.times[rows],
            sensors=dict(sensor for series_rows in series for sensor in self._sensors(series_rows)),
            phases=self._times_by_label("phase", rows, only_measured=True),
            recipes=self._times_by_label("recipe", rows),
            tags=[change for role in self._frame.tags for change in self._changes(role, rows)],
            ordinal=self._frame.times is None,
        )

    def _sensors(self, rows: Rows) -> Iterator[tuple[str, tuple[Floats, Floats]]]:
        series, times = self.name("sensor", rows[0]) or "", self.times[rows]
        for name, (values, is_there) in self._frame.measures.items():
            if is_there is None:
                yield dotted(series, name), (times, values[rows])
            elif (is_read := is_there[rows]).any():
                yield dotted(series, name), (times[is_read], values[rows[is_read]])

    def _times_by_label(
        self, role: str, rows: Rows, only_measured: bool = False
    ) -> dict[str, Floats]:
        """A tag that was given this role counts instead of the column."""
        labels = self._frame.labels.get(role)
        if not labels or role in self._rule.roles.values():
            return {}
        masks = [is_there for _, is_there in self._frame.measures.values()]
        if only_measured and not masks:
            return {}
        if only_measured and all(mask is not None for mask in masks):
            rows = rows[np.any([mask[rows] for mask in masks if mask is not None], axis=0)]
        found = {}
        for places in groups_of(labels.codes[rows]) if rows.size else ():
            if code := labels.codes[rows[places[0]]]:
                times = self.times[rows[places]]
                found[labels.names[code]] = times[run_starts(times)]
        return found

    def _changes(self, role: str, rows: Rows) -> list[TagChange]:
        """Many tables repeat a tag on every row. Only a repeated event says anything new."""
        tag = self._frame.tags[role]
        rows = rows[tag.codes[rows] > 0]
        if self._rule.by != "events":
            rows = rows[run_starts(tag.codes[rows])]
        pairs = zip(self.times[rows].tolist(), tag.codes[rows].tolist(), strict=True)
        return [TagChange(time, role, tag.names[code].strip()) for time, code in pairs]


# Readings of one sensor that have the same time and differ. Only one of them could be kept.


Choice = Literal["auto", "spread", "first"]
_TICKS = {1.0: "seconds", 60.0: "minutes"}  # What exports cut their times to.
# So many lost readings are a real share: of the table's, or of one sensor's in a batch.
_OF_A_TABLE, _OF_A_SERIES, _FEWEST_IN_A_SERIES = 0.1, 0.3, 10
_FEWEST_TO_SPREAD = 0.15  # Of a series' readings.
# Series that take turns jump this much more from row to row than from one round to the next.
_TAKING_TURNS = 2.0


class Repeats:
    """Spreads times that were cut short, and refuses a table that would lose many readings."""

    def __init__(self, frame: Frame, choice: Choice) -> None:
        self._frame, self._choice = frame, choice
        self._lost, self._is_a_series_hit = 0, False
        self._example: float | None = None
        self._spread_over: str | None = None

    def settle(self, rows: Rows) -> Rows | None:
        """`rows` are one series, in time order. If their times are changed, their new order."""
        times = self._frame.times
        if times is None or self._choice == "first":
            return None
        row_times = times[rows]
        ties = np.flatnonzero(row_times[1:] == row_times[:-1])
        if not ties.size or not (clashes := ties[self._differ(rows[ties], rows[ties + 1])]).size:
            return None
        if rows[0] > rows[-1]:  # The newest comes first, so also among those with one time.
            rows = rows[np.lexsort((-rows, row_times))]
        firsts = run_starts(row_times)
        counts = np.diff(firsts, append=row_times.size)
        tick = float(np.median(np.diff(row_times[firsts]))) if firsts.size > 1 else 1.0
        is_frequent = clashes.size >= _FEWEST_TO_SPREAD * rows.size
        if self._choice == "spread" or (is_frequent and self._is_cut(rows, counts, tick)):
            times[rows] = _spread(row_times, counts, tick)
            self._spread_over = (
                f"whole {_TICKS[tick]}" if tick in _TICKS else f"steps of {tick:g} s"
            )
            return rows
        self._lost += clashes.size
        self._is_a_series_hit |= clashes.size >= max(_OF_A_SERIES * rows.size, _FEWEST_IN_A_SERIES)
        self._example = self._example or float(row_times[clashes[0]])
        return None

    def conclude(self, notes: list[str]) -> None:
        if self._is_a_series_hit or self._lost > max(_OF_A_TABLE * self._frame.size, 1):
            when = clock_name(self._example or 0.0).removeprefix("t")
            raise InputError(
                f"{self._frame.name}: {self._lost} of its {self._frame.size} rows repeat the time "
                f"of an earlier one with other values, as at {when}. If the times were cut short, "
                "give --repeated-times spread; to keep only the first of each, give "
                "--repeated-times first; if they are different series or batches, add a column "
                "that names them"
            )
        if self._spread_over:
            notes.append(
                f"times are cut to {self._spread_over}, on faster data, so the readings of each "
                "are spread evenly over it; export finer times if you can"
            )

    def _differ(self, rows: Rows, others: Rows) -> Mask:
        differ = np.zeros(rows.size, bool)
        for values, _ in self._frame.measures.values():
            differ |= abs(values[rows] - values[others]) > 0
        return differ

    def _is_cut(self, rows: Rows, counts: Rows, tick: float) -> bool:
        """Whether they are one series at a steady rate, and in the order of their real times."""
        usual, steps = _usual_count(counts), np.diff(rows)
        is_steady = np.mean(abs(counts - usual) <= max(1, usual / 4)) >= min(
            0.9, 1 - 2 / counts.size
        )
        if tick not in _TICKS or counts.size < 2 or not is_steady:
            return False
        if not ((steps > 0).all() or (steps < 0).all()):
            return False
        lag = max(usual, 2)
        for values, _ in self._frame.measures.values():
            series_values = values[rows]
            near, far = (
                np.nansum(abs(series_values[1:] - series_values[:-1])),
                np.nansum(abs(series_values[lag:] - series_values[:-lag])),
            )
            if (
                near / (series_values.size - 1)
                > _TAKING_TURNS * far / max(series_values.size - lag, 1)
                and near
            ):
                return False
        return True


def _usual_count(counts: Rows) -> int:
    """The first and the last tick may be only partly in the batch."""
    return int(np.median(counts[1:-1]) if counts.size > 2 else counts.max())


def _spread(times: Floats, counts: Rows, tick: float) -> Floats:
    firsts = np.cumsum(counts) - counts
    slots = counts.copy()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], _usual_count(counts))
    places = np.arange(times.size) - np.repeat(firsts, counts)
    places[: counts[0]] += slots[0] - counts[0]
    room = np.minimum(np.diff(times[firsts], append=np.inf), tick)
    return np.asarray(times + places * np.repeat(room / slots, counts))


# The cutter.


_ALL_AT_ONCE = Instant(KafkaTime(0.0), STANDSTILL)  # So no row of a table is ever late.
_NAMED = 5


@dataclass(frozen=True)
class Cutter:
    """A batch list takes the place of the batch rule, and of a column of batches."""

    rules: Rules
    repeated_times: Choice
    batch_list: BatchList | None = None

    def batches_of(self, frame: Frame, name: str | None, notes: list[str]) -> list[BatchSnapshot]:
        """In the order of their first rows. `name` is for a frame that is one batch."""
        rule, listed = self.rules.batches, self.batch_list
        _check_tags(frame, rule, listed is not None)
        if listed and frame.times is None:
            raise InputError(
                f"{frame.name} has no times, so {listed.name} cannot cut it; export them"
            )
        rule = listed.rule_with(rule) if listed else rule
        lifted = "readings_per_batch", "sensors_per_batch"
        assembler = offline_assembler(replace(self.rules, batches=rule), *lifted)
        repeats, order = Repeats(frame, self.repeated_times), _FileOrder(frame)
        for rows, block in _blocks(frame, rule, name, repeats):
            for unit_block in self._by_listed_unit(block, frame):
                assembler.add_block(
                    listed.cutting(unit_block) if listed else unit_block, _ALL_AT_ONCE
                )
                order.note(unit_block, rows)
        repeats.conclude(notes)
        if idle := assembler.ready().idle_readings:
            notes.append(f"{idle} readings fell between batches")
        batches = all_batches(assembler, None if rule.by == "reading" else INPUT_ENDED)
        if listed:
            batches = _as_listed(batches, listed, frame, notes)
        batches.sort(key=order.first_row)
        return [_counted_from_zero(batch) if batch.ordinal else batch for batch in batches]

    def _by_listed_unit(self, block: Block, frame: Frame) -> list[Block]:
        """Where only the list has units, each gets the sensors whose names no other unit starts."""
        units = self.batch_list.units() if self.batch_list and "unit" not in frame.labels else []
        if not units:
            return [block]
        prefix = re.compile(rf"({'|'.join(map(re.escape, units))})[./\\:_ -]+(.+)")
        owners = {name: prefix.fullmatch(name) for name in block.sensors} if len(units) > 1 else {}
        blocks = []
        for unit in units:
            sensors = {}
            for name, readings in block.sensors.items():
                if not (found := owners.get(name)) or found[1] == unit:
                    sensors[found[2] if found else name] = readings
            blocks.append(replace(block, unit=unit, sensors=sensors))
        return blocks


def _check_tags(frame: Frame, rule: BatchRule, is_listed: bool) -> None:
    for tag, role in rule.roles.items():
        is_needed = not is_listed or role in ("phase", "recipe")
        if is_needed and not (role in frame.tags and frame.tags[role].codes.any()):
            raise InputError(f"{frame.name} has no values of the tag {tag!r}; check its name")


def _blocks(
    frame: Frame, rule: BatchRule, name: str | None, repeats: Repeats
) -> Iterator[tuple[Rows, Block]]:
    maker = BlockMaker(frame, rule)
    for rows in _runs(frame, rule):
        series = maker.series_in(rows)
        settled = [repeats.settle(series_rows) for series_rows in series]
        if any(new_order is not None for new_order in settled):
            series = [old if new is None else new for old, new in zip(series, settled, strict=True)]
            rows = in_time_order(rows, maker.times)
        unit = maker.name("unit", rows[0]) or DEFAULT_UNIT
        batch = maker.name("batch", rows[0]) or name if rule.by == "reading" else None
        yield rows, maker.block(unit, batch, rows, series)


def _runs(frame: Frame, rule: BatchRule) -> Iterator[Rows]:
    """Each unit's rows, as they go to the assembler. Without times, each id's rows go together."""
    units, batches = frame.labels.get("unit"), frame.labels.get("batch")
    for unit_rows in groups_of(units.codes) if units else [None]:
        if batches and rule.by == "reading":
            by_id = groups_of(batches.codes if unit_rows is None else batches.codes[unit_rows])
            by_id = by_id if unit_rows is None else [unit_rows[places] for places in by_id]
        else:
            by_id = [np.arange(frame.size) if unit_rows is None else unit_rows]
        if frame.times is None:
            yield from sorted(by_id, key=lambda rows: rows[0])
        else:
            yield from runs_in_sending_order(by_id, frame.times)


def _as_listed(
    batches: list[BatchSnapshot], listed: BatchList, frame: Frame, notes: list[str]
) -> list[BatchSnapshot]:
    """With the list's recipes. Those that have no readings are named in a note."""
    found, kept = set(), []
    for batch in batches:
        if batch.readings.total and (entry := listed.find(batch.unit, batch.name, batch.start)):
            found.add(entry)
            kept.append(batch._replace(recipe=entry.recipe or batch.recipe))
    if not kept:
        raise listed.mismatch(frame)
    if empty := [entry.name for entry in listed.batches if entry not in found]:
        notes.append(f"{len(empty)} listed batches have no readings: {', '.join(empty[:_NAMED])}")
    return kept


class _FileOrder:
    """Finds where in the frame a batch begins."""

    def __init__(self, frame: Frame) -> None:
        self._times = frame.times
        self._runs: dict[tuple[str, str | None], list[Rows]] = {}

    def note(self, block: Block, rows: Rows) -> None:
        # A block that names its batch is all of that one, so its first row stands for it.
        first_rows = rows if block.batch is None else rows.min(keepdims=True)
        self._runs.setdefault((block.unit, block.batch), []).append(first_rows)

    def first_row(self, batch: BatchSnapshot) -> float:
        runs = self._runs.get((batch.unit, batch.name)) or self._runs[batch.unit, None]
        in_batch = (
            rows[self._place(rows, batch.start) : self._place(rows, _after(batch))] for rows in runs
        )
        return min((float(rows.min()) for rows in in_batch if rows.size), default=float(runs[0][0]))

    def _place(self, rows: Rows, time: float) -> int:
        times: Floats | None = self._times
        return bisect_left(rows, time, key=lambda row: row if times is None else times[row])


def _after(batch: BatchSnapshot) -> float:
    return math.nextafter(batch.latest, math.inf)


def _counted_from_zero(batch: BatchSnapshot) -> BatchSnapshot:
    """Row numbers served to cut the batch. Within it, each sensor counts its own readings."""
    series: dict[str, Series] = {}
    phases = batch.readings.phases
    counts_by_phase: dict[str, list[Rows]] = {phase: [] for phase in phases}
    for sensor in batch.readings.sensors:
        rows, values = batch.readings.of(sensor)
        series[sensor] = series_of(np.arange(rows.size, dtype=float), values)
        for phase, phase_rows in phases.items():
            counts_by_phase[phase].append(np.flatnonzero(np.isin(rows, phase_rows)))
    for phase, counts in counts_by_phase.items():
        series[PHASE + phase] = series_of(np.unique(np.concatenate(counts)).astype(float), 0.0)
    return batch._replace(readings=Readings(series))


# The batches of several files as one history.


# A later file continues a batch if the pause is under this share of the two parts' length,
_LONGEST_PAUSE_SHARE = 0.25
# or under this many seconds, for parts of one row.
_SHORT_PAUSE = 1.0
_MOST_NOTES = 10


class Joiner:
    """Joins a batch that runs on in the next file, and gives each sensor one spelling."""

    def __init__(self) -> None:
        self._batches: list[BatchSnapshot] = []
        self._places: dict[tuple[str, str], int] = {}  # Of each unit and id, in earlier files.
        self._spellings: dict[str, str] = {}  # By plain name.

    def add_file(self, batches: list[BatchSnapshot], notes: list[str], is_whole: bool) -> None:
        """A table that `is_whole` is one batch, which goes on in no other."""
        batches = [self._respelled(batch) for batch in batches]
        places, is_repeated = {}, False
        for batch in batches:
            for sensor in batch.readings.sensors:
                self._spellings.setdefault(plain_name(sensor), sensor)
            place = self._places.get((batch.unit, batch.name))
            if place is not None and not is_whole and _continues(self._batches[place], batch):
                self._batches[place] = _joined(self._batches[place], batch)
                continue
            is_repeated |= place is not None
            if batch.readings.total:
                places[batch.unit, batch.name] = len(self._batches)
            self._batches.append(batch)
        self._places |= places
        if is_repeated:
            notes.append("some of its batch ids are in an earlier file too; they are kept apart")

    def finish(self, notes: list[str]) -> list[Batch]:
        alike: dict[str, set[str]] = {}
        for name in {name for batch in self._batches for name in batch.readings.sensors}:
            alike.setdefault(plain_name(name), set()).add(name)
        for names in [names for names in alike.values() if len(names) > 1][:_MOST_NOTES]:
            notes.append(f"{' and '.join(sorted(names))} are taken as different sensors")

        finished, repeated = [], 0
        self._batches.reverse()
        while self._batches:  # Each is let go as it is copied, to halve the memory needed.
            snapshot = self._batches.pop()
            finished.append(to_batch(snapshot))
            kept = finished[-1].sensors.items()
            repeated += sum(
                snapshot.readings.counts[name] - trajectory.times.size for name, trajectory in kept
            )
        if repeated:
            notes.append(
                f"{repeated} readings repeat the time of an earlier one and are left out; "
                "if they are not duplicates, give --repeated-times spread"
            )
        return finished

    def _respelled(self, batch: BatchSnapshot) -> BatchSnapshot:
        """With its sensors spelled as in earlier files, unless that would merge two of them."""
        taken, names = set(batch.readings.sensors), {}
        for name in batch.readings.sensors:
            known = self._spellings.get(plain_name(name), name)
            if known not in taken:
                names[name] = known
                taken.add(known)
        return batch._replace(readings=batch.readings.renamed(names)) if names else batch


def _joined(one: BatchSnapshot, other: BatchSnapshot) -> BatchSnapshot:
    """The first part says how the batch began, and the second how it ended."""
    first, second = sorted((one, other), key=lambda part: part.start)
    doubts = [doubt for doubt in first.circumstances.doubts if doubt.side == "start"]
    doubts += [doubt for doubt in second.circumstances.doubts if doubt.side == "end"]
    circumstances = msgspec.structs.replace(first.circumstances, doubts=tuple(doubts))
    readings = one.readings.followed_by(other.readings)
    return one._replace(readings=readings, start=first.start, circumstances=circumstances)


def _continues(earlier: BatchSnapshot, batch: BatchSnapshot) -> bool:
    """Whether it is more of the earlier batch of its name, rather than another."""
    if batch.ordinal != earlier.ordinal:
        return False
    for sensor in {*batch.readings.sensors} & {*earlier.readings.sensors}:
        first, second = sorted(
            (part.readings.of(sensor)[0] for part in (batch, earlier)), key=np.min
        )
        longest = max(_LONGEST_PAUSE_SHARE * float(np.ptp(first) + np.ptp(second)), _SHORT_PAUSE)
        if batch.ordinal or not 0 <= second.min() - first.max() <= longest:
            return False
    return True
