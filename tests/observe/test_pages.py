"""The page and the reports, in Chromium."""

import csv
import os
import re
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from msgspec.structs import replace as altered
from playwright.sync_api import expect, sync_playwright

from benchmarks.jacketed import FAULTS, Change
from monitor import fit, load_reference
from monitor.judging.judge import Judge, Route
from monitor.observe.report import fit_report, score_report
from producers.plant import Fault
from producers.replay import readings_of
from tests.support.faults import PLANT
from tests.support.needs import ROOT, tool
from tests.support.rig import until
from tests.support.showroom import TOKEN, Showroom

HOSTILE = '<script>document.title="run"</script>'


@pytest.fixture(scope="module")
def browser():
    program = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    place = {"timezone_id": "Asia/Kolkata", "locale": "en-GB"}
    page, outside = browser.new_page(viewport={"width": 1180, "height": 900}, **place), []
    page.on("pageerror", lambda error: outside.append(error))
    page.on(
        "request", lambda r: r.url.startswith(("http://127.0.0.1", "data:")) or outside.append(r)
    )
    page.on("console", lambda message: message.type == "error" and outside.append(message.text))
    yield page
    assert page.locator("script").count() == page.locator("body > script").count() == 1
    assert page.title() != "run"
    assert outside == []
    page.close()


def test_from_the_units_to_an_alarms_trajectories_after_a_restart(rig, page):
    first = rig.start().ready()
    faulty = replace(PLANT.batch(104, [Fault("shape", "pressure", 9)], unit="<b>/R1"), name=HOSTILE)
    rig.send_batches([*(PLANT.batch(100 + n, unit="<b>/R1") for n in range(4)), faulty])
    rig.events("verdicts", 5)
    first.stop()
    page.goto(rig.start().ready().url)
    page.get_by_role("link", name="<b>/R1").first.click()
    expect(page.get_by_role("img", name="pressure: t of phi1")).to_be_visible()
    for chart in ("pressure: level", "pressure: noise", "Duration (s)"):
        expect(page.get_by_role("img", name=chart)).to_be_visible()
    expect(page.locator(".batches tbody tr")).to_have_count(5)  # Its warning has no row of its own.
    page.get_by_role("link", name="temp", exact=True).click()
    expect(page.get_by_role("img", name="temp: T²")).to_be_visible()
    page.locator("svg .alarm").first.click()
    expect(page.get_by_role("heading", level=1)).to_have_text(f"Batch {HOSTILE}")
    expect(page.locator("main")).to_contain_text("above its usual course")
    expect(page.locator(".why tr").nth(1)).to_contain_text(re.compile(r"pressure\s*shape.*▲", re.S))
    expect(page.locator(".why")).to_contain_text("The baseline")
    captions = page.locator("figcaption").all_inner_texts()
    assert captions[:3] == ["pressure", "pressure, less its usual course", "temp"]
    blamed = {cause["sensor"] for cause in rig.events("verdicts")[-1]["causes"]}
    expect(page.locator(".band")).to_have_count(2 + len(blamed))
    chart = page.get_by_role("img", name="pressure", exact=True)
    expect(chart.locator(".stretch")).to_have_count(1)
    expect(chart).to_contain_text("40 s")
    chart.locator(".stretch").hover(force=True)
    time, value = re.match(
        r"(\d+) s: ([\d.]+) \(usual", page.get_by_role("tooltip").inner_text()
    ).groups()
    assert 28 < int(time) < 44
    assert float(value) == pytest.approx(faulty.sensors["pressure"].values[int(time)], abs=0.1)
    start = datetime.fromtimestamp(faulty.start, ZoneInfo("Asia/Kolkata"))
    expect(page.locator("time").first).to_contain_text(f"{start:%H:%M:%S}")
    expect(page.get_by_role("button", name="Good")).to_have_count(0)


def test_any_instance_shows_a_running_batch_live_and_its_unit_first(rig, page):
    daemons = [rig.start().ready() for _ in range(2)]
    until(lambda: all(daemon.partitions() == 1 for daemon in daemons), what="shared partitions")
    rig.send_batches([PLANT.batch(100, unit="A1")])
    readings = list(readings_of(PLANT.batch(101, [Fault("shape", size=12)], unit="Z9"), "values"))
    rig.send(readings[:22])
    owns = lambda daemon: daemon.metric("batchmon_unit_running", unit="Z9")  # noqa: E731
    until(lambda: any(map(owns, daemons)))
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(min(daemons, key=owns).url)
    card, slowly = page.locator(".card", has_text="Z9"), {"timeout": 20_000}
    expect(card).to_contain_text(re.compile(r"B0101\s*heat\s*25%"), **slowly)
    expect(page.locator(".card h2")).to_have_text(["A1", "Z9"], **slowly)
    rig.send(readings[22:42])
    expect(card).to_contain_text(re.compile(r"warning, HIGH\s+temp: is running"), **slowly)
    expect(card).to_contain_text(re.compile(r"B0101\s*react"), **slowly)
    expect(card.locator(".band")).to_be_visible()
    expect(page.locator(".card h2").first).to_have_text("Z9")
    for link in ("Z9", "B0101", None):
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        if link:
            page.get_by_role("link", name=link, exact=True).first.click()
    rig.send(readings[42:])
    expect(page.locator("main")).to_contain_text("p-value", **slowly)


def test_an_episode_is_one_row_and_marking_it_ends_the_alarms(rig, page):
    daemon = rig.start(page_token="correct horse").ready()
    moved = [PLANT.batch(100 + n, [Fault("level", size=8)]) for n in range(5)]
    rig.send_batches(moved[:3])
    rig.events("verdicts", 3)
    page.goto(daemon.url)
    expect(page.locator(".batches tbody tr")).to_have_count(1)
    expect(page.locator(".batches")).to_contain_text("the process has moved: 3 batches in a row")
    page.get_by_role("searchbox").fill("b0101")
    page.keyboard.press("Enter")
    expect(page.locator(".batches tbody tr")).to_have_count(1)
    page.get_by_role("link", name="B0101").click()
    page.get_by_label("Token").last.fill("correct horse")
    page.get_by_label("Note").last.fill(HOSTILE)
    rig.send_batches(moved[3:4])
    expect(page.locator(".episode")).to_contain_text("4 batches", timeout=20_000)
    page.get_by_role(
        "button", name="Bad", exact=True
    ).click()  # What was typed has outlived the refresh.
    expect(page.locator("main")).to_contain_text(f"Marked bad: {HOSTILE}")
    page.get_by_role("link", name="R1").click()
    page.get_by_role("button", name="It was planned: mark 3 good").first.click()
    expect(page.locator("main")).to_contain_text("Marked good")
    rig.send_batches(moved[4:])
    assert rig.events("verdicts", 5)[-1]["status"] == "in_control"
    page.goto(daemon.url)
    expect(page.locator(".card h2")).to_have_text("R1", timeout=20_000)
    with page.expect_download() as download:
        page.get_by_role("link", name="as CSV").click()
    rows = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    assert [row["mark"] for row in rows] == ["good", "bad", "good", "good", ""]
    assert "correct horse" not in daemon.log


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_fit_report(page, method):
    batches = [replace(PLANT.batch(99), name=HOSTILE), *map(PLANT.batch, range(30))]
    page.set_content(fit_report(fit(batches, method=method, exclude=[HOSTILE]), batches))
    expect(page.locator("main")).to_contain_text(f"{HOSTILE}: excluded on request")
    expect(page.get_by_role("columnheader", name="Ljung-Box")).to_be_visible()
    expect(page.get_by_role("img", name="pressure: residuals")).to_be_visible()


def test_a_report_of_5000_batches_stays_small(page, reference_file):
    judge = Judge([Route(load_reference(reference_file))])
    batches = [PLANT.batch(100 + n, [Fault("noise", size=3)] * (n == 7)) for n in range(50)]
    verdicts = [judge.conclude(batch, {}).events[0] for batch in batches]
    html = score_report(
        [altered(verdicts[n % 50], batch=f"B{n}") for n in range(5000)], batches, judge
    )
    assert len(html) < 2_500_000
    page.set_content(html)
    assert page.locator("svg *").count() < 6000
    alarms = 100 * sum(verdict.status == "alarm" for verdict in verdicts)
    expect(page.locator("main")).to_contain_text(f"{5000 - alarms} in control, {alarms} with an")


def test_control_charts_never_join_recipes_and_each_batch_shows_its_own(tmp_path, page):
    def made(numbers):
        batches = [PLANT.batch(n, product=n // 3 % 2) for n in numbers]
        return [replace(b, recipe=HOSTILE) if b.recipe == "B" else b for b in batches]

    judge, batches = Judge([Route(fit(made(range(42))).reference)]), made(range(42, 54))
    events = [event for _, own in judge.history(batches) for event in own]
    (path := tmp_path / "report.html").write_text(score_report(events, batches, judge))
    page.set_content(path.read_text())
    for line in page.locator("svg .data").all():
        assert line.get_attribute("d").count("M") == 4
    expect(page.locator("table .recipe").filter(has_text=HOSTILE)).to_have_count(6)


def keys(page, *typed):
    for own in typed:
        (page.keyboard.press if own in ("Tab", "Enter") else page.keyboard.type)(own)


def tiles(page):
    return page.locator(".card h2 a").all_text_contents()


@pytest.mark.parametrize("units", [3, 60, 1000])
def test_the_plant_opens_on_every_unit_with_the_gravest_first(page, units):
    (room := Showroom()).fill(units)
    with room.served() as url:
        page.set_viewport_size({"width": 1920, "height": 950})  # Full HD, less a browser's bars.
        page.goto(url)
        assert len(tiles(page)) == units
        assert tiles(page)[:4] == (["R2", "R7", "R3", "R1"] if units > 3 else ["R2", "R3", "R1"])
        expect(page.locator(".totals")).to_contain_text(f"{units} units")
        first = page.locator(".card").first
        expect(first).to_contain_text(re.compile(r"△ warning, HIGH\s+valve: is running [\d.]+ %"))
        expect(first.locator("figcaption")).to_have_text("valve")
        assert page.locator("main *").count() < 15 * units + 1500
        if units == 60:
            box = page.locator(".card").last.bounding_box()
            assert box["y"] + box["height"] <= 950
            if os.environ.get("RENEW_PICTURES"):
                page.screenshot(path=ROOT / "docs" / "page.png")
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_filters_and_an_acknowledgement_by_keyboard_alone(page):
    (room := Showroom()).fill(12)
    with room.served() as url:
        page.goto(url)
        page.get_by_label("Unit", exact=True).focus()
        keys(page, "r1", "Tab", "B", "Tab", "Tab", "Enter")
        expect(page.locator(".card h2 a")).to_have_text(["R1", "R10"])
        page.goto(f"{url}/?state=alarm")
        assert tiles(page) == ["R7", "R3"]
        page.get_by_role("link", name="R7").first.focus()
        keys(page, "Tab", "Enter")
        page.get_by_label("Note").focus()
        keys(page, HOSTILE, "Tab", "<i>Ada", "Tab", TOKEN, "Tab", "Enter")
        expect(page.locator("main")).to_contain_text(f"Acknowledged: {HOSTILE} (<i>Ada, ")
        expect(page.get_by_role("button", name="Acknowledge")).to_have_count(0)
        page.goto(f"{url}/?state=attention")
        assert tiles(page) == ["R2", "R3"]
        page.goto(f"{url}/performance")
        expect(page.locator(".figures")).to_contain_text(re.compile(r"no mark\s*2"))


def test_a_batch_is_laid_over_the_last_good_one_and_over_a_like_alarm_with_its_note(page):
    room = Showroom()
    earlier, good = room.finish("R1", "A", FAULTS["heavy stirring"]), room.finish("R2")
    missed = room.finish("R2", "B", Change(probe=0.1))
    room.finish("R2", "A", FAULTS["too hot"])
    latest = room.finish("R2", "A", Change(amps=0.9))
    with room.served() as url:
        for verdict, note in ((earlier, "a worn bearing"), (missed, "off colour")):
            page.goto(f"{url}/batch?id={verdict.id}")
            page.get_by_label("Note").fill(note)
            page.get_by_label("Your name").fill("Ada")
            page.get_by_label("Token").fill(TOKEN)
            page.get_by_role("button", name="Bad").click()
            expect(page.locator("main")).to_contain_text(f"Marked bad: {note} (Ada, ")
        page.goto(f"{url}/batch?id={latest.id}")
        expect(page.locator("main li", has_text="Lay it over")).to_contain_text(["a worn bearing"])
        page.locator("#over a").click()
        expect(page.locator("main")).to_contain_text(f"The dashed line is {good.batch}")
        chart = page.get_by_role("img", name="amps", exact=True)
        expect(chart.locator(".unit")).to_have_text("A")
        with_good = chart.locator(".other").get_attribute("d")
        page.get_by_role("link", name="Lay it over").click()
        expect(page.locator("main")).to_contain_text(f"The dashed line is {earlier.batch}")
        assert chart.locator(".other").get_attribute("d") != with_good

        for width in (1180, 360):
            page.set_viewport_size({"width": width, "height": 700})
            labels, frame = chart.locator(".label"), chart.bounding_box()
            expect(labels).to_have_text(["charge", "heat", "react", "cool", "discharge"])
            boxes = [label.bounding_box() for label in labels.all()]
            assert all(_overlap(box, frame) > 0.98 for box in boxes)
            assert not any(_overlap(a, b) > 0.02 for a in boxes for b in boxes if a is not b)

        page.get_by_role("link", name="Performance").click()
        figures = dict(
            zip(
                *(page.locator(f".figures {t}").all_inner_texts() for t in ("dt", "dd")),
                strict=True,
            )
        )
        assert [figures[name] for name in ("Alarms for 100 batches", "Proved true", "Missed")] == [
            "60.0",
            "1",
            "1",
        ]
        expect(page.locator("table").first.locator("tr").nth(1)).to_contain_text(
            re.compile(r"amps: level up\s*2")
        )
        expect(page.locator("main")).to_contain_text("off colour")


def _overlap(box, other):
    """The share of one that lies in the other."""
    wide, high = (
        min(box[at] + box[size], other[at] + other[size]) - max(box[at], other[at])
        for at, size in (("x", "width"), ("y", "height"))
    )
    return max(wide, 0) * max(high, 0) / box["width"] / box["height"]


def test_a_proposal_is_reviewed_accepted_and_exported_on_the_page(rig, page):
    daemon = rig.start("--learn", "--learn-batches", "10", reference=None, page_token=TOKEN).ready()
    rig.send_batches(map(PLANT.batch, range(10)))
    until(lambda: daemon.metric("batchmon_reference_info"), 120)
    rig.send_batches(
        [
            *map(PLANT.batch, range(10, 22)),
            replace(PLANT.batch(22, [Fault("level", size=9)]), name=HOSTILE),
        ]
    )
    page.goto(daemon.url)
    page.get_by_role("link", name="Review it").click(timeout=120_000)
    expect(page.locator("main")).to_contain_text("since the first reference")
    page.get_by_label("Your name").first.fill(HOSTILE)
    page.get_by_label("Token").first.fill(TOKEN)
    page.get_by_role("button", name="Accept").click()
    expect(page.locator("section").first).to_contain_text(f"Accepted by {HOSTILE}", timeout=20_000)
    with page.expect_download() as download:
        page.get_by_role("button", name="Export").first.click()
    accepted = load_reference(download.value.path()).hash
    expect(page.locator("h2").first).to_have_text(f"{accepted}: in use")
    until(lambda: daemon.metric("batchmon_reference_info", hash=accepted))
