"""A file's bytes and lines: from gzip or a pipe, and in whichever encoding it has."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, cast

from monitor.core.errors import InputError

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
# Windows' own, in which loggers and spreadsheets save text.
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp874 cp932 gb18030 cp949 big5 cp850".split()
_SAMPLE_LINES = 200
_WORD = rb'(?<![^\s,;"])[^\s,;"\x80-\xff]*[\x80-\xff][^\s,;"]*'  # With a byte beyond ASCII.
# Three such bytes in a row, or one that Western text has no use for.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81-\x83\x88\x8b\x8d\x8f\x90\x9d]")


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
            likely = self._guess_encoding()
            fix = "latin-1" if likely == self._encoding else likely
            raise InputError(
                f"{self.path} is not all in {self._encoding}; name its encoding, as in "
                f"--encoding {fix}"
            ) from None

    def _guess_encoding(self) -> str:
        head = self._file.head
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        # UTF-16 has its NULs in every other byte. A PLC's padding has them in runs.
        odd, even = head[1::2].count(0), head[0::2].count(0)
        if abs(odd - even) > len(head) / 4:
            return "utf-16-le" if odd > even else "utf-16-be"
        if self._is_all_in("utf-8"):
            return "utf-8"
        with self._file.opened() as file:
            lines = list(islice((line for line in file if not line.isascii()), _SAMPLE_LINES))
        words = list(dict.fromkeys(re.findall(_WORD, b"\n".join(lines))))
        likely = next(filter(self._is_all_in, _code_pages(b" ".join(words))), "latin-1")
        in_utf_8 = sum(word.decode(errors="ignore").encode() == word for word in words)
        if in_utf_8 and (likely in ("cp1252", "latin-1") or 2 * in_utf_8 >= len(words)):
            raise InputError(
                f"{self.path} mixes UTF-8 with another encoding; save it again as one, "
                f"or name the right one, as in --encoding {likely}"
            )
        name = "Windows-1252" if likely == "cp1252" else likely
        example = words[0].decode(likely, errors="replace") if words else ""
        self.notes.append(
            f"read as {name}, as in {example!r:.40}; if that is wrong, give --encoding"
        )
        return likely

    def _is_all_in(self, encoding: str) -> bool:
        decoder = codecs.getincrementaldecoder(encoding)()
        with self._file.opened() as file:
            try:
                while block := file.read(_BLOCK_BYTES):
                    if not block.isascii() or decoder.getstate()[0]:
                        decoder.decode(block)
                decoder.decode(b"", final=True)
            except UnicodeError:
                return False
        return True


def _code_pages(words: bytes) -> Iterator[str]:
    """The likeliest first. A detector goes wrong on only a degree sign or an umlaut or two."""
    if not _NOT_WESTERN.search(words):
        yield "cp1252"
    import chardet

    for guess in chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES):
        if guess["encoding"]:
            yield codecs.lookup(guess["encoding"]).name


def _unpadded(text: bytes) -> bytes:
    return re.sub(_PADDING.encode(), b"", text) if b"\0" in text else text
