"""The states of a batch, and every way from one to another.

A batch opens as RUNNING, and a unit has at most one that is. Its end event, or the start of the
unit's next batch, makes it ENDING: it still takes stragglers, for the grace period. Then it is
SEALED: its readings are final, and it waits its turn to be judged. A batch that is JUDGED leaves
the unit, which remembers only its id.

A tag that comes late can undo what earlier ones said. An id that was only blank for a moment
makes an ENDING batch run again, and a batch that turns out never to have been is WITHDRAWN.

A batch whose readings had to be dropped goes through the same states, and is judged `unscored`.
"""

from enum import Enum, auto


class BatchState(Enum):
    """Where a batch is in its life."""

    RUNNING = auto()
    ENDING = auto()
    SEALED = auto()
    JUDGED = auto()
    WITHDRAWN = auto()


class BatchEvent(Enum):
    """What can happen to a batch."""

    ENDED = auto()  # Its end event came, or the unit began another batch.
    RESUMED = auto()
    DISOWNED = auto()  # Its readings belong elsewhere, by the tags as they now stand.
    GRACE_OVER = auto()
    WENT_SILENT = auto()  # The unit sent nothing for the idle timeout, or the input ended.
    VERDICT_GIVEN = auto()


TRANSITIONS = {
    (BatchState.RUNNING, BatchEvent.ENDED): BatchState.ENDING,
    (BatchState.RUNNING, BatchEvent.WENT_SILENT): BatchState.SEALED,
    (BatchState.ENDING, BatchEvent.GRACE_OVER): BatchState.SEALED,
    (BatchState.ENDING, BatchEvent.RESUMED): BatchState.RUNNING,
    (BatchState.RUNNING, BatchEvent.DISOWNED): BatchState.WITHDRAWN,
    (BatchState.ENDING, BatchEvent.DISOWNED): BatchState.WITHDRAWN,
    (BatchState.SEALED, BatchEvent.VERDICT_GIVEN): BatchState.JUDGED,
}


def after(state: BatchState, event: BatchEvent) -> BatchState:
    if (state, event) not in TRANSITIONS:
        raise RuntimeError(f"{event.name} cannot happen to a batch that is {state.name}")
    return TRANSITIONS[state, event]
