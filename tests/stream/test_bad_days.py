"""A gateway's bad days give the right verdicts, and the same from a file, live and in a backlog."""

import random

import pytest

from monitor.assembly.rules import Renames
from monitor.stream.transport import Record
from producers.plant import Fault
from tests.support import gateway
from tests.support.gateway import (
    blank_for_a_moment,
    clock_moved,
    rows_of,
    start_of,
    stored_and_forwarded,
    tags_in_bundles,
)
from tests.support.in_process import HandClock, InProcess
from tests.support.rig import expected_events

A, B, C, D = (rows_of(number) for number in (100, 101, 102, 103))
HOT = rows_of(101, [Fault("level", size=15)])
AT_B, AT_C = start_of(101), start_of(102)
COOLING = next(row.time for row in B if row.value == "cool")
GOOD, WITH_HOT = A + B + C + D, A + HOT + C + D


def joined(rows, at):
    """As a gateway that connects in mid-batch sends them: first each tag's present value."""
    present = {row.tag: row._replace(sent=at, time=at) for row in rows if row.sent < at}
    return [*present.values(), *(row for row in rows if row.sent > at)]


def renamed(rows, old, new):
    return [
        row._replace(
            tag=new if row.tag == old else row.tag, value=new if row.value == old else row.value
        )
        for row in rows
    ]


# Each day's rows, B's status, and words of B's summary. The other batches are in control.
DAYS = {
    "plain": (GOOD, "in_control", "in control"),
    "clock back between batches": (clock_moved(WITH_HOT, AT_B - 50, -3600), "alarm", "back by at"),
    "clock back into an old batch": (clock_moved(GOOD, AT_B - 50, -300), "in_control", "back by"),
    "clock reset to 1970": (clock_moved(WITH_HOT, AT_B - 50, -AT_B), "alarm", "clock stepped"),
    "clock back in a batch": (clock_moved(GOOD, AT_B + 70, -3600), "in_control", "least 3600 s"),
    "clock back into a pause": (clock_moved(GOOD, AT_B + 70, -500), "in_control", "least 500 s"),
    "clock back into a judged batch": (
        clock_moved(A + B, COOLING - 10, -360),
        "in_control",
        "least 360 s",
    ),
    "clock back twice": (
        clock_moved(clock_moved(GOOD, AT_B + 40, -3600), COOLING - 0.5, -900),
        "in_control",
        "least 3600 s; the unit's clock stepped back by at least 900 s",
    ),
    "clock back a little": (clock_moved(GOOD, AT_B + 70, -20), "in_control", "least 20 s"),
    "clock forward in a batch": (clock_moved(GOOD, AT_B + 70, 3600), "in_control", "about 3600 s"),
    "clock lost, and put right": (
        clock_moved(clock_moved(GOOD, AT_B + 50, -8e8), AT_B + 80, 8e8),
        "in_control",
        "clock stepped",
    ),
    "back-fill": (stored_and_forwarded(GOOD, AT_B + 30, AT_B + 90, AT_B + 140), "in_control", ""),
    "back-fill after the end": (
        stored_and_forwarded(GOOD, AT_B + 30, AT_B + 90, AT_B + 200),
        "in_control",
        "",
    ),
    "back-fill of a whole batch": (
        stored_and_forwarded(WITH_HOT, AT_B - 50, AT_C - 50, AT_C + 30),
        "alarm",
        "temp: level rose",
    ),
    "a replay": (
        A + B + C[:100] + [row._replace(sent=C[99].sent) for row in B + C[:100]] + C[100:] + D,
        "in_control",
        "",
    ),
    "tags a minute late": (tags_in_bundles(GOOD, 60), "in_control", ""),
    "id blank for a moment": (blank_for_a_moment(GOOD, AT_B + 80.2), "in_control", ""),
    "id padded": (
        [row._replace(value=f"{row.value}\0\0x\0") if row.tag == "Lot" else row for row in GOOD],
        "in_control",
        "",
    ),
    "joined in mid-batch": (joined(B + C + D, AT_B + 70.5), "unscored", "a partial batch"),
    "joined in a bad batch": (joined(HOT + C + D, AT_B + 70.5), "alarm", "above the band"),
    "its end never logged": (
        A + [row for row in B if row.tag == "Lot" or row.time < AT_B + 90] + C + D,
        "unscored",
        "s before its end",
    ),
    "valve half open": (
        A + rows_of(101, openings={"react": 40, "cool": 10}) + C + D,
        "alarm",
        "valve: was at 40 instead of 80",
    ),
    "wrong setpoint": (A + rows_of(101, setpoint=95) + C + D, "alarm", "was at 95 instead of 70"),
    "sensor renamed": (A + renamed(B, "temp", "TT101") + C + D, "alarm", '"TT101" = "temp" under'),
    "step renamed": (A + renamed(B, "react", "hold") + C + D, "alarm", '"hold" = "react" under'),
}


def play(loop, rows, is_live):
    """Live, the daemon turns every two seconds and is now and then restarted."""
    rng, first = random.Random(0), rows[0].sent
    for row in rows:
        while is_live and loop.clock.seconds < row.sent - first:
            loop.daemon.turn()
            loop.clock.seconds += 2
            if rng.random() < 0.02:
                loop.restart()
        loop.cluster.send(Record("p.readings", b"", row.encoded(), 0, row.sent))
    for _ in range(45):
        loop.daemon.turn()
        loop.clock.seconds += 2


@pytest.mark.parametrize("day", DAYS)
def test_from_a_file(gateway_reference, day):
    rows, status, words = DAYS[day]
    events = expected_events(gateway_reference, gateway.read(rows).batches).values()
    verdicts = {event["batch"]: event for event in events if event["kind"] == "verdict"}
    assert verdicts.keys() == {row.value.split("\0")[0] for row in rows if row.tag == "Lot"} - {""}
    own = verdicts.pop("B0101")
    assert (own["status"], words in own["summary"]) == (status, True), own["summary"]
    assert {verdict["summary"] for verdict in verdicts.values()} == {"in control"}
    if status != "alarm":
        assert [event["kind"] for event in events if event["kind"] != "verdict"] == []


@pytest.mark.parametrize("is_live", [True, False], ids=["live", "backlog"])
@pytest.mark.parametrize("day", DAYS)
def test_the_daemon_agrees(gateway_reference, no_waiting, day, is_live):
    rows = DAYS[day][0]
    clock = HandClock(rows[-1].sent + 3600)
    loop = InProcess(gateway_reference, clock, gateway.KEPWARE, grace=2.0, batches=gateway.RULE)
    play(loop, rows, is_live)
    expected = expected_events(gateway_reference, gateway.read(rows).batches)
    verdicts = loop.events("verdicts")
    assert len(verdicts) == len({verdict["batch"] for verdict in verdicts})
    assert {event["id"]: event for event in verdicts + loop.events("alarms")} == expected
    reasons = {reject["reason"] for reject in loop.events("rejects")}
    assert reasons == ({"late"} if day == "a replay" else set())


@pytest.mark.parametrize(
    ("day", "direction"),
    [("clock back in a batch", "back"), ("clock forward in a batch", "forward")],
)
def test_a_clock_step_is_logged_and_counted(gateway_reference, no_waiting, caplog, day, direction):
    loop = InProcess(gateway_reference, HandClock(), gateway.KEPWARE, batches=gateway.RULE)
    play(loop, DAYS[day][0], is_live=False)
    (record,) = [record for record in caplog.records if "clock" in record.message]
    assert (record.message, record.seconds) == (f"a unit's clock stepped {direction}", 3600)
    assert loop.status.clock_steps == {direction: 1}


def test_a_config_maps_new_names_to_the_old(gateway_reference, no_waiting):
    rows = A + renamed(renamed(B, "react", "hold"), "valve", "FV7")
    rows = [r._replace(tag="TT101") if r.tag == "temp" and r.time > AT_B + 60 else r for r in rows]
    rename = Renames(sensors={"tt 101": "temp", "FV7": "valve"}, phases={"HOLD": "react"})
    loop = InProcess(
        gateway_reference, HandClock(), gateway.KEPWARE, batches=gateway.RULE, rename=rename
    )
    play(loop, rows, is_live=False)
    expected = expected_events(gateway_reference, gateway.read(A + B).batches)
    assert loop.events("verdicts") == list(expected.values())
    assert (
        "TT101"
        in list(expected_events(gateway_reference, gateway.read(rows).batches).values())[-1][
            "summary"
        ]
    )


def test_back_fill_that_is_stamped_as_it_was_measured_is_no_clock_step(
    gateway_reference, no_waiting
):
    rows = stored_and_forwarded(GOOD, AT_B - 50, AT_B + 60, AT_B + 100)
    loop = InProcess(gateway_reference, HandClock(), gateway.KEPWARE, batches=gateway.RULE)
    play(loop, [row._replace(sent=row.time) for row in rows], is_live=False)
    assert [verdict["summary"] for verdict in loop.events("verdicts")] == ["in control"] * 4
