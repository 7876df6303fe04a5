"""kafka-python's errors as ours, and what both clients say when Kafka refuses them."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress

from kafka import errors

from monitor.stream.transport import Denied, OutOfStep, Unavailable

LOGIN_REFUSED = (
    "Kafka refused the login; check kafka.username, kafka.password and kafka.sasl_mechanism, "
    "or with tokens that the cluster trusts their issuer and scope"
)
SESSION_TIMEOUT = (
    "the broker does not allow this kafka.session_timeout; keep it between the broker's "
    "group.min.session.timeout.ms and group.max.session.timeout.ms, by default 6 and 1800 s"
)
TRANSACTION_TIMEOUT = (
    "the broker does not allow this kafka.transaction_timeout; it is in seconds, and must not "
    "exceed the broker's transaction.max.timeout.ms, by default 900 s"
)
TOO_LARGE = (
    "Kafka refused a record as too large; set max.message.bytes on batchmon's topics, and the "
    "client's own limit, to 1 MB or more"
)
TOO_OLD = (
    "this Kafka is older than 2.5, so it cannot refuse the work of an instance that has lost its "
    "partitions; upgrade the brokers to 2.5 or later"
)
NOT_ALLOWED = "Kafka denied access ({}); grant the ACLs listed in docs/operations.md"
_REFUSALS = {
    "InvalidSessionTimeout": SESSION_TIMEOUT,
    "InvalidTransactionTimeout": TRANSACTION_TIMEOUT,
    "MessageSizeTooLarge": TOO_LARGE,
}
LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except LOGIN_ERRORS:
        raise Denied(LOGIN_REFUSED) from None
    except errors.OffsetOutOfRangeError as error:
        raise OutOfStep(f"the next offset is gone: {error}") from None
    except errors.IncompatibleBrokerVersion as error:
        raise Denied(f"Kafka is too old ({error}); upgrade the brokers to 2.5 or later") from None
    except errors.KafkaConfigurationError as error:
        raise Denied(f"{error}; check [kafka] and [kafka.kafka_python]") from None
    except errors.KafkaError as error:
        text = f"{type(error).__name__} {error}"  # The client often wraps one error in another.
        if "AuthorizationFailed" in text:
            raise Denied(NOT_ALLOWED.format(str(error)[:200])) from None
        for name, refusal in _REFUSALS.items():
            if name in text:
                raise Denied(refusal) from None
        raise Unavailable(str(error)[:300]) from error


# A deadline for a client's calls that have none.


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
