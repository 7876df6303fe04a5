"""What each short way into `assembly` saves: the same readings with it, and without it."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from unittest.mock import patch

import numpy as np

from benchmarks.datasets import header, row, spread
from benchmarks.speed.contenders import Bench
from benchmarks.speed.load import START, Load
from monitor.assembly.assembler import Assembler
from monitor.assembly.block import Block
from monitor.assembly.rules import Rules
from monitor.assembly.unit import Unit
from monitor.core.clocks import Instant, KafkaTime
from monitor.core.reading import Reading
from monitor.ingest.offline import STANDSTILL, all_batches, offline_assembler

_LOAD = Load(units=100, rounds=1)
_AT = Instant(KafkaTime(START), STANDSTILL)
Way = Callable[[Assembler], None]


def show_paths(bench: Bench) -> None:
    single = [reading for reading in _LOAD.stream() if not reading.event]
    rows = [_joined(list(moment)) for _, moment in groupby(single, lambda r: (r.unit, r.time))]
    one_by_one = partial(_add, rows)
    pairs: dict[tuple[str, str], tuple[Way, Way]] = {
        ("`add_plain`", "One value a message"): (
            partial(_add_plain, single),
            partial(_add, single),
        ),
        ("`add_next`", "Two values a message"): (one_by_one, partial(_add_in_full, rows)),
        ("`add_block`", "A file of two sensors"): (partial(_add_blocks, _blocks()), one_by_one),
    }
    header("Ways into assembly", "Way", "Input", "µs a reading with it", "Without it")
    for names, ways in pairs.items():
        turns = np.array([[_microseconds(way) for way in ways] for _ in range(bench.runs)])
        row(*names, *map(spread, turns.T))


def _joined(moment: list[Reading]) -> Reading:
    first = moment[0]
    return Reading(
        first.unit, first.batch, first.time, values={r.sensor or "": r.value for r in moment}
    )


def _blocks() -> list[Block]:
    times = np.arange(START, START + _LOAD.length, dtype=np.float64)
    sensors = {f"s{n}": (times, np.array(x)) for n, x in enumerate(_LOAD.series(0))}
    block = Block("", "B0", times, sensors)
    return [replace(block, unit=f"R{number}") for number in range(_LOAD.units)]


def _microseconds(way: Way) -> float:
    assembler = offline_assembler(Rules())
    began = time.process_time()
    way(assembler)
    seconds = time.process_time() - began
    assert assembler.ready().readings == _LOAD.readings
    assert len(all_batches(assembler, None)) == _LOAD.batches
    return 1e6 * seconds / _LOAD.readings


def _add(readings: Sequence[Reading], assembler: Assembler) -> None:
    for reading in readings:
        assembler.add(reading, _AT)


def _add_in_full(readings: Sequence[Reading], assembler: Assembler) -> None:
    with patch.object(Unit, "add_next", lambda *_: False):
        _add(readings, assembler)


def _add_plain(readings: Sequence[Reading], assembler: Assembler) -> None:
    stamps = [_AT.stamp] * len(readings)
    for index, _ in assembler.add_plain(enumerate(readings), stamps, STANDSTILL):
        assembler.add(readings[index], _AT)


def _add_blocks(blocks: Sequence[Block], assembler: Assembler) -> None:
    for block in blocks:
        assembler.add_block(block, _AT)
