"""Write so that a crash or a full disk leaves the old content, and say what went wrong."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cpet_gym.files.formats.text import path_text
from cpet_gym.support.errors import InputError
from evaluation.support.errors import RunError

_DISK_FAULTS = {getattr(errno, name, None) for name in ("ENOSPC", "EDQUOT", "EFBIG", "EIO")}


def as_path(path: Any) -> Path:
    """A user's path, with `~` expanded."""
    text = path_text(path)
    if not text.strip() or "\0" in text:
        raise InputError(f"{text!r} is not a path")
    return Path(os.path.expanduser(text))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a `RunError` for the disk's fault, or an `InputError`."""
    try:
        yield
    except OSError as error:
        kind = RunError if error.errno in _DISK_FAULTS else InputError
        raise kind(f"cannot write {str(path)!r}: {error.strerror}") from None


def make_folder(folder: Path) -> None:
    """Create `folder` and its parents, if they are absent."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{str(folder)!r} is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)


def replace_file(path: Path, data: bytes) -> None:
    """Give `path` this content, all at once or not at all."""
    draft = path.with_name(f".cpet-draft-{path.name}")
    with writing(path):
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
