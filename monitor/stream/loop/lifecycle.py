"""The states of the daemon, and every way from one to another.

Memory is only a cache of the state topic. After any doubt about a checkpoint the partition tasks
are dropped, and in a rebalance they are suspended. Either way the daemon is JOINING. Once the group
has told it what it owns, it is RESTORING: suspended tasks carry on where they can, and each other
task starts as soon as its changelog has been read. When all have started, it is RUNNING.

While Kafka does not answer, the daemon is AWAY. Tasks that were all running are kept through
that, since a restore is slow and most outages are short. A restore that was under way is not.
It is also AWAY, with no tasks, while a message needs a schema and the registry does not answer.
"""

from enum import Enum, auto


class DaemonState(Enum):
    """What the daemon is doing."""

    JOINING = auto()
    RESTORING = auto()
    RUNNING = auto()
    AWAY = auto()


class DaemonEvent(Enum):
    """What can happen to the daemon."""

    ASSIGNED = auto()
    RESTORED = auto()
    REBALANCED = auto()
    TASKS_DROPPED = auto()
    KAFKA_LOST = auto()
    REGISTRY_LOST = auto()
    BACK_WITH_TASKS = auto()
    BACK_WITHOUT_TASKS = auto()


TRANSITIONS = {
    (DaemonState.JOINING, DaemonEvent.ASSIGNED): DaemonState.RESTORING,
    (DaemonState.JOINING, DaemonEvent.REBALANCED): DaemonState.JOINING,
    (DaemonState.JOINING, DaemonEvent.TASKS_DROPPED): DaemonState.JOINING,
    (DaemonState.JOINING, DaemonEvent.KAFKA_LOST): DaemonState.AWAY,
    (DaemonState.JOINING, DaemonEvent.REGISTRY_LOST): DaemonState.AWAY,
    (DaemonState.RESTORING, DaemonEvent.RESTORED): DaemonState.RUNNING,
    (DaemonState.RESTORING, DaemonEvent.REBALANCED): DaemonState.JOINING,
    (DaemonState.RESTORING, DaemonEvent.TASKS_DROPPED): DaemonState.JOINING,
    (DaemonState.RUNNING, DaemonEvent.REBALANCED): DaemonState.JOINING,
    (DaemonState.RUNNING, DaemonEvent.TASKS_DROPPED): DaemonState.JOINING,
    (DaemonState.RUNNING, DaemonEvent.KAFKA_LOST): DaemonState.AWAY,
    (DaemonState.AWAY, DaemonEvent.REBALANCED): DaemonState.AWAY,
    (DaemonState.AWAY, DaemonEvent.TASKS_DROPPED): DaemonState.AWAY,
    (DaemonState.AWAY, DaemonEvent.KAFKA_LOST): DaemonState.AWAY,
    (DaemonState.AWAY, DaemonEvent.REGISTRY_LOST): DaemonState.AWAY,
    (DaemonState.AWAY, DaemonEvent.BACK_WITH_TASKS): DaemonState.RUNNING,
    (DaemonState.AWAY, DaemonEvent.BACK_WITHOUT_TASKS): DaemonState.JOINING,
}


def after(state: DaemonState, event: DaemonEvent) -> DaemonState:
    if (state, event) not in TRANSITIONS:
        raise RuntimeError(f"{event.name} cannot happen to a daemon that is {state.name}")
    return TRANSITIONS[state, event]
