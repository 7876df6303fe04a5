"""The page and the reports, in Chromium."""

from dataclasses import replace

import pytest
from msgspec.structs import replace as altered
from playwright.sync_api import expect, sync_playwright

from monitor import fit, load_reference
from monitor.judge import Judge, Route
from monitor.observe.report import fit_report, score_report
from producers.plant import Fault
from tests.support.faults import PLANT
from tests.support.needs import tool

HOSTILE = '<script>document.title="run"</script>'


@pytest.fixture(scope="module")
def browser():
    program = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    page, outside = browser.new_page(viewport={"width": 1180, "height": 900}), []
    page.on(
        "request", lambda r: r.url.startswith(("http://127.0.0.1", "data:")) or outside.append(r)
    )
    page.on("console", lambda message: message.type == "error" and outside.append(message.text))
    yield page
    assert page.locator("script").count() == 0
    assert outside == []
    page.close()


def test_from_the_units_to_an_alarms_trajectories_after_a_restart(rig, page):
    first = rig.start().ready()
    faulty = replace(PLANT.batch(104, [Fault("shape", "pressure", 9)], unit="<b>/R1"), name=HOSTILE)
    rig.send_batches([*(PLANT.batch(100 + n, unit="<b>/R1") for n in range(4)), faulty])
    rig.events("verdicts", 5)
    first.stop()
    page.goto(rig.start().ready().url)
    expect(page.locator("meta[http-equiv=refresh]")).to_have_count(1)
    page.get_by_role("link", name="<b>/R1").first.click()
    expect(page.get_by_role("img", name="pressure: t of phi1")).to_be_visible()
    page.get_by_role("link", name="temp", exact=True).click()
    expect(page.get_by_role("img", name="temp: T²")).to_be_visible()
    page.locator("svg .alarm").first.click()
    expect(page.get_by_role("heading", level=1)).to_have_text(f"Batch {HOSTILE}")
    expect(page.locator("main")).to_contain_text("above its usual course")
    captions = page.locator("figcaption").all_inner_texts()
    assert captions[:3] == ["pressure", "pressure, less its usual course", "temp"]
    blamed = {cause["sensor"] for cause in rig.events("verdicts")[-1]["causes"]}
    expect(page.locator(".band")).to_have_count(2 + len(blamed))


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
    verdicts = [judge.finish(batch, {})[0] for batch in batches]
    html = score_report(
        [altered(verdicts[n % 50], batch=f"B{n}") for n in range(5000)], batches, judge
    )
    assert len(html) < 2_500_000
    page.set_content(html)
    assert page.locator("svg *").count() < 6000
    alarms = 100 * sum(verdict.status == "alarm" for verdict in verdicts)
    expect(page.locator("main")).to_contain_text(f"{5000 - alarms} in control, {alarms} with an")
