"""A file's bytes, also from gzip or a pipe."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from monitor.errors import InputError

_HEAD_BYTES = 1 << 16


class StoredFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explaining():
            self._piped = None if path.is_file() else path.read_bytes()  # It reads only once.
        with self.opened() as file:
            self.head = file.read(_HEAD_BYTES)

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        with self._explaining(), self._raw() as raw:
            is_gzip = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield cast(IO[bytes], gzip.open(raw)) if is_gzip else raw  # noqa: SIM115

    def _raw(self) -> IO[bytes]:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, EOFError, zlib.error) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {self.path}: {cause}; check the path and file") from None
