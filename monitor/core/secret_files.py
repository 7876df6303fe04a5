"""Passwords and tokens, which may be given in a file so that no config holds them."""

from pathlib import Path

from pydantic import SecretStr

from monitor.core.errors import InputError


def read_secret(setting: str, given: SecretStr | None, path: Path | None) -> str | None:
    """From the file of `<setting>_file` if there is one, and else from the setting itself."""
    if path is None:
        return (given and given.get_secret_value()) or None
    try:
        return path.read_text().rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "not text")
        raise InputError(f"cannot read {setting}_file {path}: {cause}") from None
