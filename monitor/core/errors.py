"""Errors that the user can mend."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix; commands exit 2 with it."""


class Rejected(InputError):
    """An unusable message. `reason` is a short fixed word, fit for a metric's label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
