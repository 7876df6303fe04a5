"""Who may see the page, and who may mark a batch on it."""

import hmac
import socket
from collections.abc import Iterable
from email.message import Message as Headers
from ipaddress import ip_address
from urllib.parse import urlsplit


class Access:
    """`hosts` are further names by which the page is reached, as through a proxy."""

    def __init__(
        self, listens_on: str, hosts: Iterable[str] = (), token: str | None = None
    ) -> None:
        self._given = {_name_of(host) for host in hosts}
        self._own = {*self._given, "localhost", listens_on.lower(), socket.gethostname().lower()}
        self._token = token

    @property
    def allows_marks(self) -> bool:
        return bool(self._token)

    def is_own_host(self, headers: Headers) -> bool:
        """Another site can point a name of its own at loopback, and would then read the page."""
        name = _name_of(headers.get("Host", "localhost"))
        return name in self._own or name.endswith(".localhost") or is_loopback(name)

    def refusal_to_mark(self, headers: Headers, token: str) -> str | None:
        """A browser never sends the token by itself, so no other site can borrow it."""
        if not self._token:
            return "This page is read-only. Set page_token to mark batches on it."
        if self._is_from_another_site(headers):
            return "This request came from another site, and was refused."
        if not hmac.compare_digest(token.encode(errors="replace"), self._token.encode()):
            return "That is not the token. Go back and enter it again."
        return None

    def _is_from_another_site(self, headers: Headers) -> bool:
        if site := headers.get("Sec-Fetch-Site"):
            return site != "same-origin"
        if (origin := headers.get("Origin")) is None:  # Browsers send one or the other.
            return False
        place = origin.partition("://")[2].lower()
        return place != headers.get("Host", "").lower() and _name_of(place) not in self._given


def is_loopback(address: str) -> bool:
    try:
        return ip_address(address).is_loopback
    except ValueError:
        return False


def _name_of(host: str) -> str:
    """Without its port."""
    try:
        return (urlsplit(f"//{host}").hostname or "").rstrip(".")
    except ValueError:
        return ""
