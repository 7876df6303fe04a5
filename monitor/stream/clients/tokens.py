"""Tokens for SASL OAUTHBEARER: from an OAuth server, or signed with AWS credentials for MSK."""

import logging
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from urllib.parse import quote_plus, urlencode

from monitor.core.errors import InputError
from monitor.core.secret_files import read_secret
from monitor.core.web_client import TlsFiles, TlsRefused, ask, without_login
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.transport import Denied, Unavailable

log = logging.getLogger(__name__)
# Of its life. Clients ask again at about 0.8, and must then be given a new one.
_RENEW_AFTER = 0.5
# Of its life too. One that expired in mid-login would be refused, and that stops the daemon.
_USABLE_FOR = 0.85
_RETRY_SECONDS = 10.0  # While renewal fails and the old token still holds.
_UNSTATED_LIFE = 300.0  # Shorter than any usual one.
_REFUSALS = (400, 401)  # How a token server says no (RFC 6749, section 5.2).


class _NoTokenServer(Denied):
    """Something else answered: a wrong address at first, and later a proxy in an outage."""


class Token(NamedTuple):
    text: str
    expires: float  # In epoch seconds.


class Tokens:
    """Owns the current token, which every client's thread may ask for."""

    def __init__(self, fetch: Callable[[], Token]) -> None:
        self._fetch, self._lock = fetch, threading.Lock()
        self._token, self._renew_at, self._usable_until = Token("", 0.0), 0.0, 0.0

    def current(self) -> Token:
        """Raises `Denied`, or `Unavailable` if there is none to be had just now."""
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token = self._fetch()
                    self._renew_at = now + _RENEW_AFTER * (self._token.expires - now)
                    self._usable_until = now + _USABLE_FOR * (self._token.expires - now)
                except (Unavailable, InputError) as error:
                    # Even a refusal may pass, as while a secret is being replaced.
                    if time.time() >= self._usable_until:
                        if self._token.text and isinstance(error, _NoTokenServer):
                            raise Unavailable(str(error)) from None
                        raise
                    log.warning("the old token stays in use", extra={"cause": str(error)})
                    self._renew_at = min(now + _RETRY_SECONDS, self._usable_until)
            return self._token


def tokens_for(options: KafkaOptions) -> Tokens | None:
    fetch = {"OAUTHBEARER": _from_server, "AWS_MSK_IAM": _from_aws}.get(options.sasl_mechanism)
    return Tokens(partial(fetch, options)) if fetch and options.sasl else None


def _from_server(options: KafkaOptions) -> Token:
    """By the client credentials grant of RFC 6749."""
    url, asked = options.oauth_token_url or "", time.time()
    secret = read_secret(
        "kafka.oauth_client_secret", options.oauth_client_secret, options.oauth_client_secret_file
    )
    login = quote_plus(options.oauth_client_id or ""), quote_plus(secret or "")
    wanted = {"scope": options.oauth_scope, "audience": options.oauth_audience}
    form = {"grant_type": "client_credentials"} | {
        key: value for key, value in wanted.items() if value
    }
    server = f"the token server at {without_login(url)}"
    try:
        context = TlsFiles(
            ca_file=options.oauth_ca_file, strict_certificates=options.strict_certificates
        ).tls_context("kafka")
    except InputError:
        raise Denied(f"cannot load kafka.oauth_ca_file {options.oauth_ca_file}") from None
    try:
        status, content = ask(url, context, login, urlencode(form).encode())
    except ConnectionError as error:
        raise Unavailable(f"{server} is away: {error}") from None
    except TlsRefused as error:
        raise Denied(error.explained(server, "kafka", "oauth_ca_file")) from None
    content = content if isinstance(content, dict) else {}
    if status != 200 or not isinstance(content.get("access_token"), str):
        cause = f"HTTP {status} {content.get('error', '')!s:.40}".strip()
        raise (Denied if status in _REFUSALS else _NoTokenServer)(
            f"{server} gave no token ({cause}); check kafka.oauth_token_url, oauth_client_id, "
            "oauth_client_secret and oauth_scope"
        )
    life = str(content.get("expires_in"))  # Some servers send it as text.
    return Token(
        content["access_token"], asked + (int(life) if life.isdecimal() else _UNSTATED_LIFE)
    )


def _from_aws(options: KafkaOptions) -> Token:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        from botocore import exceptions
    except ImportError:
        raise Denied("AWS_MSK_IAM needs: pip install aws-msk-iam-sasl-signer-python") from None
    try:
        text, expires_ms = MSKAuthTokenProvider.generate_auth_token(options.aws_region)
    except (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.CredentialRetrievalError,
    ) as error:
        raise Unavailable(f"AWS gave no credentials ({type(error).__name__})") from None
    # The signer fails on an attribute when it finds no credentials.
    except (AttributeError, ValueError, exceptions.BotoCoreError, exceptions.ClientError):
        raise Denied(
            "found no usable AWS credentials; give the process a role, or set AWS_PROFILE, or "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        ) from None
    return Token(text, expires_ms / 1000)
