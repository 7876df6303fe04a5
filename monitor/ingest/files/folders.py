"""The files in a folder."""

import re
from pathlib import Path

from monitor.errors import InputError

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
        entries = [own for own in folder.iterdir() if not own.name.startswith((".", "~$", "__"))]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}; check the path") from None
    entries.sort(key=lambda own: re.sub(r"\d+", lambda digits: digits[0].zfill(20), own.name))
    files = [own for own in entries if own.is_file() and stem_of(own) != own.name]
    folders = [own for own in entries if own.is_dir()]
    if others := [own.name for own in entries if own.is_file() and own not in files]:
        notes.append(
            f"{folder}: not data by their names, and left out: {', '.join(others[:_NAMED])}"
        )
    below = [
        file for own in folders if depth for file in _search(own, [] if files else notes, depth - 1)
    ]
    # One file beside many folders is likely a list of them, or a note on them.
    if len(files) == 1 and len({file.parent for file in below}) > 1:
        return files + below
    if files and below:
        notes.append(
            f"{folder}: its folders are left out: {', '.join(f.name for f in folders[:_NAMED])}"
        )
    return files or below
