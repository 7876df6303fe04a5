"""Writes the rule and dashboard files: `make monitoring`."""

import json
from pathlib import Path

import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.monitoring import alerts, dashboards

_DEPLOY = Path(__file__).parents[1]
_NOTICE = "# Written by `make monitoring` from deploy/monitoring/alerts.py. Edit that.\n"


def files() -> dict[Path, str]:
    rules = {
        "prometheus/rules.yml": alerts.prometheus_rules(),
        "grafana/provisioning/alerting/rules.yml": alerts.grafana_rules(),
    }
    texts = {
        name: _NOTICE + yaml.safe_dump(content, sort_keys=False, width=100)
        for name, content in rules.items()
    }
    for board in (dashboards.process, dashboards.service):
        content = json.loads(JSONEncoder().encode(board().build()))
        for number, panel in enumerate(content["panels"], 1):
            panel["id"] = number
        texts[f"grafana/dashboards/{board.__name__}.json"] = json.dumps(content, indent=1) + "\n"
    return {_DEPLOY / name: text for name, text in texts.items()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
