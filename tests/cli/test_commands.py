import json
import re
import subprocess
import sys
from dataclasses import astuple

import pytest

import monitor
from monitor.cli.settings import Settings, load_settings
from tests.support.needs import ROOT
from tests.support.rig import batchmon
from tests.support.wandering import wandering


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    for command in (
        "simulate -o good.csv",
        "simulate -o new.csv --first 100 --batches 4 --fault-every 4 --fault level:ph:8",
        "fit good.csv -o ref.json --report fit.html",
    ):
        done = batchmon(*command.split(), cwd=folder)
        assert done.returncode == 0, done.stderr
    assert "pass Ljung-Box" in done.stdout
    assert "extrapolated tail" in done.stdout
    return folder


def test_score_prints_only_verdicts_and_exits_as_promised(plant):
    command = "score new.csv --reference ref.json --json --alarms a.jsonl --report r.html".split()
    done = batchmon(*command, cwd=plant)
    verdicts = [json.loads(line) for line in done.stdout.splitlines()]
    assert done.returncode == 0
    assert [verdict["status"] for verdict in verdicts] == ["in_control"] * 3 + ["alarm"]
    contract = "schema kind id unit batch status reason p_value reference summary causes sensors"
    assert verdicts[3].keys() >= set(contract.split())
    assert verdicts[3]["sensors"]["ph"].keys() >= {"coefficients", "t2", "t2_limit", "t", "t_limit"}
    kinds = [json.loads(line)["kind"] for line in (plant / "a.jsonl").read_text().splitlines()]
    assert kinds == ["early_warning", "verdict"]
    assert batchmon(*command, "--fail-on-alarm", cwd=plant).returncode == 1


def test_the_python_api_agrees_with_the_commands_whatever_the_headers_case(plant):
    reference = monitor.fit(monitor.read_batches(plant / "good.csv")).reference
    assert reference.hash == monitor.load_reference(plant / "ref.json").hash
    header, rest = (plant / "new.csv").read_text().split("\n", 1)
    (plant / "upper.csv").write_text(f"{header.upper()}\n{rest}")
    lower, upper = (monitor.read_batches(plant / name)[3] for name in ("new.csv", "upper.csv"))
    assert reference.score(lower) == reference.score(upper)
    assert all(getattr(monitor, name) for name in monitor.__all__)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv -o x.json", "cannot read absent.csv"),
        ("fit good.csv", "-o reference.json"),
        ("fit good.csv -o good.csv", "would replace"),
        ("fit good.csv -o x.json --order 3", "as in 12,0"),
        ("fit new.csv -o x.json", "at least 10"),
        ("score new.csv --reference new.csv", "is not JSON"),
        ("score new.csv --reference ref.json --timezone Mars", "such as Europe/Berlin"),
        ("run --reference ref.json --bootstrap nowhere", "HOST:PORT"),
        ("simulate --fault level:nothing", "no sensor 'nothing'"),
    ],
)
def test_bad_input_exits_2_with_one_message(plant, command, message):
    done = batchmon(*command.split(), cwd=plant)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not (plant / "x.json").exists()


def test_names_stay_text_in_the_terminal(tmp_path):
    (tmp_path / "f.csv").write_text("batch,[red]x\n\x1b[2J,1\n")
    shown = batchmon("inspect", tmp_path / "f.csv").stdout
    assert "[red]x" in shown
    assert r"\x1b[2J" in shown


def test_flags_win_over_variables_and_those_over_the_file(tmp_path, monkeypatch):
    (config := tmp_path / "c.toml").write_text(
        'alpha = 0.1\nprefix = "file"\ngrace = 9\nreference = "r.json"\n'
        "[limits]\nnesting = 9\nunits = 9\n"
    )
    for name, value in {
        "ALPHA": "0.2",
        "PREFIX": "env",
        "LIMITS__UNITS": "5",
        "ORDER": "2,1",
        "JSON": "1",
    }.items():
        monkeypatch.setenv(f"BATCHMON_{name}", value)
    settings = load_settings({"alpha": 0.3}, config)
    assert (settings.alpha, settings.prefix, settings.grace) == (0.3, "env", 9)
    assert (settings.limits.nesting, settings.limits.units) == (9, 5)
    assert (settings.order, settings.json_lines) == ((2, 1), True)
    assert settings.reference_files[0].path == tmp_path / "r.json"


def test_a_wrong_setting_is_named_and_a_secret_is_not_shown():
    with pytest.raises(monitor.InputError, match=r"kafka\.pasword: there is no such") as caught:
        load_settings({"kafka": {"pasword": "horse"}}, None)
    assert "horse" not in str(caught.value)


def test_help_imports_nothing_slow():
    check = "import sys, monitor.cli.app; print({'numpy', 'pydantic', 'kafka'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"


def test_the_demo_through_kafka(bootstrap, tmp_path):
    done = batchmon("demo", "--bootstrap", bootstrap, "--http", "127.0.0.1:0", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" alarm ") == done.stdout.count("is given a") == 7
    assert re.search(r"is running now.*\n.*early warning temp.*\n.* alarm ", done.stdout)
    assert "disturbances now take" in (tmp_path / "demo-report.html").read_text()


def test_the_configs_in_the_docs_load_and_every_setting_is_documented(tmp_path):
    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    blocks = re.findall(r"```toml\n(.*?)```", docs, re.DOTALL)
    assert len(blocks) > 5
    for block in blocks:
        (tmp_path / "c.toml").write_text(block)
        load_settings({}, tmp_path / "c.toml")
    tables = [type(getattr(Settings(), name)) for name in ("batches", "topics", "kafka", "limits")]
    names = {f.alias or n for model in (Settings, *tables) for n, f in model.model_fields.items()}
    assert [name for name in names if not re.search(rf"[`.\[]{name}[`\]]", docs)] == []


def test_fit_says_what_it_follows_and_sets_aside_unless_told_not_to(tmp_path):
    made = wandering(range(50), lambda number: 40.0 * (number == 20))
    with (tmp_path / "good.csv").open("w") as file:
        print("batch,time,temp", file=file)
        for batch in made:
            for time, value in zip(*astuple(batch.sensors["temp"]), strict=True):
                print(batch.name, time, value, sep=",", file=file)
    command = "fit good.csv -o ref.json --report fit.html".split()
    said = " ".join(batchmon(*command, cwd=tmp_path).stdout.split())
    assert "Set aside: batch B0020 (temp: level rose" in said
    assert re.search("Good batches wander in: [^.]*the level of temp", said)
    assert "Set aside as gross outliers" in (tmp_path / "fit.html").read_text()
    said = batchmon(*command, "--fixed", "--keep-outliers", cwd=tmp_path).stdout
    assert "Wrote ref.json" in said
    assert "Set aside" not in said
    assert "wander" not in said


def test_one_fit_of_several_recipes_and_the_flags_that_choose_among_them(tmp_path):
    def run(command):
        return batchmon(*command.split(), cwd=tmp_path)

    run("simulate -o good.csv --recipes 3 --units 2 --batches 70 --length 60 --sensors 2")
    run("simulate -o new.csv --recipes 4 --units 2 --first 80 --batches 80 --length 60 --sensors 2")
    done = run("fit good.csv -o ref.json --ignore-recipe C* --report fit.html")
    assert re.search(r"\nA +R1, R2 +30 +nothing +[\d.]+% to [\d.]+%", done.stdout), done.stderr
    assert re.search(r"\nB +R1, R2 +20 +spreads, dynamics and calibration, from A ", done.stdout)
    assert "Likely false alarms" in (tmp_path / "fit.html").read_text()
    done = run("score new.csv --reference ref.json --unit R1")
    assert "10 ignored" in done.stderr and "10 unscored" in done.stderr
    assert "R1 B0140 (D) unscored" in done.stdout and "R2" not in done.stdout
    done = run("score new.csv --reference ref.json --recipe [CD] --ignore-recipe D --json")
    assert [json.loads(line)["exempt"] for line in done.stdout.splitlines()] == ["ignored"] * 40
    assert "Learned from 20 good batches" in run("fit good.csv -o b.json --recipe B").stdout
    done = run("fit good.csv -o b.json --recipe Z")
    assert (done.returncode, done.stderr[-50:].strip()[-34:]) == (
        2,
        "recipe like 'Z'; there are A, B, C",
    )
