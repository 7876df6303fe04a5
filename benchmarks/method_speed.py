"""The default method's time beside an earlier release's: `python -m benchmarks.method_speed`.

Each runs in a process of its own, and the two take turns. The release is read from git.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.datasets import header, row, spread
from benchmarks.jacketed import Jacketed
from benchmarks.reactor import Reactor
from monitor import Batch, fit
from monitor.core.batch import Trajectory
from monitor.judging.judge import Judge, Route
from producers.plant import Plant

RELEASE = "f3caba3"
# The modules that are imported here, and by the plants, under the release's names for them.
_MOVED = {
    "monitor.core.batch": "monitor.batch",
    "monitor.core.errors": "monitor.errors",
    "monitor.judging.judge": "monitor.judge",
}
_ROOT = Path(__file__).parents[1]
PLANTS: dict[str, Plant | Reactor | Jacketed] = {
    "2 sensors by 500 readings": Plant(2, 500),
    "20 sensors by 1,000": Plant(20, 1000),
    "The controlled reactor, 6 by 170": Jacketed(),
    "The warped reactor, 4 by 300": Reactor(),
    "The same, 4 by 1,500": Reactor(scale=5),
}


def _until(batch: Batch, end: float) -> Batch:
    sensors = {
        n: Trajectory(t.times[t.times <= end], t.values[t.times <= end])
        for n, t in batch.sensors.items()
    }
    return replace(batch, sensors=sensors, phases=tuple(p for p in batch.phases if p[0] <= end))


def _live_seconds(judge: Any, batches: Iterable[Batch]) -> float:
    """The median for a batch: each check as its readings come, then the verdict and the plot."""
    points, spent, memories = judge.check_plan("R1", None, False).points, [], dict[str, Any]()
    for batch in batches:
        start, end, bookmark = batch.start or 0.0, batch.end or 0.0, None
        parts = [_until(batch, start + point + 30) for point in points if start + point < end]
        began = time.process_time()
        for point, part in enumerate(parts):
            bookmark = judge.check(part, memories, range(point, point + 1), frozenset(), bookmark)[
                1
            ]
        if hasattr(judge, "conclude"):
            judge.conclude(batch, memories).draw()
        else:  # The release.
            judge.finish(batch, memories)
            judge.traces(batch)
        spent.append(time.process_time() - began)
    return float(np.median(spent))


def _serve() -> None:
    """For each plant that is named on a line, the CPU seconds of a fit and of a live batch."""
    for name in sys.stdin:
        plant = PLANTS[name.strip()]
        history, began = list(map(plant.batch, range(50))), time.process_time()
        reference = fit(history).reference
        fitting = time.process_time() - began
        live = _live_seconds(Judge([Route(reference)]), map(plant.batch, range(100, 130)))
        print(json.dumps([fitting, live]), flush=True)


def _worker(folder: Path, moved: dict[str, str]) -> "subprocess.Popen[str]":
    """Runs `_serve` with the `monitor` that is in the folder."""
    code = (
        f"import importlib, sys; sys.path.append({str(_ROOT)!r}); "
        f"sys.modules |= {{new: importlib.import_module(old) for new, old in {moved}.items()}}; "
        f"importlib.import_module({__spec__.name!r})._serve()"
    )
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=folder, stdin=pipe, stdout=pipe, text=True
    )


def _ask(worker: "subprocess.Popen[str]", name: str) -> list[float]:
    assert worker.stdin and worker.stdout
    print(name, file=worker.stdin, flush=True)
    return list(json.loads(worker.stdout.readline()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=5)
    parser.add_argument("--release", type=Path, help="a folder with its source, to spare compiling")
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if not chosen.release:
            archive = subprocess.check_output(["git", "archive", RELEASE, "monitor"], cwd=_ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with _worker(chosen.release or Path(folder), _MOVED) as old, _worker(_ROOT, {}) as new:
            header(
                f"CPU time as a share of {RELEASE}'s",
                "Plant",
                "A live batch",
                "Its ms",
                "fit",
                "Its s",
            )
            for name in PLANTS:
                pairs = np.array(
                    [[_ask(old, name), _ask(new, name)] for _ in range(chosen.pairs + 1)]
                )[1:]
                (fitting, live) = (pairs[:, 1] / pairs[:, 0]).T
                ours = np.median(pairs[:, 1], axis=0)
                row(name, spread(live), f"{1000 * ours[1]:.1f}", spread(fitting), f"{ours[0]:.1f}")


if __name__ == "__main__":
    main()
