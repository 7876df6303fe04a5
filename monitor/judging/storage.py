"""Reference files: versioned JSON, written whole or not at all."""

import json
import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import ValidationError

from monitor.core.errors import InputError
from monitor.core.options import Options

if TYPE_CHECKING:
    from monitor.method.reference import Reference

_FIX = "make one with `batchmon fit`"


class ReferenceFile(Options):
    """A reference and the batches it is for. Patterns are globs; no recipe takes any."""

    path: Path
    unit: str = "*"
    recipe: str | None = None


def load_reference(path: str | os.PathLike[str]) -> "Reference":
    """Open a file that `save_reference` or `batchmon fit` wrote."""
    try:
        text = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the reference {path}: {error.strerror}; {_FIX}") from None
    return parse_reference(text, path)


def parse_reference(text: str | bytes, path: object) -> "Reference":
    """`path` is only for the messages of errors."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the reference {path} is not JSON ({error}); {_FIX}") from None
    if not isinstance(content, dict) or content.get("format") != "batchmon-reference":
        raise InputError(f"{path} is not a batchmon reference; {_FIX}")
    read = _reader(content)
    if read is None:
        raise InputError(
            f"the reference {path} has version {content.get('version')} and method "
            f"{content.get('method')}, which this batchmon cannot read; upgrade batchmon"
        )
    try:
        return read(content)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(
            f"the reference {path} is damaged ({where}: {first['msg']}); restore it or {_FIX}"
        ) from None


def save_reference(reference: "Reference", path: str | os.PathLike[str]) -> None:
    """A daemon that reloads the file meanwhile sees the old reference or the new, never half."""
    write_whole(Path(path), reference.to_json() + "\n")


def keep_old(path: Path, name: str) -> Path:
    """Copy a file that is about to be replaced to one beside it, with this in its name."""
    kept = path.with_name(f"{path.stem}.{name}{path.suffix}")
    try:
        shutil.copy2(path, kept)
    except OSError as error:
        raise InputError(
            f"cannot keep {path} as {kept}: {error.strerror}; choose another path"
        ) from None
    return kept


def write_whole(path: Path, text: str) -> None:
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        if target.exists() and not target.is_file():  # Renaming would replace a device or a pipe.
            target.write_text(text, encoding="utf-8")
            return
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another path") from None
    finally:
        if draft.exists():
            draft.unlink()


def _reader(content: dict[str, object]) -> "Callable[[object], Reference] | None":
    """Imported only now, since a command that reads no reference need not wait for Numba."""
    from monitor.method.auto.migration import migrate_reference
    from monitor.method.auto.model import AutoReference
    from monitor.method.auto.plant import PlantReference
    from monitor.method.paper.phase_two import PaperReference

    method, version = content.get("method"), content.get("version")
    if method == "auto" and version == 4:
        return (PlantReference if "models" in content else AutoReference).model_validate
    if version not in (1, 2, 3):
        return None
    if method == "auto":
        return migrate_reference
    return PaperReference.model_validate if method == "paper" else None
