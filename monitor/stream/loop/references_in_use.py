"""The references in use. A changed file is taken up; a bad one leaves the old in place."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from monitor.core.batch import Batch, CheckPlan
from monitor.core.errors import InputError
from monitor.core.sensor_tables import SensorTables
from monitor.judging.judge import Judge, Route
from monitor.judging.storage import ReferenceFile, load_reference
from monitor.method.reference import Reference
from monitor.status import DaemonStatus, ReferenceStatus
from monitor.stream.loop.librarian import Layers, Librarian

log = logging.getLogger(__name__)


class References:
    """Owns the judge, and the part of the status that tells of references."""

    def __init__(
        self, files: Sequence[ReferenceFile], status: DaemonStatus, ignored: Sequence[str] = (),
        librarian: Librarian | None = None, sensors: SensorTables | None = None,
    ) -> None:  # fmt: skip
        """Raises `InputError` for a bad file: at the start there is no old one to keep."""
        self._files, self._status, self._ignored, self.librarian = files, status, ignored, librarian
        self._sensors = sensors
        self._layers, self._asking = librarian.layers if librarian else Layers(), 0
        self._versions = {file.path: _version_of(file.path) for file in files}
        self._loaded = {path: (_load(path), version) for path, version in self._versions.items()}
        self._failed: set[Path] = set()
        self._reload_all = False
        self._install()
        if not librarian and (problems := self.judge.misnamed_sensors()):
            raise InputError("; ".join(problems))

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
        if changed and self._layers.chosen:
            log.warning("the reference that a person chose comes first; see `batchmon references`")
        if self.librarian and (layers := self.librarian.layers) is not self._layers:
            self._layers, changed = layers, True
        if changed:
            self._install()
        self._status.reload_ok = not self._failed
        return changed

    def are_current(self) -> bool:
        """Whether the kept references have been read since this was last true.

        An instance that takes partitions over must not judge by older ones than it took them from.
        """
        if not self.librarian:
            return True
        self._asking = self._asking or self.librarian.ask()
        if not self.librarian.has_answered(self._asking):
            return False
        self._asking = 0
        self.refresh()
        return True

    def _install(self) -> None:
        files = [Route(self._loaded[f.path][0], f.unit, f.recipe) for f in self._files]
        progress = self.librarian.progress if self.librarian else None
        self.judge = Judge(self._layers.around(files), self._ignored, progress, self._sensors)
        # A reference that comes later, or that is still to be learned, must not stop the daemon.
        if problems := self.judge.misnamed_sensors():
            self._status.problems.report("sensors", "; ".join(problems))
        else:
            self._status.problems.clear("sensors")
        self._status.references = (
            *(
                ReferenceStatus(path.name, reference.hash, version[0] / 1e9)
                for path, (reference, version) in self._loaded.items()
            ),
            *(ReferenceStatus("(learned)", *made) for made in self._layers.made.items()),
        )
        if self.librarian:
            self.librarian.in_use = self._layers, self.judge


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
