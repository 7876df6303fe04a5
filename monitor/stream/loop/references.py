"""The references in use. A changed file is taken up; a bad one leaves the old in place."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monitor.batch import Batch, CheckPlan
from monitor.errors import InputError
from monitor.judge import Judge, Route
from monitor.method.reference import Reference
from monitor.status import DaemonStatus, ReferenceStatus
from monitor.storage import ReferenceFile, load_reference

log = logging.getLogger(__name__)


class References:
    """Owns the judge, and the part of the status that tells of references."""

    def __init__(
        self, files: Sequence[ReferenceFile], status: DaemonStatus, ignored: Sequence[str] = ()
    ) -> None:
        """Raises `InputError` for a bad file: at the start there is no old one to keep."""
        self._files, self._status, self._ignored = files, status, ignored
        self._versions = {file.path: _version_of(file.path) for file in files}
        self._loaded = {path: (_load(path), version) for path, version in self._versions.items()}
        self._failed: set[Path] = set()
        self._reload_all = False
        self._install()

    def check_plan(self, unit: str, recipe: str | None, ordinal: bool) -> CheckPlan | None:
        return self.judge.check_plan(unit, recipe, ordinal)

    def ask_for_reload(self) -> None:
        """Of files that look unchanged too. It is safe to call from a signal handler."""
        self._reload_all = True

    def refresh(self) -> bool:
        """Reload what has changed, and say whether anything was."""
        wanted, self._reload_all, changed = self._reload_all, False, False
        for path, old in self._versions.items():
            version = self._versions[path] = _version_of(path)
            if wanted or version != old:
                try:
                    self._loaded[path] = _load(path), version
                except InputError as error:
                    self._failed.add(path)
                    log.error("the old reference stays in use", extra={"error": str(error)})
                else:
                    self._failed.discard(path)
                    changed = True
                    log.info("reference loaded", extra={"hash": self._loaded[path][0].hash})
        if changed:
            self._install()
        self._status.reload_ok = not self._failed
        return changed

    def _install(self) -> None:
        self.judge = Judge(
            [Route(self._loaded[f.path][0], f.unit, f.recipe) for f in self._files], self._ignored
        )
        self._status.references = tuple(
            ReferenceStatus(path.name, reference.hash, version[0] / 1e9)
            for path, (reference, version) in self._loaded.items()
        )


def _version_of(path: Path) -> tuple[int, ...]:
    try:
        found = path.stat()
    except OSError:
        return (0,)
    return found.st_mtime_ns, found.st_size, found.st_ino


def _load(path: Path) -> Reference:
    """Load, and score once: that compiles the kernel now rather than on a plant's batch."""
    reference, rng = load_reference(path), np.random.default_rng(0)
    trial = Batch.from_arrays("", {name: rng.normal(size=300) for name in reference.sensor_names})
    try:
        list(Judge([Route(reference)]).history([trial]))
        reference.traces(trial)
    except Exception as error:
        raise InputError(f"the reference {path} is damaged ({error!r}); fit it again") from None
    return reference
