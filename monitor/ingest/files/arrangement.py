"""Which files there are, and which belong together: a file, a sheet or a folder a batch, or a
file a tag.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.core.batch import plain_name
from monitor.core.clocks import FIRST_DATE
from monitor.core.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.frames.frame import Frame, stacked

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|dat|lvm|xls[xmb]?|ods|parquet|jsonl?|ndjson|lp))?(\.gz)?$", re.I
)
_DEEPEST = 4  # Folders within folders. A link could lead round and round.
_NAMED = 5


def stem_of(path: Path) -> str:
    return _SUFFIXES.sub("", path.name)


def files_in(path: Path, notes: list[str]) -> list[Path]:
    """Its own if it has any, and otherwise those of the folders in it."""
    if not path.is_dir():
        return [path]
    if not (files := _search(path, notes, _DEEPEST)):
        raise InputError(f"the folder {path} has no CSV, Excel, Parquet or JSON Lines files")
    return files


def _search(folder: Path, notes: list[str], depth: int) -> list[Path]:
    try:
        entries = [
            entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$", "__"))
        ]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}; check the path") from None
    entries.sort(key=lambda entry: re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry.name))
    files = [entry for entry in entries if entry.is_file() and stem_of(entry) != entry.name]
    folders = [entry for entry in entries if entry.is_dir()]
    if others := [entry.name for entry in entries if entry.is_file() and entry not in files]:
        notes.append(
            f"{folder}: not data by their names, and left out: {', '.join(others[:_NAMED])}"
        )
    below = [
        file
        for inner in folders
        if depth
        for file in _search(inner, [] if files else notes, depth - 1)
    ]
    # One file beside many folders is likely a list of them, or a note on them.
    if len(files) == 1 and len({file.parent for file in below}) > 1:
        return files + below
    if files and below:
        notes.append(
            f"{folder}: its folders are left out: {', '.join(f.name for f in folders[:_NAMED])}"
        )
    return files or below


Tell = Callable[[str, list[str]], None]  # Takes a table's name, and notes on it.
_OF_A_BATCH = re.compile(r"(?i)^[\d\W_]*$|batch|lot|run|charge")
_RUNS_ON = 3  # Periods between one file's end and the next one's start.
_SEPARATORS = " _.-"


@dataclass(frozen=True, eq=False)
class LocatedFrame:
    """A table, and where it came from."""

    frame: Frame
    path: Path
    sheet: str | None
    is_nested: bool  # Whether it was found in a folder within one that was given.

    @property
    def name(self) -> str:
        return self.sheet or stem_of(self.path)

    @property
    def container(self) -> Path:
        return (self.path if self.sheet else self.path.parent).absolute()

    @property
    def is_dated(self) -> bool:
        return self.frame.times is not None and self.frame.span[1] > FIRST_DATE


class NamedFrame(NamedTuple):
    """What is cut into batches at one go. If it names none, it is one batch of this name."""

    frame: Frame
    name: str


def arranged(parts: list[LocatedFrame], options: FileOptions, tell: Tell) -> list[NamedFrame]:
    containers: dict[Path, list[LocatedFrame]] = {}
    for part in parts:
        containers.setdefault(part.container, []).append(part)
    repeated = {name for name, n in Counter(part.name for part in parts).items() if n > 1}
    arranger = _Arranger(options, repeated if len(containers) > 1 else set(), tell)
    pieces = {path: arranger.pieces_of(its_parts, path) for path, its_parts in containers.items()}
    counts = Counter(piece.name for its_pieces in pieces.values() for piece in its_pieces)
    is_one_each = all(len(its_pieces) == 1 for its_pieces in pieces.values())
    named = []
    for path, its_pieces in pieces.items():
        first = containers[path][0]
        for piece in its_pieces:
            is_alike = counts[piece.name] > 1 and len(containers) > 1
            if is_one_each and (is_alike or (first.is_nested and not first.sheet)):
                piece = piece._replace(name=stem_of(path))
            elif is_alike:
                piece = piece._replace(name=f"{stem_of(path)}/{piece.name}")
            named.append(piece)
    return named


@dataclass(frozen=True)
class _Arranger:
    options: FileOptions
    repeated: set[str]  # Names that tables in several folders or workbooks have.
    tell: Tell

    def pieces_of(self, parts: list[LocatedFrame], container: Path) -> list[NamedFrame]:
        layout = self.options.layout
        if layout == "folder" or self._are_consecutive(parts):
            are_tags = len(parts) > 1 and not _are_one_after_another(parts)
            return [self._joined(parts, stem_of(container), are_tags)]
        if len(parts) == 1 or (layout == "file" and not parts[0].sheet):
            return [NamedFrame(part.frame, part.name) for part in parts]
        clusters, pieces = _overlapping(parts), []
        for cluster in clusters:
            if len(cluster) > 1 and self._complement_each_other(cluster):
                name = _shared_start(cluster) if len(clusters) > 1 else ""
                pieces.append(self._joined(cluster, name or stem_of(container), True, name))
            else:
                pieces += [NamedFrame(part.frame, part.name) for part in cluster]
        order = {part.frame.name: place for place, part in enumerate(parts)}
        return sorted(pieces, key=lambda piece: order[piece.frame.name])

    def _are_consecutive(self, parts: list[LocatedFrame]) -> bool:
        """Whether they are a logger's part1, part2 and so on, as the other folders have."""
        if len(parts) < 2 or not all(
            p.is_nested and p.is_dated and p.name in self.repeated for p in parts
        ):
            return False
        frames = sorted((part.frame for part in parts), key=lambda frame: frame.span)
        return all(0 < b.span[0] - a.span[1] <= _RUNS_ON * _period(a) for a, b in pairwise(frames))

    def _complement_each_other(self, parts: list[LocatedFrame]) -> bool:
        """Whether each has other sensors of the same batches. Raises `InputError` if in doubt."""
        kinds = {(p.frame.times is None, p.is_dated, "batch" in p.frame.labels) for p in parts}
        if len(kinds) > 1:
            return False
        named = [
            sensor for part in parts if not self._is_bare(part) for sensor in part.frame.sensors
        ]
        if len({plain_name(name) for name in named}) < len(named):
            return False
        bare = [part for part in parts if self._is_bare(part)]
        if len(bare) < 2:
            return True
        if "batch" in bare[0].frame.labels:
            return bool(set.intersection(*({*part.frame.labels["batch"].used()} for part in bare)))
        names = [part.name.removeprefix(_shared_start(bare)) for part in bare]
        if all(part.name in self.repeated for part in bare) or any(p.frame.tags for p in parts):
            return True
        if not bare[0].is_dated or all(map(_OF_A_BATCH.search, names)):
            return False
        if len({re.sub(r"\d", "", name) for name in names}) == 1 and not self.options.batch_list:
            raise InputError(
                f"{bare[0].frame.name} and {bare[1].frame.name} have one column of values each, "
                "at the same times; give --layout folder if each is a sensor, "
                "or --layout file if each is a batch"
            )
        return True

    def _is_bare(self, part: LocatedFrame) -> bool:
        """Whether it has one sensor, with a name such as `Value`."""
        names, kept = [*part.frame.measures], {plain_name(name) for name in self.options.keep}
        is_lone = len(names) == 1 and "sensor" not in part.frame.labels
        return is_lone and hints.suggests_value(names[0]) and plain_name(names[0]) not in kept

    def _joined(
        self, parts: list[LocatedFrame], name: str, are_tags: bool, prefix: str = ""
    ) -> NamedFrame:
        if len({part.frame.times is None for part in parts}) > 1:
            untimed = next(part for part in parts if part.frame.times is None)
            raise InputError(
                f"{untimed.frame.name} has no times, but those beside it have; move it"
            )
        frames = []
        for part in parts:
            frame = part.frame
            if are_tags and self._is_bare(part):
                sensor = part.name.removeprefix(prefix).strip(_SEPARATORS)
                frame = replace(frame, measures={sensor: next(iter(frame.measures.values()))})
            frames.append(frame)
        for part in parts if len(parts) > 1 else ():
            self.tell(part.frame.name, ["read as one with those beside it (--layout file)"])
        return NamedFrame(stacked(frames), name)


def _overlapping(parts: list[LocatedFrame]) -> list[list[LocatedFrame]]:
    """Those whose times overlap, in the order given. A lone change of a setting overlaps little."""
    clusters: list[list[LocatedFrame]] = []
    end = -np.inf
    for part in sorted(parts, key=lambda part: part.frame.span):
        if not clusters or part.frame.span[0] >= end:
            clusters.append([])
        clusters[-1].append(part)
        end = max(end, part.frame.span[1])
    largest = max(clusters, key=len)
    if len(largest) > 1 and all(
        cluster[0].frame.size <= 2 for cluster in clusters if cluster is not largest
    ):
        return [parts]
    return [sorted(cluster, key=parts.index) for cluster in clusters]


def _are_one_after_another(parts: list[LocatedFrame]) -> bool:
    return len(_overlapping(parts)) == len(parts)


def _shared_start(parts: list[LocatedFrame]) -> str:
    """lot7 for lot7_temp and lot7_ph."""
    first = parts[0].name
    starts = (first[: found.end()] for found in re.finditer(f"[{_SEPARATORS}]", first))
    shared = [start for start in starts if all(part.name.startswith(start) for part in parts)]
    return shared[-1].rstrip(_SEPARATORS) if shared else ""


def _period(frame: Frame) -> float:
    steps = np.diff(np.unique(frame.times)) if frame.times is not None else np.empty(0)
    return float(np.median(steps)) if steps.size else 0.0
