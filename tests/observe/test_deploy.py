"""Grafana, Docker and Kubernetes do not run here, so their files are checked as far as they go."""

import json
import os
import re
import shlex
import shutil
import subprocess

import kubernetes_validate
import pytest
import yaml
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from deploy.monitoring.alerts import ALERTS, DATA_SOURCE
from deploy.monitoring.build import files
from tests.support.needs import ROOT, tool
from tests.support.rig import batchmon

DEPLOY = ROOT / "deploy"


def loaded(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def test_generated_files_are_current():
    assert [path.name for path, text in files().items() if path.read_text() != text] == []


def test_grafanas_files_fit_together():
    provisioning = "grafana/provisioning"
    assert (
        loaded(f"{provisioning}/datasources/prometheus.yml")["datasources"][0]["uid"] == DATA_SOURCE
    )
    contact = loaded(f"{provisioning}/alerting/contact-point.yml")["contactPoints"][0]["name"]
    (group,) = loaded(f"{provisioning}/alerting/rules.yml")["groups"]
    assert group.keys() == {"orgId", "name", "folder", "interval", "rules"}
    for rule, twin in zip(
        group["rules"], loaded("prometheus/rules.yml")["groups"][0]["rules"], strict=True
    ):
        query, condition = rule.pop("data")
        assert (query["model"]["expr"], condition["refId"]) == (twin["expr"], rule["condition"])
        assert rule["notification_settings"]["receiver"] == contact
        assert len(rule["uid"]) <= 40
        assert "$" not in json.dumps(rule), "Grafana would put an environment variable there"
    register_default_plugins()
    for path in (DEPLOY / "grafana/dashboards").iterdir():
        panels = Dashboard.from_json(json.loads(path.read_text())).panels
        assert {panel.datasource.uid for panel in panels} == {DATA_SOURCE}


def test_each_alert_has_a_runbook_entry():
    headings = re.findall(r"^### (\w+)$", (ROOT / "docs/alerts.md").read_text(), re.MULTILINE)
    assert headings == [alert.name for alert in ALERTS]


def test_compose_keeps_to_loopback_and_its_simulator_runs():
    services = loaded("compose.yml")["services"]
    assert all(p.startswith("127.0.0.1:") for s in services.values() for p in s.get("ports", []))
    command = re.sub(r"\$\$\(\(.*\)\)", "7", services["simulator"]["command"][0])
    words = shlex.split(command.replace("--bootstrap kafka:19092", "").replace("2000", "9"))
    assert batchmon(*words[2:]).stdout.count("\n") > 1500


def test_docker_compose_accepts_it_only_with_a_password():
    compose = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    if not shutil.which(compose[0]) or subprocess.run([*compose, "version"]).returncode:
        pytest.skip("install Docker Compose")
    command = [*compose, "-f", DEPLOY / "compose.yml", "config", "--quiet"]
    for password, accepted in (("", False), ("chosen", True)):
        done = subprocess.run(command, env=os.environ | {"GRAFANA_PASSWORD": password})
        assert (done.returncode == 0) == accepted


def test_the_kubernetes_manifest_fits_its_schemas():
    for document in yaml.safe_load_all((DEPLOY / "kubernetes/batchmon.yml").read_text()):
        kubernetes_validate.validate(document, "1.32", strict=True)


def test_prometheus_is_led_to_every_pod():
    documents = yaml.safe_load_all((DEPLOY / "kubernetes/batchmon.yml").read_text())
    services = {d["metadata"]["name"]: d["spec"] for d in documents if d["kind"] == "Service"}
    subprocess.run(
        [tool("promtool"), "check", "config", DEPLOY / "kubernetes/scrape.yml"], check=True
    )
    (job,) = loaded("kubernetes/scrape.yml")["scrape_configs"]
    (lookup,) = job["dns_sd_configs"]
    service = services[lookup["names"][0].partition(".")[0]]
    assert (service["clusterIP"], service["publishNotReadyAddresses"]) == ("None", True)
    assert (job["job_name"], lookup["port"]) == ("batchmon", service["ports"][0]["port"])


def test_systemd_finds_the_unit_sound_and_hardened(tmp_path):
    text = (DEPLOY / "systemd/batchmon.service").read_text()
    (unit := tmp_path / "batchmon.service").write_text(
        text.replace("/opt/batchmon/bin/batchmon", "/bin/true")
    )
    analyze = tool("systemd-analyze")
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, verified.stderr) == (0, "")
    subprocess.run([analyze, "security", "--offline=true", "--threshold=25", unit], check=True)
