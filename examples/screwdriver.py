"""Turns the public screw-driving data into the files that a plant would have.

Usage: screwdriver.py FOLDER, where FOLDER holds screw_good.csv.gz and screw_bad.csv.gz.
docs/example.md goes on from there.
"""

import sys
from pathlib import Path

import pandas as pd

_GOOD_RUNS_IN_HISTORY = 100
_RUNS_TODAY = 30


def main(folder: Path) -> None:
    parts = {mark: pd.read_csv(folder / f"screw_{mark}.csv.gz") for mark in ("good", "bad")}
    # The station numbers its runs in the order that it makes them.
    runs = pd.concat(parts, names=["mark", "row"]).sort_values(["batch", "row"])
    last_of_history = sorted(parts["good"]["batch"].unique())[_GOOD_RUNS_IN_HISTORY - 1]
    runs[runs["batch"] <= last_of_history].to_csv("history.csv", index=False)
    later = runs[runs["batch"] > last_of_history]
    later.to_csv("later.csv", index=False)
    today = later["batch"].unique()[:_RUNS_TODAY]
    later[later["batch"].isin(today)].to_csv("today.csv", index=False)
    runs.reset_index()[["batch", "mark"]].drop_duplicates().to_csv("marks.csv", index=False)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
