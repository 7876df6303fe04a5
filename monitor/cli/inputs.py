"""The batches that a command works on, from files or from the topic."""

import re
import time
from collections.abc import Sequence
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from monitor.cli.settings import Settings
from monitor.cli.terminal import progress, tell
from monitor.cli.wiring import Knows, cluster_of, decoders_of, decoding_context, topics_of
from monitor.core.batch import matches
from monitor.core.errors import InputError
from monitor.ingest.files.reader import read_batch_list, read_files
from monitor.ingest.intake import Intake
from monitor.ingest.timestamps import to_seconds
from monitor.method import wording

_AGO = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def from_files(
    settings: Settings,
    files: Sequence[Path],
    needs_batches: bool = True,
    knows: Knows | None = None,
) -> Intake:
    with progress("Reading") as advance:
        intake = read_files(
            files,
            settings,
            settings.rules,
            settings.mapping,
            advance,
            needs_batches=needs_batches,
            context=decoding_context(settings, knows),
        )
    return _told(intake, settings)


def from_files_or_topic(
    settings: Settings,
    files: Sequence[Path] | None,
    last: int | None = None,
    knows: Knows | None = None,
) -> Intake:
    """With `last`, it is only a look: at the topic's last messages, or at any table."""
    if files:
        return from_files(settings, files, needs_batches=last is None, knows=knows)
    return _told(from_topic(settings, last, knows), settings)


def chosen(intake: Intake, settings: Settings) -> Intake:
    """With only the batches that --recipe and --unit ask for."""
    for role, patterns in (("recipe", settings.recipe), ("unit", settings.unit)):
        names = dict.fromkeys(getattr(batch, role) for batch in intake.batches)
        for pattern in patterns:
            if not any(matches(name, [pattern]) for name in names):
                known = wording.listed([name for name in names if name], 10)
                fix = f"there are {known}" if known else "name its column with --recipe-column"
                raise InputError(f"no batch has a {role} like {pattern!r}; {fix}")
        if patterns:
            intake.batches = [b for b in intake.batches if matches(getattr(b, role), patterns)]
            tell(f"{len(intake.batches)} of them have the {role} {' or '.join(patterns)}.")
    return intake


def from_topic(settings: Settings, last: int | None, knows: Knows | None) -> Intake:
    from monitor.stream.readback.input_batches import TopicSpan, read_history

    if not settings.bootstrap:
        raise InputError("give files to read, or --bootstrap to read the topic")
    since, until = (_moment(text, settings.timezone) for text in (settings.since, settings.until))
    listed = read_batch_list(settings, notes := list[str]())
    with closing(cluster_of(settings)) as cluster, progress("Reading the topic") as advance:
        wanted = decoders_of(settings, knows), settings.rules, TopicSpan(since, until, last)
        intake = read_history(
            cluster,
            *wanted,
            regroup_topic=topics_of(settings).regroup,
            batch_list=listed,
            progress=advance,
        )
    intake.notes += notes
    return intake


def _told(intake: Intake, settings: Settings) -> Intake:
    intake.batches = [settings.rename.applied_to(batch) for batch in intake.batches]
    sensors = {name for batch in intake.batches for name in batch.sensors}
    readings = sum(t.times.size for batch in intake.batches for t in batch.sensors.values())
    tell(f"Read {len(intake.batches)} batches, {len(sensors)} sensors, {readings} readings.")
    for note in intake.notes:
        tell(f"note: {note}")
    return intake


def _moment(text: str | None, zone: str | None) -> float | None:
    if text is None:
        return None
    if ago := re.fullmatch(r"(\d+(?:\.\d+)?)([smhdw])", text):
        return time.time() - float(ago[1]) * _AGO[ago[2]]
    try:
        if "-" not in text:
            return to_seconds(text)
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is no time; give one like 2026-01-31T08:00 or 30d") from None
    return moment.replace(tzinfo=moment.tzinfo or (ZoneInfo(zone) if zone else UTC)).timestamp()
