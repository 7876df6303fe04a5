"""The do-it-yourself pipeline: Quix Streams and statsmodels, the paper's T2, exactly once.

Usage: quix_peer.py REFERENCE BOOTSTRAP TOPIC COUNT. It prints a line after every COUNT messages.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from quixstreams import Application
from scipy import stats
from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen

_CHUNK = 32  # State is rewritten whole, so a careful user keeps it in short pieces.


def main(reference: str, bootstrap: str, topic: str, total: int) -> None:
    sensors = json.loads(Path(reference).read_text())["sensors"]
    limit = 3 * 99 * 101 / (100 * 97) * stats.f.ppf(1 - 0.01 / len(sensors), 3, 97)

    def t2(name: str, pairs: list[list[float]]) -> float:
        x = np.array(pairs)
        x = x[np.unique(x[:, 0], return_index=True)[1], 1] - sensors[name]["centre"]
        found = hannan_rissanen(x, 1, 1)[0]
        phi, theta = found.ar_params[0], found.ma_params[0]
        off = np.array([x.mean() * (1 - phi), phi, theta]) - sensors[name]["mean"]
        return float(np.sum((np.array(sensors[name]["whitener"]) @ off) ** 2))

    def assemble(message: dict[str, Any], state: Any) -> dict[str, Any] | None:
        tail = state.get("tail", {"full": 0, "rows": []})
        if "event" not in message:
            tail["rows"].append([message["sensor"], message["time"], message["value"]])
            if len(tail["rows"]) == _CHUNK:
                state.set(str(tail["full"]), tail["rows"])
                tail = {"full": tail["full"] + 1, "rows": []}
            state.set("tail", tail)
            return None
        rows = tail["rows"]
        for chunk in map(str, range(tail["full"])):
            rows += state.get(chunk)
            state.delete(chunk)
        state.delete("tail")
        scores = {name: t2(name, [r[1:] for r in rows if r[0] == name]) for name in sensors}
        status = "alarm" if max(scores.values()) > limit else "in_control"
        return {"unit": message["unit"], "batch": message["batch"], "status": status, "t2": scores}

    with tempfile.TemporaryDirectory() as folder:
        seen = 0

        def count(*_: object) -> None:
            nonlocal seen
            seen += 1
            if not seen % total:
                print("done", flush=True)

        app = Application(
            broker_address=bootstrap,
            consumer_group=f"{topic}.quix",
            auto_offset_reset="earliest",
            processing_guarantee="exactly-once",
            state_dir=folder,
            loglevel="ERROR",
            on_message_processed=count,
        )
        frame = app.dataframe(app.topic(topic)).apply(assemble, stateful=True)
        frame.filter(bool).to_topic(app.topic(f"{topic}.quix-verdicts"))
        app.run()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]))
