"""batchmon, but it dies by SIGKILL at one step of a checkpoint that carries a verdict.

Usage: crashing.py STEP run ...
"""

import os
import signal
import sys

from monitor.cli.app import main
from monitor.stream.clients.member import TransactionalMember

# A step is (the producer's method, whether death comes after it).
STEPS = {
    "begun": ("begin_transaction", True),
    "before-flush": ("flush", False),
    "records-written": ("flush", True),
    "offsets-sent": ("send_offsets_to_transaction", True),
    "committed": ("commit_transaction", True),
}
# Death in a transaction of the regrouper's instead, once its copies have been written.
REGROUPING = "regrouping"


class Doomed:
    def __init__(self, producer, step):
        self._producer, (self._method, self._after) = producer, STEPS[step]

    def __getattr__(self, name):
        def die(*arguments):
            if self._after:
                getattr(self._producer, name)(*arguments)
            os.kill(os.getpid(), signal.SIGKILL)

        return die if name == self._method else getattr(self._producer, name)


def doom(member, step):
    commit = member.commit
    step, topic = ("records-written", ".regrouped") if step == REGROUPING else (step, ".verdicts")

    def doomed(self, records, offsets):
        if self._producer is not None and any(r.topic.endswith(topic) for r in records):
            self._producer = Doomed(self._producer, step)
        commit(self, records, offsets)

    member.commit = doomed


if __name__ == "__main__":
    doom(TransactionalMember, sys.argv.pop(1))
    main()
