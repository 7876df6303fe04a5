"""What an engineer knows of a sensor: its unit, its tolerance, and how far it may drift."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.jacketed import FAULTS, USUAL, Change, Jacketed
from monitor import fit, read_batches
from monitor.core.batch import SensorFacts
from monitor.core.sensor_tables import SensorTable, facts_of
from monitor.ingest.messages.mapping import Mapping
from monitor.judging.judge import Judge, Route
from monitor.stream.transport import Record
from producers.plant import Fault
from producers.replay import readings_of
from tests.support.faults import PLANT
from tests.support.in_process import InProcess
from tests.support.rig import batchmon

REACTOR = Jacketed(0)


@cache
def reference():
    return fit(map(REACTOR.batch, range(60))).reference


def events_of(batches, learned=None, marks=None, **tables):
    sensors = {name: SensorTable(**table) for name, table in tables.items()}
    judge = Judge([Route(learned or reference())], sensors=sensors)
    return [event for _, own in judge.history(batches, marks) for event in own]


def test_a_recipe_wins_over_a_unit_and_a_name_over_a_glob():
    own = {"tolerance": 2, "units": {"R*": {"tolerance": 3}}, "recipes": {"B": {"tolerance": 4}}}
    tables = {"Temp 1": SensorTable(**own), "temp*": SensorTable(unit="°C", tolerance=1)}
    where = (
        ("temp_2", "R1", "B"),
        ("temp_1", "D1", "A"),
        ("temp_1", "R1", None),
        ("temp_1", "R1", "B"),
    )
    assert [facts_of(tables, *own) for own in where] == [SensorFacts("°C", n) for n in (1, 2, 3, 4)]


def test_a_sensor_within_its_tolerance_raises_nothing_and_is_noted():
    run = [REACTOR.batch(n, Change(amps=0.7)) for n in range(100, 115)]
    assert sum(event.state == "alarm" for event in events_of(run)) == 15
    events = events_of(run, amps={"tolerance": 1.5, "unit": "A"})
    assert [(event.state, event.tolerated) for event in events] == [("in_control", ["amps"])] * 15
    assert "let pass within its tolerance: amps (up to " in events[0].summary
    assert events[0].summary.endswith(" A off)") and events[0].p_value > 0.01
    assert events[0].sensors["amps"].level.value > events[0].sensors["amps"].level.high


def test_beyond_its_tolerance_or_beside_another_fault_it_still_alarms():
    beyond, both = (
        REACTOR.batch(100, Change(amps=1.6)),
        REACTOR.batch(101, Change(amps=0.7, press=0.06)),
    )
    first, second = (events_of([own], amps={"tolerance": 1.5})[-1] for own in (beyond, both))
    assert ([c.sensor for c in first.causes], first.tolerated) == (["amps"], [])
    assert ([c.sensor for c in second.causes], second.tolerated) == (["press"], ["amps"])


@pytest.mark.parametrize("kind", ["stuck", "missing"])
def test_no_tolerance_excuses_a_sensor_that_has_failed(kind):
    learned = fit(map(PLANT.batch, range(40))).reference
    events = events_of([PLANT.batch(50, [Fault(kind)])], learned, temp={"tolerance": 1000})
    assert [(e.kind, e.causes[0].chart) for e in events] == [
        ("early_warning", "sensor_health"),
        ("verdict", "sensor_health"),
    ]


def test_a_tolerance_on_one_of_two_sensors_that_move_together_does_not_blame_the_other():
    def made(number, error=0.0):
        common = np.random.default_rng(number).normal(0, 3)
        return PLANT.batch(
            number, [Fault("level", "temp", common + error), Fault("level", "pressure", common)]
        )

    learned, run = fit(map(made, range(60))).reference, [made(n, 4.0) for n in range(60, 80)]
    assert sum(event.state == "alarm" for event in events_of(run, learned)) == 20
    assert sum(e.state == "alarm" for e in events_of(run, learned, temp={"tolerance": 20})) <= 1


def test_max_drift_is_where_a_baseline_stops_following_also_after_a_mark():
    amps = [0.3 * np.sin(n / 6) for n in range(57)] + [0.03 * n for n in range(120)]
    made = [REACTOR.batch(n, Change(amps=own)) for n, own in enumerate(amps)]
    learned = fit(made[:57]).reference

    def lasting_from(marks=None, **tables):
        verdicts = [
            e for e in events_of(made[57:], learned, marks, **tables) if e.kind == "verdict"
        ]
        return amps[58 + max(n for n, own in enumerate(verdicts) if own.status != "alarm")]

    assert lasting_from() > 1.5
    assert 0.5 < lasting_from(amps={"max_drift": 0.7}) < 1.0
    marked = {made[57 + 32].id: True}  # The replay for a mark must keep to the limit too.
    assert 1.4 < lasting_from(marked, amps={"max_drift": 0.7}) < 2.1


def test_every_figure_of_a_cause_has_its_unit():
    units = {
        "temp": "°C",
        "jacket": "°C",
        "valve": "%",
        "press": "bar",
        "amps": "A",
        "weight": "kg",
    }
    run = [REACTOR.batch(n, change) for n, change in enumerate([*FAULTS.values(), USUAL], 100)]
    events = events_of(run, **{name: {"unit": unit} for name, unit in units.items()})
    causes = [
        c for e in events for c in e.causes if c.sensor and c.chart in ("level", "shape", "noise")
    ]
    assert len(causes) > 15
    assert [c.summary for c in causes if f" {units[c.sensor]}" not in c.summary] == []


@pytest.mark.parametrize(
    "text",
    [
        "batch,time,temp,flow\n,s,°C,m3/h\n" + "".join(f"B1,{n},2{n},1\n" for n in range(9)),
        "batch,time,temp,flow\n" + "".join(f"B1,{n},2{n} °C,1 m3/h\n" for n in range(9)),
        "batch,time,tag,value,unit\n"
        + "".join(f"B1,{n},temp,2{n},°C\nB1,{n},flow,1,m3/h\n" for n in range(9)),
        "batch,time,temp (°C),flow [m3/h]\n" + "".join(f"B1,{n},2{n},1\n" for n in range(9)),
    ],
    ids=["a row", "in the cells", "a column", "in the names"],
)
@pytest.mark.filterwarnings("ignore")
def test_units_are_taken_from_an_export(tmp_path, text):
    (path := tmp_path / "export.csv").write_text(text, encoding="utf-8")
    (batch,) = read_batches(path)
    assert {name[:4]: unit for name, unit in batch.units.items()} == {"temp": "°C", "flow": "m3/h"}


def test_units_come_from_the_history_or_from_the_messages(reference_file):
    learned = fit(PLANT.batch(n).with_units({"temp": "K"}) for n in range(30)).reference
    batch = PLANT.batch(100, [Fault("level", size=9)])
    assert " K on average" in events_of([batch], learned)[-1].summary
    loop = InProcess(reference_file)
    loop.send(readings_of(batch.with_units({"temp": "°F"})))
    assert " °F on average" in loop.events("verdicts", 1)[0]["summary"]
    loop = InProcess(reference_file, mapping=Mapping(preset="connect", event="event"))
    for own in readings_of(replace(batch, phases=()), "single"):
        row = {
            "unit": "R1",
            "batch": "B",
            "ts": own.time or batch.end,
            "tag": own.sensor,
            "value": own.value,
        }
        row |= {"uom": "°C"} if own.sensor else {"event": own.event}
        loop.cluster.send(
            Record("p.readings", b"", json.dumps({k: v for k, v in row.items() if v}).encode())
        )
    assert loop.events("verdicts", 1)[0]["sensors"]["temp"]["measured_in"] == "°C"


def test_score_suggests_a_near_name_and_its_trial_says_what_a_tolerance_cost(tmp_path):
    def run(command):
        return batchmon(*command.split(), cwd=tmp_path)

    run("simulate -o good.csv --batches 40 --length 60")
    run("simulate -o new.csv --first 100 --batches 4 --length 60 --fault level::5 --fault-every 2")
    run("fit good.csv -o ref.json")
    (tmp_path / "marks.csv").write_text("batch,mark\nB0100,good\nB0101,bad\nB0103,good\n")
    command = "score new.csv --reference ref.json --config c.toml --marks marks.csv --report r.html"
    (tmp_path / "c.toml").write_text("[sensors.tmp]\ntolerance = 9\n")
    done = run(command)
    assert done.returncode == 2 and "'tmp', which is no sensor; did you mean temp?" in done.stderr
    assert (
        "did you mean temp"
        in run("run --reference ref.json --config c.toml --bootstrap 127.0.0.1:1").stderr
    )
    (tmp_path / "c.toml").write_text('[sensors."te*"]\ntolerance = 9\n')
    said = "Tolerances spared 1 good batches an alarm, and let 1 bad ones pass (B0101)."
    assert said in run(command).stdout and said in (tmp_path / "r.html").read_text()


def test_a_clear_fault_is_high_and_one_that_just_alarms_is_low():
    verdicts = [reference().score(REACTOR.batch(100, Change(amps=n / 20))) for n in range(30)]
    severities = [verdict.severity for verdict in verdicts]
    assert list(dict.fromkeys(severities)) == [None, "low", "high"]
    clear = [reference().score(REACTOR.batch(101, fault)) for fault in FAULTS.values()]
    assert [verdict.severity for verdict in clear].count("high") >= 5
