"""Runs the commands of docs/example.md. With RENEW_PICTURES=1 it also writes its pictures."""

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
from tests.support.rig import Rig, batchmon

BLOCKS = re.findall(r"```console\n\$ (.*?)\n(.*?)```", (ROOT / "docs/example.md").read_text(), re.S)


def assert_shows(output, shown):
    rest = " ".join(output.split())
    for line in shown.replace("...\n", "").splitlines():
        _, found, rest = rest.partition(" ".join(line.split()))
        assert found, f"{line!r} is not in:\n{output[-3000:]}"


@pytest.fixture
def page():
    program = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser.new_page(viewport={"width": 1180, "height": 760}, timezone_id="UTC")


def test_the_worked_example(bootstrap, tmp_path, page, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pictures = ROOT / "docs" if os.environ.get("RENEW_PICTURES") else tmp_path
    here = {
        "examples/screwdriver.py": str(ROOT / "examples/screwdriver.py"),
        "../shared/data": str(data("screw_good.csv.gz").parent),
        "127.0.0.1:9092": bootstrap,
    }
    with closing(Rig(bootstrap, tmp_path, "reference.json", quick=False)) as rig:
        for command, shown in BLOCKS:
            program, *words = [here.get(word, word) for word in shlex.split(command)]
            if words[0] == "run":
                daemon = rig.start(*words[1:]).ready()
                continue
            done = subprocess.run(
                [sys.executable, *["-m", "monitor"] * (program == "batchmon"), *words],
                env=os.environ | {"BATCHMON_PREFIX": rig.prefix},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, done.stderr
            assert_shows(done.stderr + done.stdout, shown)
            if words[0] == "replay":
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
