"""kafka-python's errors as ours, and what both clients say when Kafka refuses them."""

from collections.abc import Iterator
from contextlib import contextmanager

from kafka import errors

from monitor.stream.transport import Denied, OutOfStep, Unavailable

LOGIN_REFUSED = (
    "Kafka refused the login; check kafka.username, kafka.password and kafka.sasl_mechanism"
)
NOT_ALLOWED = "Kafka denied access ({}); grant the ACLs listed in docs/operations.md"
LOGIN_ERRORS = (errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except LOGIN_ERRORS:
        raise Denied(LOGIN_REFUSED) from None
    except errors.OffsetOutOfRangeError as error:
        raise OutOfStep(f"the next offset is gone: {error}") from None
    except errors.InvalidSessionTimeoutError:
        raise Denied("the broker does not allow this kafka.session_timeout; change it") from None
    except errors.KafkaError as error:
        if "AuthorizationFailed" in f"{type(error).__name__} {error}":
            raise Denied(NOT_ALLOWED.format(str(error)[:200])) from None
        raise Unavailable(str(error)[:300]) from error
