"""This code's throughput as a share of the release's, in alternating pairs."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks.datasets import row
from benchmarks.speed.daemon import Bench
from benchmarks.speed.load import Load

RELEASE = "2256412"
_PAIRS = 5
_FIT = """
import sys, pathlib
from benchmarks.speed.load import Load
print(Load().reference(pathlib.Path(sys.argv[1]), sys.argv[2]))
"""


def compare(bench: Bench, clients: tuple[str, ...]) -> None:
    """Both use a reference that the release fitted, so that they do the same scoring."""
    source = bench.folder / "release"
    source.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    program = "-c", f"import sys; sys.path.insert(0, {str(source)!r}); import monitor.__main__"
    for method in ("auto", "paper"):
        command = [sys.executable, "-c", _FIT, str(source), method]
        reference = Path(subprocess.check_output(command, cwd=source, text=True).strip())
        ours = replace(bench, reference=reference)
        theirs = replace(ours, program=program)
        for client in clients:
            shares = [
                ours.throughput(Load(rounds=3), client).rate
                / theirs.throughput(Load(rounds=3), client).rate
                for _ in range(_PAIRS)
            ]
            spread = f"{min(shares):.2f} to {max(shares):.2f}"
            row(f"{client}, {method}", f"{median(shares):.2f} times the release ({spread})")
