"""With `--learn`, the thread that follows the kept references and sees to the fits.

Every instance has one. Only that of the instance with partition 0 fits and prunes. If two think
that they have it, the order of the topic decides whose reference counts.
"""

import logging
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, NamedTuple

import msgspec

from monitor.core.batch import Batch
from monitor.core.clocks import Clock
from monitor.core.options import LearningOptions
from monitor.core.shelf import Manifest, Shelf
from monitor.judging.judge import Judge, Route
from monitor.judging.storage import parse_reference
from monitor.learning.history import Attempt, Due, Entry, History
from monitor.learning.worker import FitOutcome, Order
from monitor.method.auto.plant import sharing_baselines
from monitor.method.reference import Reference
from monitor.status import DaemonStatus, Learning
from monitor.stream.library import Library
from monitor.stream.marks import MarkTable
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Unavailable

log = logging.getLogger(__name__)
_INTERVAL = 0.5  # Seconds between looks at the topic.


class Lessons(NamedTuple):
    """How the daemon learns. `fit` has that function's options."""

    options: LearningOptions
    fit: Mapping[str, Any]


class Layers(NamedTuple):
    """The kept references that are in use."""

    chosen: Reference | None = None
    additions: tuple[Reference, ...] = ()
    made: Mapping[str, float] = {}  # When, by hash.

    def around(self, files: Sequence[Route]) -> list[Route]:
        """A person's choice comes first, then the files, and then what they did not cover."""
        first = [Route(self.chosen)] if self.chosen else []
        routes = [
            *first,
            *files,
            *(Route(addition) for addition in self.additions if addition is not self.chosen),
        ]
        shared = sharing_baselines([*(route.reference for route in routes[:1]), *self.additions])
        return [Route(shared.get(r.reference.hash, r.reference), r.unit, r.recipe) for r in routes]


class Librarian:
    """Owns its copy of the library, and the fit that is under way. The loop reads `layers`."""

    def __init__(
        self, cluster: Cluster, topics: Topics, lessons: Lessons, status: DaemonStatus, clock: Clock
    ) -> None:
        self._cluster, self._topics, self._status, self._clock = cluster, topics, status, clock
        self._library, self._marks = Library(cluster, topics), MarkTable(cluster, topics)
        self.options, self._fit_options = lessons
        self.layers = Layers()
        self.in_use = self.layers, Judge([])  # As the loop last took them up.
        self._loaded: dict[str, Reference] = {}
        self._is_good: dict[str, bool] = {}
        self._unlisted: dict[str, Entry] = {}  # Judged here, and not yet read back.
        self._asked = self._answered = 0
        self._wake = threading.Event()
        self._reviewed: object = None
        self._fitting: tuple[Due, Shelf, Future[FitOutcome]] | None = None
        self._worker: subprocess.Popen[bytes] | None = None
        self._waiter = ThreadPoolExecutor(1, "fit")
        status.learning = Learning()

    def ask(self) -> int:
        """For a look at the topic. `has_answered` takes what this returns."""
        self._asked += 1
        self._wake.set()
        return self._asked

    def has_answered(self, asking: int) -> bool:
        return self._answered >= asking

    def note(self, entry: Entry) -> None:
        """Of a batch that the loop has judged, so that it counts before it is read back."""
        listed = self._library.entries
        unlisted = [
            (key, unlisted_entry)
            for key, unlisted_entry in self._unlisted.items()
            if key not in listed
        ]
        self._unlisted = dict([*unlisted, (entry.id, entry)][-self.options.kept_batches :])

    def progress(self, batch: Batch, judge: Judge) -> str:
        """For the verdict on a batch that no reference covers."""
        entry = Entry.of(batch)
        entries = (self._library.entries | self._unlisted | {entry.id: entry}).values()
        return History(entries, self._is_good, judge, self.options).wait_of(entry).progress

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Raises `InputError`; outages are waited out."""
        with closing(self):
            while not stop.is_set():
                try:
                    self.turn()
                except Unavailable as error:
                    log.debug("the references cannot be read", extra={"cause": str(error)})
                self._wake.wait(_INTERVAL)
                self._wake.clear()

    def turn(self) -> None:
        asked = self._asked
        if not asked:  # The loop has not made the topics yet.
            return
        self._library.catch_up()
        self._install(self._library.shelf)
        self._answered = asked
        self._marks.catch_up()
        self._is_good = {key: mark.mark == "good" for key, mark in self._marks.by_id.items()}
        if self._fitting and self._fitting[2].done():
            (due, shelf, outcome), self._reviewed = self._fitting, None
            self._publish(due, shelf, outcome.result())
            self._fitting = None
            self._wake.set()
        else:
            self._review()

    def close(self) -> None:
        if self._worker:
            self._worker.kill()
        self._waiter.shutdown()
        for client in (self._library, self._marks, self._cluster):
            client.close()

    def _install(self, shelf: Shelf) -> None:
        wanted = [*filter(None, [shelf.chosen]), *shelf.additions]
        if wanted != [
            reference.hash
            for reference in (self.layers.chosen, *self.layers.additions)
            if reference
        ]:
            self._loaded = {
                name: self._loaded.get(name) or parse_reference(shelf.text_of(name), name)
                for name in wanted
            }
            additions = tuple(self._loaded[name] for name in shelf.additions)
            made = {name: shelf.manifests[name].made for name in wanted}
            self.layers = Layers(self._loaded.get(shelf.chosen or ""), additions, made)
            log.info("kept references in use", extra={"hashes": wanted})

    def _review(self) -> None:
        """Show how far learning has come and, on the one instance, prune and start a fit."""
        library, (layers, judge) = self._library, self.in_use
        leads = self._status.ready and 0 in self._status.partitions
        state = library.shelf, library.entries, self._is_good, leads, judge
        if layers is not self.layers or state == self._reviewed:
            return
        history = History(library.entries.values(), self._is_good, judge, self.options)
        waits = history.waits()
        subjects = {wait.subject for wait in waits} | {"a proposal"}
        attempts = {name: attempt for name, attempt in library.attempts.items() if name in subjects}
        problems = [
            f"the fit for {name} gave nothing to use, and will be tried again with more batches: "
            + attempt.problem
            for name, attempt in attempts.items()
        ]
        for problem in set(problems) - set(
            self._status.learning.problems if self._status.learning else ()
        ):
            log.warning(problem)
        shown = [f"{wait.subject}: {wait.progress.removeprefix('learning: ')}" for wait in waits]
        self._status.learning = Learning(library.shelf, shown, problems)
        if leads:
            library.prune(history.surplus(), self._clock.stamp())
            for name in library.attempts.keys() - subjects:
                library.note(name, None)
            if not self._fitting and (due := history.due(library.shelf, attempts)):
                order = self._order(due, history, judge)
                log.info("fitting", extra={"why": due.why, "batches": len(order.learned)})
                self._fitting = due, library.shelf, self._waiter.submit(self._carry_out, order)
        self._reviewed = state

    def _order(self, due: Due, history: History, judge: Judge) -> Order:
        contents = self._library.read_batches(due.entries if due.targets else history.entries)
        alphas = [{"alpha": route.reference.alpha} for route in judge.routes]
        return Order(
            batches=list(contents.values()),
            learned={entry.id for entry in due.entries},
            targets={entry.id for entry in due.targets},
            is_good={key: is_good for key, is_good in self._is_good.items() if key in contents},
            routes=[]
            if due.targets
            else [(r.reference.to_json(), r.unit, r.recipe) for r in judge.routes],
            layer=len(self._library.shelf.additions) + 1 if due.targets else 0,
            options=(alphas[0] if alphas else {}) | dict(self._fit_options),
        )

    def _carry_out(self, order: Order) -> FitOutcome:
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        try:
            self._worker = subprocess.Popen([sys.executable, "-m", Order.__module__], **pipes)
        except OSError as error:
            return FitOutcome(problem=f"its process could not be started: {error.strerror}")
        answer, errors = self._worker.communicate(msgspec.msgpack.encode(order))
        if not self._worker.returncode:
            return msgspec.msgpack.decode(answer, type=FitOutcome)
        if self._worker.returncode < 0:
            fix = "if memory ran out, lower learning.kept_bytes"
            return FitOutcome(problem=f"its process was killed; {fix}")
        log.error("a fit failed", extra={"traceback": errors.decode(errors="replace")[-4000:]})
        return FitOutcome(problem="batchmon failed on it; please report this, with the log")

    def _publish(self, due: Due, shelf: Shelf, outcome: FitOutcome) -> None:
        """A history that looks unfit gives a proposal, so that a person can overrule that."""
        entries = due.targets or due.entries
        newest = max(entry.offset for entry in entries)
        if outcome.content:
            is_added = due.targets and not outcome.problem
            manifest = Manifest(
                hash=outcome.hash,
                kind="addition" if is_added else "proposal",
                made=self._clock.stamp(),
                why=due.why + ", but its history looks unfit" * bool(outcome.problem),
                batches=outcome.batches,
                models=outcome.models,
                warnings=outcome.warnings,
                comparison=outcome.comparison,
                after=len(shelf.additions),
                counts=due.counts,
                offset=newest,
            )
            self._library.keep(manifest, outcome.content)
            log.info(f"{manifest.kind} made", extra={"hash": manifest.hash, "why": manifest.why})
        if outcome.problem:
            attempt = Attempt(
                subject=due.subject, problem=outcome.problem, offset=newest, batches=len(entries)
            )
            self._library.note(due.subject, attempt)
        elif due.subject in self._library.attempts:
            self._library.note(due.subject, None)
