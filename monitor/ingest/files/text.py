"""A file's bytes and lines: from gzip or a pipe, and in whichever encoding it has."""

import codecs
import gzip
import io
import re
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


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PADDING = r'\0+(?=[,;\t|"\r\n]|$)'  # A PLC fills the rest of a string with NULs.
_BLOCK_BYTES = 1 << 21


class TextFile:
    def __init__(self, file: StoredFile, encoding: str | None) -> None:
        self.path, self._file = file.path, file
        self.notes: list[str] = []
        self._encoding = encoding or self._guess_encoding()

    def lines(self) -> Iterator[str]:
        with (
            self._explaining(),
            self._file.opened() as file,
            io.TextIOWrapper(file, self._encoding, newline="") as text,
        ):
            for line in text:
                yield re.sub(_PADDING, "", line) if "\0" in line else line

    def blocks(self) -> Iterator[bytes]:
        """The same text in UTF-8. Each block ends with a whole line."""
        decoder = codecs.getincrementaldecoder(self._encoding)()
        rest, keeps_ascii = b"", self._encoding in ("utf-8", "cp1252")
        with self._explaining(), self._file.opened() as file:
            while text := file.read(_BLOCK_BYTES):
                if not (keeps_ascii and text.isascii()) or decoder.getstate()[0]:
                    text = decoder.decode(text).encode()
                end = (text.rfind(b"\n") + 1) or (text.rfind(b"\r", 0, -1) + 1)
                if end:
                    yield _unpadded(b"".join([rest, memoryview(text)[:end]]))
                rest = text[end:] if end else rest + text
            yield _unpadded(rest + decoder.decode(b"", final=True).encode())

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError:
            raise InputError(
                f"{self.path} is not all in {self._encoding}; name its encoding, as in "
                "--encoding latin-1"
            ) from None

    def _guess_encoding(self) -> str:
        """Statistical detectors go wrong on a table with only a degree sign or two beyond ASCII."""
        head = self._file.head
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        # UTF-16 has its NULs in every other byte. A PLC's padding has them in runs.
        odd, even = head[1::2].count(0), head[0::2].count(0)
        if abs(odd - even) > len(head) / 4:
            return "utf-16-le" if odd > even else "utf-16-be"
        decoder, block = codecs.getincrementaldecoder("utf-8")(), b""
        with self._file.opened() as file:
            try:
                while block := file.read(_BLOCK_BYTES):
                    if not block.isascii() or decoder.getstate()[0]:
                        decoder.decode(block)
                decoder.decode(b"", final=True)
            except UnicodeError:
                if re.search(rb"[\xc2\xc3][\x80-\xbf]", head + block):  # UTF-8 beside it.
                    raise InputError(
                        f"{self.path} mixes UTF-8 with another encoding; save it again as one, "
                        "or name the right one, as in --encoding latin-1"
                    ) from None
                self.notes.append("read as Windows-1252; if names look wrong, give --encoding")
                return "cp1252"
        return "utf-8"


def _unpadded(text: bytes) -> bytes:
    return re.sub(_PADDING.encode(), b"", text) if b"\0" in text else text
