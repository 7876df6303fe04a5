"""The two topics of `--learn`. Both are compacted, and have one partition.

    P.references  entry/ID       a kept batch, without its readings
                  manifest/HASH  a kept reference, written after all of its parts
                  part/HASH/N    its content, in pieces that each fit a message
                  choice/TIME    a person's decision
                  attempt/WHAT   a fit that gave nothing to use
    P.history     ID/N           a kept batch's readings, in such pieces

A batch is written in the transaction that has its verdict. Only a fit reads the history.
"""

import secrets
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing

import msgspec
from msgspec.structs import replace

from monitor.core.errors import InputError
from monitor.core.shelf import Choice, Manifest, Shelf
from monitor.ingest.messages.message import Message
from monitor.learning.history import PART_BYTES, Attempt, Entry
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Reader, Record, scan

_PATIENCE_SECONDS = 30.0
_KEPT_CHOSEN, _KEPT_PROPOSED = 10, 3  # The latest references whose content stays.
_ORPHAN_SECONDS = 3600.0  # By then, parts with no manifest are those of a writer that was killed.
_records = msgspec.json.Decoder(Entry | Manifest | Choice | Attempt)


def history_records(entry: Entry, content: bytes, topics: Topics) -> list[Record]:
    parts = [
        Record(topics.history, f"{entry.id}/{n}".encode(), part, 0) for n, part in _parts(content)
    ]
    return [*parts, _record(topics, f"entry/{entry.id}", entry)]


def write_choice(cluster: Cluster, topics: Topics, choice: Choice) -> None:
    _write(cluster, [_record(topics, f"choice/{choice.time:.3f}-{secrets.token_hex(4)}", choice)])


class Library:
    """Owns one process's copy of the references topic. Its methods raise `Unavailable`.

    `shelf` and `entries` are replaced and never changed, so another thread may read them.
    """

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self._topics = cluster, topics
        self._reader: Reader | None = None
        self._next, self.shelf = 0, Shelf()
        self.entries: dict[str, Entry] = {}
        self.attempts: dict[str, Attempt] = {}
        self._entries: dict[str, Entry] = {}
        self._log: dict[str, Manifest | Choice] = {}
        self._parts: dict[str, dict[int, tuple[float, bytes]]] = {}

    def catch_up(self) -> None:
        """Raises `InputError` for a later release's record."""
        partition = self._topics.references, 0
        end = self._cluster.end_offsets([partition])[partition]
        if end < self._next:  # The topic was deleted and made again.
            self._next, self._entries, self.attempts, self._log, self._parts = 0, {}, {}, {}, {}
        if end == self._next:
            return
        start = max(self._next, self._cluster.first_offsets([partition])[partition])
        for message in scan(self._open(), {partition: start}, {partition: end}, _PATIENCE_SECONDS):
            self._take(message)
        self._next, self.entries = end, dict(self._entries)
        log = tuple(self._log.values())
        manifests = (record for record in log if isinstance(record, Manifest))
        whole = (
            manifest
            for manifest in manifests
            if len(self._parts.get(manifest.hash, ())) == manifest.parts
        )
        self.shelf = Shelf(log, {manifest.hash: self._content(manifest) for manifest in whole})

    def read_batches(self, entries: Collection[Entry]) -> dict[str, bytes]:
        """By id and in order, those of them that are there whole."""
        partition, parts = (
            (self._topics.history, 0),
            {entry.id: dict[int, bytes]() for entry in entries},
        )
        bounds = self._cluster.first_offsets([partition]), self._cluster.end_offsets([partition])
        for message in scan(self._open(), *bounds, _PATIENCE_SECONDS):
            batch, _, number = (message.key or b"").decode(errors="replace").partition("/")
            if batch in parts and message.value:
                parts[batch][int(number)] = message.value
        found = (
            (entry, b"".join(p for _, p in sorted(parts.pop(entry.id).items())))
            for entry in entries
        )
        return {entry.id: content for entry, content in found if len(content) == entry.size}

    def keep(self, manifest: Manifest, content: bytes) -> None:
        keyed = [(f"part/{manifest.hash}/{number}", part) for number, part in _parts(content)]
        _write(self._cluster, (Record(self._topics.references, k.encode(), v, 0) for k, v in keyed))
        manifest = replace(manifest, parts=len(keyed))
        _write(self._cluster, [_record(self._topics, f"manifest/{manifest.hash}", manifest)])

    def note(self, subject: str, attempt: Attempt | None) -> None:
        _write(self._cluster, [_record(self._topics, f"attempt/{subject}", attempt)])

    def prune(self, entries: Iterable[Entry], now: float) -> None:
        """Delete these batches, and the content of references that will not be used again."""
        shelf, topics = self.shelf, self._topics
        proposed = [
            manifest.hash for manifest in shelf.manifests.values() if manifest.kind == "proposal"
        ]
        chosen = list(dict.fromkeys(choice.hash for choice in reversed(shelf.choices)))
        wanted = {*shelf.additions, *proposed[-_KEPT_PROPOSED:], *chosen[:_KEPT_CHOSEN]}
        listed = {record.hash for record in shelf.log}
        tombstones = [
            _record(topics, f"part/{name}/{number}", None)
            for name, parts in self._parts.items()
            for number, (stamp, _) in parts.items()
            if name not in wanted and (name in listed or stamp < now - _ORPHAN_SECONDS)
        ]
        gone = list(entries)
        # The readings go first, or a kill in between would leave them there for good.
        keys = (f"{entry.id}/{number}".encode() for entry in gone for number in range(entry.parts))
        _write(self._cluster, [Record(topics.history, key, None, 0) for key in keys])
        _write(self._cluster, tombstones + [_record(topics, f"entry/{e.id}", None) for e in gone])

    def close(self) -> None:
        if self._reader:
            self._reader.close()

    def _open(self) -> Reader:
        # Uncommitted, so that an instance's open transaction hides nothing. A batch in one that is
        # aborted is written again, under the same key.
        self._reader = self._reader or self._cluster.reader(committed=False)
        return self._reader

    def _content(self, manifest: Manifest) -> bytes:
        return self.shelf.contents.get(manifest.hash) or b"".join(
            part for _, (_, part) in sorted(self._parts[manifest.hash].items())
        )

    def _take(self, message: Message) -> None:
        key = (message.key or b"").decode(errors="replace")
        kind, _, name = key.partition("/")
        if kind == "part":
            name, _, number = name.partition("/")
            parts = self._parts.setdefault(name, {})
            parts.pop(int(number), None)
            parts |= {int(number): (message.stamp, message.value)} if message.value else {}
        elif message.value is None:
            (self._entries if kind == "entry" else self.attempts).pop(name, None)
        elif isinstance(record := self._decoded(message), Entry):
            self._entries.pop(name, None)
            self._entries[name] = replace(record, offset=message.offset)
        elif isinstance(record, Attempt):
            self.attempts[name] = record
        else:
            self._log.setdefault(key, record)

    def _decoded(self, message: Message) -> Entry | Manifest | Choice | Attempt:
        try:
            record: Entry | Manifest | Choice | Attempt = _records.decode(message.value or b"")
            if record.version == 1:
                return record
        except msgspec.MsgspecError:
            pass
        raise InputError(
            f"this batchmon cannot read offset {message.offset} of {message.topic}; upgrade "
            "batchmon, or see that nothing else writes to that topic"
        )


def _parts(content: bytes) -> Iterator[tuple[int, bytes]]:
    return enumerate(content[at : at + PART_BYTES] for at in range(0, len(content), PART_BYTES))


def _record(topics: Topics, key: str, value: msgspec.Struct | None) -> Record:
    return Record(topics.references, key.encode(), msgspec.json.encode(value) if value else None, 0)


def _write(cluster: Cluster, records: Iterable[Record]) -> None:
    """It returns once the broker has them all."""
    if records := list(records):
        with closing(cluster.writer()) as writer:
            for record in records:
                writer.send(record)
