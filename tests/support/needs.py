"""Tools and data that a test needs: without one it skips, or under CI fails."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def lacking(fix):
    if os.environ.get("CI") == "true":
        pytest.fail(fix, pytrace=False)
    pytest.skip(fix)


def tool(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    return found or lacking(f"install {names[0]}")


def data(name):
    path = Path(os.environ.get("BATCHMON_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    return path if path.exists() else lacking(f"put {name} in ../shared/data (docs/testing.md)")
