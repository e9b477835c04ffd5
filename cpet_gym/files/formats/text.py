"""Open a file or a pipe, and turn text in any common encoding into numbered blocks of UTF-8 lines.

A `Stream` shows its first bytes, which tell what it holds. `Text` decodes it.
"""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cpet_gym.files.messages import shown
from cpet_gym.support.errors import InputError

_HEAD_BYTES = 4096

FIRST_BLOCK_BYTES = 1 << 16
"""Small, so that a wrong column or a wrong kind of file is refused at once."""

BLOCK_BYTES = 1 << 21
MAX_LINE_BYTES = 1 << 26

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_UTF8_ACCENT = re.compile(rb"\xc3[\x80-\xbf]")


class Stream:
    """Bytes whose `head` can be looked at before reading, even where they come from a pipe."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.head: bytes = file.read(_HEAD_BYTES)
        self._unread = self.head

    def read(self, size: int) -> bytes:
        """Up to `size` bytes; none at the end."""
        data, self._unread = self._unread[:size], self._unread[size:]
        return data + self._file.read(size - len(data))

    def seekable_file(self) -> BinaryIO:
        """The whole content, for the formats that keep their index at the end."""
        if isinstance(self._file, io.BufferedReader) and self._file.seekable():
            self._file.seek(0)
            return self._file
        return io.BytesIO(self._unread + self._file.read())


def path_text(path: str | os.PathLike[str]) -> str:
    """`path` as a string."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path must be a str or a Path, not {type(path).__name__}")
    return os.fsdecode(path)


@contextmanager
def opened(path: str) -> Iterator[Stream]:
    """The content of `path`, unpacked if gzipped. Errors raised inside gain the file's name."""
    try:
        if "\0" in path:
            raise FileNotFoundError
        full = os.path.expanduser(path)
        if os.path.isdir(full):
            raise InputError("this is a directory, not a file")
        with open(full, "rb") as file:
            stream = Stream(file)
            if stream.head.startswith(b"\x1f\x8b"):
                stream = Stream(gzip.GzipFile(fileobj=stream, mode="rb"))  # type: ignore[call-overload]
            if not stream.head:
                raise InputError("the file is empty")
            yield stream
    except FileNotFoundError:
        raise InputError(f"{path!r}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path!r}: the gzip file is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{path!r}: cannot be read ({error.strerror or error})") from None
    except InputError as error:
        raise InputError(f"{path!r}: {error}") from None


class Block(NamedTuple):
    """Whole lines in UTF-8: the number of the first, and how many line ends they hold."""

    line: int
    data: bytes
    breaks: int


def count_breaks(data: bytes) -> int:
    """The line ends in `data`: LF, CRLF or CR."""
    codes = np.frombuffer(data, dtype=np.uint8)
    feeds = codes == 10
    total = np.count_nonzero(feeds)
    if b"\r" in data:
        returns = codes == 13
        total += np.count_nonzero(returns) - np.count_nonzero(returns[:-1] & feeds[1:])
    return int(total)


def check_encoding(encoding: str) -> str:
    """The standard name of a text encoding."""
    try:
        "a".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"unknown encoding {shown(encoding)}. Usual ones are utf-8, utf-16, cp1252 (Western "
            "Europe), cp1250 (Central Europe), cp1251 (Cyrillic), cp932 (Japanese) and mac-roman."
        ) from None


def _encoding_of(head: bytes, named: str | None) -> str | None:
    """What the file's own bytes show, else `named`."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if named in (None, "utf-16"):
        # Separators, digits and line ends have a zero byte in UTF-16, always on the same side.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if named or max(even, odd) > max(len(head) // 16, 4 * min(even, odd)):
            return "utf-16-be" if even > odd else "utf-16-le"
    return named


class Text:
    """A stream's text. With no mark and no `encoding` it is UTF-8, or failing that Windows-1252.

    Attributes:
        guessed_line: The first line that was taken for Windows-1252, if any was.
    """

    def __init__(self, stream: Stream, encoding: str | None, advice: str) -> None:
        self._stream = stream
        self._encoding = _encoding_of(stream.head, encoding)
        self._advice = advice
        self._seen_utf8 = False
        self.guessed_line: int | None = None

    def blocks(self) -> Iterator[Block]:
        """The text in order, without byte-order marks."""
        decoder = None
        if self._encoding not in (None, "utf-8"):
            decoder = codecs.getincrementaldecoder(str(self._encoding))()
        line, pending, first, last = 1, b"", True, False
        while not last:
            size = FIRST_BLOCK_BYTES if first else BLOCK_BYTES
            raw = self._stream.read(size)
            last = len(raw) < size
            if decoder:
                raw = self._transcode(decoder, raw, last, line + count_breaks(pending))
            if first:
                raw = raw.removeprefix(codecs.BOM_UTF8)
                if len(_CONTROL.findall(raw[:4096])) > max(2, len(raw[:4096]) // 50):
                    raise InputError("this is binary data, not text")
            first = False
            # Where the last whole line ends. A final CR may be half of a CRLF.
            end = raw.rfind(b"\n") + 1 or raw.rfind(b"\r", 0, -1) + 1
            if last:
                data = (pending + raw).rstrip(b"\x1a")  # The end mark that `copy a+b` leaves.
            elif end:
                data, pending = pending + memoryview(raw)[:end], raw[end:]
            else:
                data, pending = b"", pending + raw
            if len(pending) > MAX_LINE_BYTES:
                raise InputError(f"line {line} is longer than {MAX_LINE_BYTES >> 20} MB")
            if data:
                if not data.isascii():
                    # Appended files bring their own marks.
                    data = data if decoder else self._as_utf8(data, line)
                    data = data.replace(codecs.BOM_UTF8, b"")
                block = Block(line, data, count_breaks(data))
                line += block.breaks
                yield block

    def _transcode(
        self, decoder: codecs.IncrementalDecoder, raw: bytes, last: bool, line: int
    ) -> bytes:
        try:
            return decoder.decode(raw, last).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                before = error.object[: error.start].decode(str(self._encoding), "replace")
                line += count_breaks(before.encode())
            raise InputError(f"line {line} is not valid {self._encoding}. {self._advice}") from None

    def _as_utf8(self, data: bytes, line: int) -> bytes:
        def refusal(position: int, fault: str) -> InputError:
            return InputError(
                f"line {line + count_breaks(data[:position])} {fault}. {self._advice}"
            )

        if self.guessed_line is None:
            try:
                data.decode()
            except UnicodeDecodeError as error:
                if self._encoding:
                    raise refusal(error.start, "is not valid UTF-8") from None
                if self._seen_utf8 or not data[: error.start].isascii():
                    raise refusal(error.start, "is not UTF-8, though earlier text is") from None
                self.guessed_line = line + count_breaks(data[: error.start])
            else:
                self._seen_utf8 = True
                return data
        # Reading on would split one label into two spellings.
        mixed = _UTF8_ACCENT.search(data)
        if mixed:
            if line + count_breaks(data[: mixed.start()]) == self.guessed_line:
                raise refusal(mixed.start(), "mixes UTF-8 with bytes that are not UTF-8")
            raise refusal(mixed.start(), f"has UTF-8, unlike text on line {self.guessed_line}")
        try:
            return data.decode("cp1252").encode()
        except UnicodeDecodeError as error:
            raise refusal(error.start, "is neither UTF-8 nor Windows-1252") from None
