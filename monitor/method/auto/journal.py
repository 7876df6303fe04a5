"""A unit's latest batches, kept so that a mark can take effect after later ones were judged.

When a mark changes, they are all gone through again. So the outcome does not depend on when, how
often or in what order marks came, and a correction leaves no trace of the first mark.
"""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from monitor.method.auto.following import Turn
from monitor.method.auto.layout import Features
from monitor.method.auto.standing import Standings
from monitor.method.memory import Entry, Journal, Standing, UnitMemory

LENGTH = 30  # Batches. Each takes about 400 bytes a sensor in the unit's saved state.


def entry_of(verdict_id: str, turn: Turn, features: Features, alarmed: bool) -> Entry:
    evidence = features.evidence.tobytes() if (features.evidence != 1).any() else b""
    return Entry(verdict_id, turn.unit, turn.start, features.values.tobytes(), evidence, alarmed)


def extended(memory: UnitMemory, entry: Entry, standings: Standings) -> Journal | None:
    """`memory` is from before the new entry. A journal starts at an alarm, or there is none."""
    if memory.journal is None:
        return Journal(memory.standing, (entry,)) if entry.alarmed else None
    before, entries = memory.journal.before, [*memory.journal.entries, entry]
    while entries and (len(entries) > LENGTH or not entries[0].alarmed):
        before = _after(entries.pop(0), before, standings)
    return Journal(before, tuple(entries)) if entries else None


def with_marks(memory: UnitMemory, is_good: Mapping[str, bool], standings: Standings) -> UnitMemory:
    """`is_good` goes by verdict id."""
    journal = memory.journal
    if not journal or all(is_good.get(e.id, e.is_good) == e.is_good for e in journal.entries):
        return memory
    entries = tuple(replace(e, is_good=is_good.get(e.id, e.is_good)) for e in journal.entries)
    standing = journal.before
    for entry in entries:
        standing = _after(entry, standing, standings)
    return replace(memory.at(standing), journal=Journal(journal.before, entries))


def _after(entry: Entry, standing: Standing, standings: Standings) -> Standing:
    features = Features.plain(np.frombuffer(entry.values))
    if entry.evidence:
        features.evidence = np.frombuffer(entry.evidence)
    return standings.step(Turn(entry.unit, entry.start), features, standing, entry.is_good)[1]
