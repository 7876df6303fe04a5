"""Unusable messages: the records that publish them, and their account in the status."""

from collections.abc import Sequence

import msgspec

from monitor.core.clocks import SteadyTime
from monitor.core.errors import Rejected
from monitor.core.events import Reject
from monitor.ingest.messages.message import Message
from monitor.status import DaemonStatus
from monitor.stream.topics import Topics
from monitor.stream.transport import Record

# How much of an unusable message is repeated: enough to recognise it.
_DETAIL_LENGTH, _MESSAGE_BYTES, _KEY_BYTES = 1000, 4096, 256
_SHOWN_SECONDS = 900.0  # As long as the alert about rejects fires.


def reject_record(error: Rejected, message: Message, topics: Topics) -> Record:
    reject = Reject(
        reason=error.reason,
        detail=_detail(error),
        topic=message.topic,
        partition=message.partition,
        offset=message.offset,
        message=(message.value or b"")[:_MESSAGE_BYTES].decode(errors="replace"),
    )
    return Record(topics.rejects, (message.key or b"")[:_KEY_BYTES], msgspec.json.encode(reject))


def report_rejects(errors: Sequence[Rejected], status: DaemonStatus, now: SteadyTime) -> None:
    """Once they have been committed."""
    status.rejects.update(error.reason for error in errors)
    for reason, error in {error.reason: error for error in errors}.items():
        text = f"messages are being rejected ({reason}): {_detail(error)}"
        status.problems.report(f"rejects {reason}", text, now + _SHOWN_SECONDS)


def _detail(error: Rejected) -> str:
    return str(error)[:_DETAIL_LENGTH].encode(errors="replace").decode()
