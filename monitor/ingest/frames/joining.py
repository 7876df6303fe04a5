"""The batches of several files as one history."""

import msgspec
import numpy as np

from monitor.assembly.finishing import to_batch
from monitor.assembly.snapshot import BatchSnapshot
from monitor.batch import Batch, plain_name

# A later file continues a batch if the pause is under this share of the two parts' length,
_LONGEST_PAUSE_SHARE = 0.25
# or under this many seconds, for parts of one row.
_SHORT_PAUSE = 1.0
_MOST_NOTES = 10


class Joiner:
    """Joins a batch that runs on in the next file, and gives each sensor one spelling."""

    def __init__(self) -> None:
        self._batches: list[BatchSnapshot] = []
        self._places: dict[tuple[str, str], int] = {}  # Of each unit and id, in earlier files.
        self._spellings: dict[str, str] = {}  # By plain name.

    def add_file(self, batches: list[BatchSnapshot], notes: list[str], is_whole: bool) -> None:
        """A table that `is_whole` is one batch, which goes on in no other."""
        batches = [self._respelled(batch) for batch in batches]
        places, is_repeated = {}, False
        for batch in batches:
            for sensor in batch.readings.sensors:
                self._spellings.setdefault(plain_name(sensor), sensor)
            place = self._places.get((batch.unit, batch.name))
            if place is not None and not is_whole and _continues(self._batches[place], batch):
                self._batches[place] = _joined(self._batches[place], batch)
                continue
            is_repeated |= place is not None
            if batch.readings.total:
                places[batch.unit, batch.name] = len(self._batches)
            self._batches.append(batch)
        self._places |= places
        if is_repeated:
            notes.append("some of its batch ids are in an earlier file too; they are kept apart")

    def finish(self, notes: list[str]) -> list[Batch]:
        alike: dict[str, set[str]] = {}
        for name in {name for batch in self._batches for name in batch.readings.sensors}:
            alike.setdefault(plain_name(name), set()).add(name)
        for names in [names for names in alike.values() if len(names) > 1][:_MOST_NOTES]:
            notes.append(f"{' and '.join(sorted(names))} are taken as different sensors")

        finished, repeated = [], 0
        self._batches.reverse()
        while self._batches:  # Each is let go as it is copied, to halve the memory needed.
            snapshot = self._batches.pop()
            finished.append(to_batch(snapshot))
            kept = finished[-1].sensors.items()
            repeated += sum(snapshot.readings.counts[name] - own.times.size for name, own in kept)
        if repeated:
            notes.append(
                f"{repeated} readings repeat the time of an earlier one and are left out; "
                "if they are not duplicates, give --repeated-times spread"
            )
        return finished

    def _respelled(self, batch: BatchSnapshot) -> BatchSnapshot:
        """With its sensors spelled as in earlier files, unless that would merge two of them."""
        taken, names = set(batch.readings.sensors), {}
        for name in batch.readings.sensors:
            known = self._spellings.get(plain_name(name), name)
            if known not in taken:
                names[name] = known
                taken.add(known)
        return batch._replace(readings=batch.readings.renamed(names)) if names else batch


def _joined(one: BatchSnapshot, other: BatchSnapshot) -> BatchSnapshot:
    """The first part says how the batch began, and the second how it ended."""
    first, second = sorted((one, other), key=lambda part: part.start)
    doubts = [doubt for doubt in first.circumstances.doubts if doubt.side == "start"]
    doubts += [doubt for doubt in second.circumstances.doubts if doubt.side == "end"]
    circumstances = msgspec.structs.replace(first.circumstances, doubts=tuple(doubts))
    readings = one.readings.followed_by(other.readings)
    return one._replace(readings=readings, start=first.start, circumstances=circumstances)


def _continues(earlier: BatchSnapshot, batch: BatchSnapshot) -> bool:
    """Whether it is more of the earlier batch of its name, rather than another."""
    if batch.ordinal != earlier.ordinal:
        return False
    for sensor in {*batch.readings.sensors} & {*earlier.readings.sensors}:
        first, second = sorted((own.readings.of(sensor)[0] for own in (batch, earlier)), key=np.min)
        longest = max(_LONGEST_PAUSE_SHARE * float(np.ptp(first) + np.ptp(second)), _SHORT_PAUSE)
        if batch.ordinal or not 0 <= second.min() - first.max() <= longest:
            return False
    return True
