"""What is wrong with the daemon's set-up or its input, for the log and the page."""

import logging
import math

log = logging.getLogger(__name__)


class Problems:
    """Owns the problems that stand now. Each is logged once, when it begins."""

    def __init__(self) -> None:
        self._standing: dict[str, tuple[str, float]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._standing

    def texts(self) -> list[str]:
        return [text for text, _ in dict(self._standing).values()]

    def report(self, key: str, text: str, until: float = math.inf) -> None:
        """`key` tells one problem from another. It stands until this steady time, or is cleared."""
        if key not in self._standing:
            log.warning(text)
        self._standing[key] = text, until

    def clear(self, key: str) -> None:
        self._standing.pop(key, None)

    def expire(self, now: float) -> None:
        for key, (_, until) in dict(self._standing).items():
            if until < now:
                self.clear(key)
