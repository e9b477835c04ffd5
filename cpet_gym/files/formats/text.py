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
    """Whole lines in UTF-8, each ended by LF: the number of the first, and how many."""

    line: int
    data: bytes
    lines: int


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
    """A file's text, a block at a time. A log may be larger than memory, or come from a pipe.

    Unless the encoding is named, the first bytes that are not ASCII tell it.

    Attributes:
        guess: Why Windows-1252 was assumed, if it was.
    """

    def __init__(self, file: File, encoding: str | None, advice: str) -> None:
        head = file.peek()
        if head.startswith(codecs.BOM_UTF8):
            encoding = "utf-8"
        elif b"\0" in head:  # As every digit and separator has in UTF-16 and UTF-32.
            found = _encoding_of(head[: _whole_characters(head)], _NARROW + _WIDE)
            encoding = found if _is_wide(found) else encoding
        # Text may have a few stray control characters, but not one in fifty.
        start = head.decode(encoding or "ascii", "replace")
        if len(_CONTROL.findall(start)) > max(2, len(start) // 50):
            raise InputError("this is binary data, not text")
        self._encoding, self._advice, self.guess = encoding, advice, ""
        # This finds the line ends. Latin-1 leaves all other bytes for `_as_utf8`.
        self._lines = io.TextIOWrapper(file, encoding if _is_wide(encoding) else "latin-1")

    def blocks(self) -> Iterator[Block]:
        """The text in order, without byte-order marks."""
        line, size = 1, FIRST_BLOCK_BYTES
        while text := self._read(line, size):
            data = text.encode() if _is_wide(self._encoding) else self._as_utf8(text, line)
            if codecs.BOM_UTF8[:1] in data:
                data = data.replace(codecs.BOM_UTF8, b"")  # Appended files bring their own marks.
            lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            yield Block(line, data, lines)
            line, size = line + lines, BLOCK_BYTES

    def _read(self, line: int, size: int) -> str:
        """About `size` characters from this line on, up to a line end. Empty at the file's end."""
        try:
            text, rest = self._lines.read(size), self._lines.readline(MAX_LINE_BYTES)
        except UnicodeError:
            name = self._lines.encoding.upper()
            raise InputError(f"the file is cut short, or not {name}. {self._advice}") from None
        if len(rest) == MAX_LINE_BYTES:
            line += text.count("\n")
            raise InputError(f"line {line} is longer than {MAX_LINE_BYTES >> 20} MB")
        text = (text + rest).rstrip("\x1a")  # The end mark that `copy a+b` leaves.
        return text if text.endswith("\n") or not text else text + "\n"

    def _as_utf8(self, text: str, line: int) -> bytes:
        raw = text.encode("latin-1")
        if self._encoding is None and text.isascii():
            return raw

        def line_at(position: int) -> int:
            return line + raw.count(b"\n", 0, position)

        if self._encoding is None:
            first = next(_NOT_ASCII.finditer(raw))
            self._encoding = _encoding_of(first[0], _NARROW)
            if self._encoding != "utf-8":
                self.guess = f"line {line_at(first.start())} is not UTF-8"
        # Reading on would split one label into two spellings.
        if self.guess and (mixed := _UTF8_ACCENT.search(raw)):
            fault = f"has UTF-8, though {self.guess}"
            raise InputError(f"line {line_at(mixed.start())} {fault}. {self._advice}")
        try:
            decoded = raw.decode(self._encoding)
        except UnicodeDecodeError as error:
            name = self._encoding.upper()
            fault = "neither UTF-8 nor Windows-1252" if self.guess else f"not valid {name}"
            raise InputError(f"line {line_at(error.start)} is {fault}. {self._advice}") from None
        return raw if self._encoding == "utf-8" else decoded.encode()


def _is_wide(encoding: str | None) -> bool:
    return str(encoding).startswith(("utf-16", "utf-32"))


def _whole_characters(head: bytes) -> int:
    """A length at which `head` ends between two characters, in any of the encodings."""
    end = len(head) - len(head) % 4
    while end > 4 and not head[end - 2 : end].isascii():
        end -= 4
    return end
