"""A deadline for a client's calls that have none."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from monitor.stream.transport import Unavailable

_CLOSING_SECONDS = 2.0  # Several clients must close within a service manager's patience.


def within(seconds: float, call: Callable[[], object]) -> None:
    """Give up on a call that may never return. Its thread is left behind."""
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="kafka-call", daemon=True).start()
    try:
        outcome.result(seconds)
    except TimeoutError:
        raise Unavailable(f"no answer within {seconds:g} s") from None


def quietly(call: Callable[[], object]) -> None:
    """For closing a client whose broker may be gone."""
    with suppress(Exception):
        within(_CLOSING_SECONDS, call)
