"""kafka-python's errors as ours, and a deadline for its calls that have none."""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress

from kafka import errors

from monitor.stream.transport import Denied, OutOfStep, Unavailable

LOGIN_REFUSED = (
    "Kafka refused the login; check kafka.username, kafka.password and kafka.sasl_mechanism"
)
NOT_ALLOWED = "Kafka denied access ({}); grant the ACLs listed in docs/operations.md"


class _RefusedLogins(logging.Filter):
    """The client reports a wrong password as a time-out. Only its log has the cause."""

    count = 0

    def filter(self, record: logging.LogRecord) -> bool:
        self.count += any(isinstance(value, _LOGIN_ERRORS) for value in record.args or ())
        return logging.getLogger("kafka").isEnabledFor(record.levelno)


_LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)
refused_logins = _RefusedLogins()
logging.getLogger("kafka.net.manager").addFilter(refused_logins)
logging.getLogger("kafka.net.manager").setLevel(logging.WARNING)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except _LOGIN_ERRORS:
        raise Denied(LOGIN_REFUSED) from None
    except errors.OffsetOutOfRangeError as error:
        raise OutOfStep(f"the next offset is gone: {error}") from None
    except errors.InvalidSessionTimeoutError:
        raise Denied("the broker does not allow this kafka.session_timeout; change it") from None
    except errors.KafkaError as error:
        if "AuthorizationFailed" in f"{type(error).__name__} {error}":
            raise Denied(NOT_ALLOWED.format(str(error)[:200])) from None
        raise Unavailable(str(error)[:300]) from error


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
        within(2.0, call)
