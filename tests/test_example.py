"""Runs the commands of the worked examples. With RENEW_PICTURES=1 it also writes their pictures."""

import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.needs import ROOT, data, tool
from tests.support.rig import Rig, batchmon, until


def blocks_of(name):
    """Each command on a page, with the output that is shown for it."""
    return re.findall(r"```console\n\$ (.*?)\n(.*?)```", (ROOT / "docs" / name).read_text(), re.S)


def run(words, rig):
    """The command's exit code, and all that it printed."""
    program, *words = words
    done = subprocess.run(
        [sys.executable, *["-m", "monitor"] * (program == "batchmon"), *words],
        env=os.environ | {"BATCHMON_PREFIX": rig.prefix},
        capture_output=True,
        text=True,
    )
    return done.returncode, done.stderr + done.stdout


def shows(output, shown):
    rest = " ".join(output.split())
    for piece in filter(str.strip, re.split(r"\n|\.\.\.", shown)):
        _, found, rest = rest.partition(" ".join(piece.split()))
        if not found:
            return False
    return True


@pytest.fixture
def pictures(tmp_path):
    return ROOT / "docs" if os.environ.get("RENEW_PICTURES") else tmp_path


@pytest.fixture
def page():
    program = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser.new_page(viewport={"width": 1180, "height": 760}, timezone_id="UTC")


def test_the_screwdriver(bootstrap, tmp_path, page, pictures, monkeypatch):
    monkeypatch.chdir(tmp_path)
    here = {
        "examples/screwdriver.py": str(ROOT / "examples/screwdriver.py"),
        "../shared/data": str(data("screw_good.csv.gz").parent),
        "127.0.0.1:9092": bootstrap,
    }
    with closing(Rig(bootstrap, tmp_path, "reference.json", quick=False)) as rig:
        for command, shown in blocks_of("example.md"):
            words = [here.get(word, word) for word in shlex.split(command)]
            if words[1] == "run":
                daemon = rig.start(*words[2:]).ready()
                continue
            code, output = run(words, rig)
            assert code == 0 and shows(output, shown), output[-3000:]
            if words[1] == "replay":
                verdicts = rig.events("verdicts", 30)

        scored = batchmon("score", "today.csv", "--reference", "reference.json", "--json").stdout
        assert verdicts == [json.loads(line) for line in scored.splitlines()]

        page.goto((tmp_path / "trial.html").as_uri())
        page.locator(".charts").first.screenshot(path=pictures / "example-trial.png")
        page.goto(daemon.url)
        page.screenshot(path=pictures / "example-page.png")
        page.get_by_role("link", name="1596501", exact=True).first.click()
        expect(page.locator("main")).to_contain_text("failed at the station")
        expect(page.locator("ol").first).to_contain_text(re.compile("torque: ran .* above"))
        expect(page.get_by_role("img", name="torque", exact=True)).to_be_visible()
        page.screenshot(path=pictures / "example-batch.png", full_page=True)


@pytest.mark.timeout(600)  # Its fits have a low priority, and other tests keep the cores busy.
def test_the_plant_that_learns(bootstrap, tmp_path, page, pictures):
    here, sent = {"127.0.0.1:9092": bootstrap}, 0
    with closing(Rig(bootstrap, tmp_path, None, quick=False)) as rig:
        for command, shown in blocks_of("example-plant.md"):
            words = [here.get(word, word) for word in shlex.split(command)]
            if words[1] == "run":
                daemon = rig.start(*words[2:]).ready()
                continue
            if "show" in words:
                until(lambda d=daemon: d.metric("batchmon_reference_proposed"), 240, "a proposal")
            code, output = run(words, rig)
            if "show" in words:
                here["HASH"] = re.search(r"Reference (\w{16}) ", output)[1]
            expected = shown.replace("HASH", here.get("HASH", "HASH"))
            assert code == 0 and shows(output, expected), output[-3000:]
            if words[1] == "simulate":
                sent += int(words[words.index("--batches") + 1])
                verdicts = rig.events("verdicts", sent)
                until(lambda d=daemon: d.metric("batchmon_reference_info"), 240, "a reference")
            if words[1] == "mark":
                page.goto(daemon.url)
                page.get_by_role("link", name="B0032").first.click()
                expect(page.locator("main")).to_contain_text("steam valve stuck")
                page.screenshot(path=pictures / "example-plant.png", full_page=True)

        assert [verdict["exempt"] for verdict in verdicts].count("learning") == 30
        until(lambda: daemon.metric("batchmon_reference_info", hash=here["HASH"]))
        run(
            f"batchmon simulate --recipes 2 --first 61 --batches 1 --bootstrap {bootstrap}".split(),
            rig,
        )
        assert rig.events("verdicts", sent + 1)[-1]["reference"] == here["HASH"]
