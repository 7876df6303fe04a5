"""How far the regrouper has come, whichever instance it runs on.

While it is away or behind, the regrouped topic only looks quiet. No timer may fire on that, or a
batch would be judged without readings that were sent in good time.
"""

from contextlib import suppress

from monitor.clocks import LONG_AGO, SteadyTime
from monitor.stream.interval import Interval
from monitor.stream.regrouped import TAIL, position_in
from monitor.stream.topics import Topics, partitions_of
from monitor.stream.transport import Cluster, Partition, Reader, Unavailable

_LISTING_INTERVAL = 2.0  # How soon a new partition of the input counts.
_MOST_PROBES = 100  # In a long outage, newer probes replace the last of these.


class RegroupWatch:
    """Owns the input's ends at recent moments, until the regrouper has passed them."""

    def __init__(self, cluster: Cluster, topics: Topics, reader: Reader) -> None:
        assert topics.regroup
        self._cluster, self._topics, self._reader = cluster, topics, reader
        self._inputs: list[Partition] = []
        self._listing = Interval(_LISTING_INTERVAL)
        self._probes: list[tuple[SteadyTime, dict[Partition, int]]] = []
        self._copied: dict[Partition, int] = {}
        self._copied_until = LONG_AGO
        own = topics.regroup, 0
        first, end = cluster.first_offsets([own])[own], cluster.end_offsets([own])[own]
        reader.seek({own: max(first, end - TAIL)})

    def copied_until(self, now: SteadyTime) -> SteadyTime:
        """A time by which all that had been sent is in the regrouped topic."""
        with suppress(Unavailable):  # An input may have been deleted. The regrouper sees to that.
            if self._listing.is_due(now):
                self._inputs = partitions_of(self._cluster, *self._topics.readings)
            ends = self._cluster.end_offsets(self._inputs) if self._inputs else {}
            if len(self._probes) > _MOST_PROBES:
                self._probes.pop()
            self._probes.append((now, ends))
        if position := position_in(self._reader.poll(0.0)):
            self._copied = position.offsets
        # The latest that it has passed, since an input that was made again has lower offsets.
        for place in reversed(range(len(self._probes))):
            asked, ends = self._probes[place]
            if all(self._copied.get(partition, 0) >= end for partition, end in ends.items()):
                self._copied_until = asked
                del self._probes[: place + 1]
                break
        return self._copied_until
