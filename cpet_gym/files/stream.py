"""Open a file or a pipe, and tell what it holds from its first bytes."""

from __future__ import annotations

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from cpet_gym.support.errors import InputError

_HEAD_BYTES = 4096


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
