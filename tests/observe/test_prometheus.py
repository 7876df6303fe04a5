"""From a faulty batch in Kafka to a webhook, through a real Prometheus and Alertmanager."""

import json
import re
import subprocess
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from deploy.broker.local import free_port
from deploy.monitoring.alerts import ALERTS
from monitor import load_reference
from monitor.core.reading import Reading
from monitor.stream.transport import Record
from producers.plant import Fault
from tests.support.faults import PLANT
from tests.support.needs import ROOT, tool
from tests.support.rig import get, until


class Stack:
    def __init__(self, folder, stack):
        self.daemon_port, self.notifications = free_port(), []
        received = self.notifications

        class Hook(BaseHTTPRequestHandler):
            def do_POST(self):
                received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                self.send_response(200)
                self.end_headers()

        hook = stack.enter_context(HTTPServer(("127.0.0.1", 0), Hook))
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        stack.callback(hook.shutdown)
        manager, self.address = (f"127.0.0.1:{free_port()}" for _ in range(2))
        route = {
            "receiver": "hook",
            "group_by": ["..."],
            "group_wait": "0s",
            "group_interval": "1s",
        }
        receiver = {
            "name": "hook",
            "webhook_configs": [{"url": f"http://127.0.0.1:{hook.server_port}"}],
        }
        config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(ROOT / "deploy/prometheus/rules.yml")]
        config["alerting"] = {"alertmanagers": [{"static_configs": [{"targets": [manager]}]}]}
        target = f"127.0.0.1:{self.daemon_port}"
        config["scrape_configs"][0]["static_configs"] = [
            {"targets": [target], "labels": {"page": f"http://{target}"}}
        ]
        for name, program, content, flags in (
            (
                "alertmanager",
                tool("prometheus-alertmanager", "alertmanager"),
                {"route": route, "receivers": [receiver]},
                [
                    f"--web.listen-address={manager}",
                    "--cluster.listen-address=",
                    f"--storage.path={folder}/a",
                ],
            ),
            (
                "prometheus",
                tool("prometheus"),
                config,
                [f"--web.listen-address={self.address}", f"--storage.tsdb.path={folder}/p"],
            ),
        ):
            (path := folder / f"{name}.yml").write_text(yaml.safe_dump(content))
            process = stack.enter_context(
                subprocess.Popen([program, f"--config.file={path}", *flags])
            )
            stack.callback(process.kill)

    def query(self, query, **when):
        code, body = get(
            f"http://{self.address}/api/v1/query?{urlencode({'query': query, **when})}"
        )
        assert code in (0, 200, 503), body
        return json.loads(body)["data"]["result"] if code == 200 else []

    def told_of(self, name):
        return [
            a for n in self.notifications for a in n["alerts"] if a["labels"]["alertname"] == name
        ]


@pytest.fixture
def stack(tmp_path):
    with ExitStack() as exits:
        yield Stack(tmp_path, exits)


def test_the_rules_pass_promtool():
    rules = Path(__file__).with_name("rules_test.yml")
    subprocess.run([tool("promtool"), "test", "rules", rules], check=True)
    subprocess.run(
        [tool("promtool"), "check", "config", ROOT / "deploy/prometheus/prometheus.yml"], check=True
    )


@pytest.mark.parametrize("scraped_before_the_restart", [True, False])
def test_the_first_batch_ever_gives_one_notification_through_a_restart(
    rig, stack, scraped_before_the_restart
):
    first = rig.start(port=stack.daemon_port if scraped_before_the_restart else None).ready()
    rig.send_batches([PLANT.batch(100, [Fault("noise", "pressure", 3)], product=0)])
    rig.events("verdicts", 1)
    if scraped_before_the_restart:
        until(lambda: stack.told_of("BatchAlarm"))
    first.kill()
    rig.start(port=stack.daemon_port).ready()
    until(lambda: stack.told_of("BatchAlarm"))
    time.sleep(4)
    (alert,) = stack.told_of("BatchAlarm")
    cause = rig.events("verdicts")[0]["causes"][0]["summary"]
    assert alert["annotations"]["summary"] == f"Batch B0100 of A on R1 is abnormal: {cause}"
    assert cause.startswith("pressure: noise") and alert["labels"]["severity"] == "critical"
    code, page = get(alert["annotations"]["page"])
    assert code == 200
    assert "Batch B0100" in page
    assert page.count("<polygon") == 3


def test_in_a_backlog_a_faint_alarm_does_not_hide_a_grave_one(rig, stack):
    grave = replace(PLANT.batch(100, [Fault("level", size=12)]), name='{{ 1 }} "x"\\')
    reference = load_reference(rig.reference)
    sizes = (PLANT.batch(102, [Fault("level", "pressure", size / 10)]) for size in range(10, 40))
    faint = next(batch for batch in sizes if reference.score(batch).severity == "low")
    rig.send_batches([grave, PLANT.batch(101), faint])
    rig.start(port=stack.daemon_port)
    until(lambda: len(stack.told_of("BatchAlarm")) >= 2)
    told = {own["labels"]["severity"]: own["annotations"] for own in stack.told_of("BatchAlarm")}
    assert told["critical"]["summary"].startswith(
        f"Batch {grave.name} on R1 is abnormal: temp: level"
    )
    assert told["warning"]["summary"].startswith("Batch B0102 on R1 is abnormal: pressure")
    assert told["critical"]["page"].endswith(f"/batch?id={grave.id}")
    assert "alarm, HIGH" in get(told["critical"]["page"])[1]


def test_every_dashboard_and_alert_query_returns_data(rig, stack, tmp_path):
    daemon = rig.start(port=stack.daemon_port).ready()
    until(lambda: stack.query("batchmon_ready == 1"))
    sizes = [0.7] * 12 + [6] * 2  # A drift, and then alarms.
    rig.send_batches(PLANT.batch(n, [Fault("level", size=s)]) for n, s in enumerate(sizes, 100))
    rig.send([Reading("R2", "empty", event="end"), Reading("R2", "open", 1.0, "temp", 1.0)])
    rig.send_records([Record(rig.topics.readings[0], b"", b"nonsense")])
    until(lambda: stack.query('batchmon_last_alarm_timestamp_seconds{kind="unscored"}'))
    until(lambda: stack.query("sum(batchmon_verdicts_total) == 15"))
    metrics = get(f"{daemon.url}/metrics")[1]
    subprocess.run([tool("promtool"), "check", "metrics"], input=metrics, text=True, check=True)
    naming = [line for line in metrics.splitlines() if "B01" in line]
    assert 0 < len(naming) <= 6 and all(line.startswith("batchmon_event_") for line in naming)

    for path in (ROOT / "deploy/grafana/dashboards").iterdir():
        board = json.loads(path.read_text())
        queries = [target["expr"] for panel in board["panels"] for target in panel["targets"]]
        for variable in board.get("templating", {}).get("list", []):
            queries.append(re.fullmatch(r"label_values\((.*), \w+\)", variable["query"])[1])
        for query in queries:
            query = re.sub(r"\$(unit|sensor)", ".*", query).replace("$__rate_interval", "1m")
            assert stack.query(query), query

    # Troubles that take minutes, or a broken cluster, are in rules_test.yml. Here their
    # comparisons are turned round, which still shows that metrics and labels are the daemon's.
    turned = {
        "UnitSilent": ("> 86400", "< 86400"),
        "UnitOnlyIdle": ("> 86400", "< 86400"),
        "MessagesLost": ("> 0", "== 0"),
        "UnitSplit": ("> 0", "== 0"),
        "InputLagging": ("> 100000", ">= 0"),
        "ReferenceReloadFailed": ("== 0", "== 1"),
        "ReferenceNeedsReview": ("> 0", "== 0"),
        "BatchmonDown": ("batchmon_ready == 0", "batchmon_ready == 1"),
    }
    for alert in ALERTS:
        assert bool(stack.query(alert.query)) == (alert.name not in turned), alert.name
        assert stack.query(alert.query.replace(*turned.get(alert.name, ("", "")))), alert.name
