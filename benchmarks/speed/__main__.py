"""Speed and memory: `make bench`. Run it on a machine that is doing nothing else."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.speed import files, latency, memory, offline, paths, throughput, week
from benchmarks.speed.contenders import Bench
from deploy.broker.local import Node

PARTS = {
    "backlog": throughput.show_backlog,
    "live": throughput.show_live,
    "forms": throughput.show_forms,
    "scaling": throughput.show_scaling,
    "paths": paths.show_paths,
    "latency": latency.show_latency,
    "open-batches": memory.show_open_batches,
    "soak": memory.show_soak,
    "week": week.show_week,
    "offline": offline.show_offline,
    "files": files.show_files,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--runs", type=int, default=5, help="of each measure that has a range")
    parser.add_argument("--peer-python", help="a Python that has Quix Streams and statsmodels")
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as folder:
        node = Node(Path(folder, "kafka"))
        node.start()
        try:
            for part in chosen.parts:
                PARTS[part](Bench(node.address, Path(folder), chosen.runs, chosen.peer_python))
        finally:
            node.kill()


if __name__ == "__main__":
    main()
