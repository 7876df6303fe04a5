"""Small exports, and what was read of them in a form that is easy to compare."""

from datetime import UTC, datetime, timedelta

from monitor.assembly.rules import BatchRule, Rules
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.reader import read_files

START = datetime(2026, 3, 17, 13, 59, 40, tzinfo=UTC)
T0 = START.timestamp()
TEMP, PH = [71.5, 71.9, 71.2, 72.4, 72.1, 71.8], [6.91, 6.88, 6.93, 6.85, 6.9, 6.87]
EVERY_10_S = [T0 + 10 * n for n in range(6)]
BOTH = {"temp": (EVERY_10_S, TEMP), "ph": (EVERY_10_S, PH)}


def at(seconds, pattern="%Y-%m-%d %H:%M:%S"):
    return (START + timedelta(seconds=seconds)).strftime(pattern)


def rows(line, count=6):
    """`line` is given each row's number, its seconds, its temp and its ph."""
    return "".join(line(n, 10 * n, TEMP[n % 6], PH[n % 6]) + "\n" for n in range(count))


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def read(*paths, rule=None, **options):
    return read_files(paths, FileOptions(**options), Rules(batches=BatchRule(**(rule or {}))))


def read_one(folder, content, **options):
    """A file that is one batch. Returns its sensors, and the notes."""
    intake = read(write(folder, {"f.csv": content}) / "f.csv", **{"layout": "file"} | options)
    (batch,) = intake.batches
    return sensors_of(batch), " | ".join(intake.notes)


def sensors_of(batch):
    return {
        name: (own.times.round(3).tolist(), [x if x == x else None for x in own.values.tolist()])
        for name, own in batch.sensors.items()
    }
