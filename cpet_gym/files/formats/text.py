"""Open a file or a pipe, and turn text in any common encoding into numbered blocks of UTF-8."""

from __future__ import annotations

import codecs
import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple, TypeAlias

import numpy as np

from cpet_gym.files.messages import shown
from cpet_gym.support.errors import InputError

FIRST_BLOCK_BYTES = 1 << 16
"""Small, so that a wrong column or a wrong kind of file is refused at once."""

BLOCK_BYTES = 1 << 21
"""About a `Piece` of a usual log."""

MAX_LINE_BYTES = 1 << 26
"""A line is held whole, so a file without line ends must not fill the memory."""

_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
"""The encodings that are recognised. Among more code pages, a few labels cannot tell which."""

_HEAD_BYTES = 4096
"""The start of a text, by which its encoding and whether it is text at all are judged."""

_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_UNUSUAL = re.compile(r"[^\t\n\r -~]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_UTF8_ACCENT = re.compile(rb"\xc3[\x80-\xbf]")

File: TypeAlias = io.BufferedReader
"""It can `peek` at its first `_HEAD_BYTES`, even in a pipe."""


def path_text(path: str | os.PathLike[str]) -> str:
    """`path` as a string."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path must be a str or a Path, not {type(path).__name__}")
    return os.fsdecode(path)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Errors that are raised inside gain the file's name."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path!r}: no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path!r}: the gzip file is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{path!r}: cannot be read ({error.strerror or error})") from None
    except InputError as error:
        raise InputError(f"{path!r}: {error}") from None


@contextmanager
def opened(path: str) -> Iterator[File]:
    """The content of `path`, unpacked if it is gzipped."""
    if "\0" in path:
        raise FileNotFoundError
    if os.path.isdir(os.path.expanduser(path)):
        raise InputError("this is a directory, not a file")
    with open(os.path.expanduser(path), "rb") as stored:
        # A pipe gives only what has arrived. A second buffer waits until it is full.
        file: File = io.BufferedReader(stored, _HEAD_BYTES)
        if file.peek().startswith(b"\x1f\x8b"):
            file = io.BufferedReader(gzip.GzipFile(fileobj=file), _HEAD_BYTES)
        if not file.peek():
            raise InputError("the file is empty")
        yield file


def seekable(file: File) -> BinaryIO:
    """The whole content, for the formats that keep their index at the end."""
    is_on_disk = file.seekable() and not isinstance(file.raw, gzip.GzipFile)
    return file if is_on_disk else io.BytesIO(file.read())


class Block(NamedTuple):
    """Whole lines in UTF-8, with their line ends: the number of the first, and how many."""

    line: int
    data: bytes
    lines: int


def count_breaks(data: bytes) -> int:
    """The line ends in `data`: LF, CRLF or CR."""
    codes = np.frombuffer(data, dtype=np.uint8)
    feeds = codes == ord("\n")
    total = np.count_nonzero(feeds)
    if b"\r" in data:
        returns = codes == ord("\r")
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


def _encoding_of(sample: bytes, candidates: list[str]) -> str:
    """The likeliest of the encodings that can decode `sample`. If none can, UTF-8."""
    from charset_normalizer import from_bytes

    # The library's own ranking is for prose: it takes "1,5 €" in UTF-8 for Windows-1252. A table is
    # mostly digits and separators, so the right encoding is the one that gives least else.
    fits = from_bytes(sample, cp_isolation=candidates, threshold=math.inf)
    best = min(fits, key=lambda fit: (not fit.bom, len(_UNUSUAL.findall(str(fit)))), default=None)
    return codecs.lookup(best.encoding).name if best else "utf-8"


class Text:
    """A file's text. Unless its encoding is named, the first bytes that are not ASCII tell it.

    Attributes:
        guess: Why Windows-1252 was assumed, if it was.
    """

    def __init__(self, file: File, encoding: str | None, advice: str) -> None:
        self._file, self._advice = file, advice
        self.guess = ""
        head = file.peek()
        if head.startswith(codecs.BOM_UTF8):
            encoding = "utf-8"
        elif b"\0" in head:  # As every digit and separator has in UTF-16 and UTF-32.
            found = _encoding_of(head[: _whole_characters(head)], _NARROW + _WIDE)
            encoding = found if found.startswith(("utf-16", "utf-32")) else encoding
        # Text may have a few stray control characters, but not one in fifty.
        start = head.decode(encoding or "ascii", "replace")
        if len(_CONTROL.findall(start)) > max(2, len(start) // 50):
            raise InputError("this is binary data, not text")
        self._use(encoding)

    def _use(self, encoding: str | None) -> None:
        self._encoding = encoding
        self._decoder = codecs.getincrementaldecoder(encoding or "ascii")()

    def blocks(self) -> Iterator[Block]:
        """The text in order, without byte-order marks. Its last line gets a line end too."""
        line, pending, size = 1, b"", FIRST_BLOCK_BYTES
        while raw := self._file.read(size):
            if self._encoding is None and not raw[-1:].isascii():
                raw += self._file.readline(_HEAD_BYTES)  # Half a character would mislead.
            text = self._as_utf8(raw, line + count_breaks(pending))
            # Where the last whole line ends. A final CR may be half of a CRLF.
            end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
            if end:
                yield (block := _block(line, pending + memoryview(text)[:end]))
                line, pending = line + block.lines, b""
            pending, size = pending + text[end:], BLOCK_BYTES
            if len(pending) > MAX_LINE_BYTES:
                raise InputError(f"line {line} is longer than {MAX_LINE_BYTES >> 20} MB")
        pending += self._as_utf8(b"", line)
        if last := pending.rstrip(b"\x1a"):  # The end mark that `copy a+b` leaves.
            yield _block(line, last + b"\n")

    def _as_utf8(self, raw: bytes, line: int) -> bytes:
        """The next bytes, which start on this line. None mean the end."""
        if self._encoding is None:
            if raw.isascii():
                return raw
            first = next(_NOT_ASCII.finditer(raw))
            self._use(_encoding_of(first[0], _NARROW))
            if self._encoding != "utf-8":
                self.guess = f"line {line + count_breaks(raw[: first.start()])} is not UTF-8"
        # Reading on would split one label into two spellings.
        if self.guess and (mixed := _UTF8_ACCENT.search(raw)):
            raise InputError(
                f"line {line + count_breaks(raw[: mixed.start()])} has UTF-8, though {self.guess}. "
                f"{self._advice}"
            )
        try:
            return self._decoder.decode(raw, final=not raw).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                before = error.object[: error.start].decode(error.encoding, "replace")
                line += count_breaks(before.encode())
            name = str(self._encoding).upper()
            fault = "neither UTF-8 nor Windows-1252" if self.guess else f"not valid {name}"
            raise InputError(f"line {line} is {fault}. {self._advice}") from None


def _whole_characters(head: bytes) -> int:
    """A length at which `head` ends between two characters, in any of the encodings."""
    end = len(head) - len(head) % 4
    while end > 4 and not head[end - 2 : end].isascii():
        end -= 4
    return end


def _block(line: int, data: bytes) -> Block:
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # Appended files bring their own marks.
    return Block(line, data, count_breaks(data))
