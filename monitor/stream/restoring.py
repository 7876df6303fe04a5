"""Reads the state of newly owned partitions, a little each turn so that the group is kept."""

import logging
from collections.abc import Collection, Iterator

from monitor.stream.feed import Feed
from monitor.stream.ledger import Ledger
from monitor.stream.transport import Cluster, Member, Reader, Slot
from monitor.stream.worker import Worker, Workshop

log = logging.getLogger(__name__)


class Restoring:
    def __init__(
        self, owned: Collection[Slot], cluster: Cluster, reader: Reader, shop: Workshop
    ) -> None:
        self._owned, self._cluster, self._reader, self._shop = owned, cluster, reader, shop
        state, units = shop.topics.state, shop.topics.units
        self.ledgers = {number: Ledger(state, number) for _, number in owned}
        slots = [(state, number) for number in self.ledgers]
        # The end of all that is written: so we wait out the last owner's open transaction.
        self._ends = cluster.end_offsets([*slots, (units, 0)])
        reader.seek(cluster.first_offsets(slots))

    def step(self, member: Member, now: float) -> Iterator[tuple[Worker, Feed]]:
        """Those that are ready to run."""
        topics = self._shop.topics
        for message in self._reader.poll(0.05):
            if ledger := self.ledgers.get(message.partition):
                ledger.load(message.key, message.value)
        if self._shop.claims.listen() < self._ends[topics.units, 0]:
            return
        for number in list(self.ledgers):
            if self._reader.position((topics.state, number)) >= self._ends[topics.state, number]:
                yield self._start(number, member, now)
                del self.ledgers[number]
        if not self.ledgers:
            self._reader.seek({})

    def _start(self, number: int, member: Member, now: float) -> tuple[Worker, Feed]:
        slots = [slot for slot in self._owned if slot[1] == number]
        firsts, ends = self._cluster.first_offsets(slots), self._cluster.end_offsets(slots)
        worker, offsets = Worker(number, self._shop, self.ledgers[number], now), dict(firsts)
        saved = {
            slot: worker.saved_offsets[slot[0]] for slot in slots if slot[0] in worker.saved_offsets
        }
        for slot, offset in (
            member.committed([s for s in slots if s not in saved]) | saved
        ).items():
            if firsts[slot] <= offset <= ends[slot]:
                offsets[slot] = offset
                continue
            lost = max(firsts[slot] - offset, 0)
            why = f"messages of {slot[0]} were deleted before they were read"
            log.error(why, extra={"partition": number, "messages": lost})
            worker.tally.skipped_messages += lost
            worker.lose_input(f"{why}; raise the topic's retention")
        feed = Feed(member, offsets, now)
        feed.probed(ends, now)
        return worker, feed
