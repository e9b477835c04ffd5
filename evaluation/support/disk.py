"""The one writer of files. It writes whole or not at all, and never over a user's own file.

A page, a picture or a table leaves a *receipt*: its digest, in a hidden file of the same folder. A
file that has one is ours and unedited, so the command that made it may run again.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cpet_gym.files.formats.text import path_text
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError, RunError

RECEIPTS = ".cpet-report"

DISK_FAULTS = {getattr(errno, name, -1) for name in ("ENOSPC", "EDQUOT", "EFBIG", "EIO")}
"""The errors that are the disk's fault, and not the user's."""


@dataclass(frozen=True)
class Outputs:
    """The files that one command or function produces.

    Attributes:
        force: Whether to replace a file that has no receipt.
        inputs: The files and folders that the work was read from. They are never replaced.
    """

    force: bool = False
    inputs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        checks.flag("force", self.force)

    def check(self, *paths: Path) -> None:
        """Refuse now what `write` would, so that no work is lost to it later."""
        places = set()
        for path in paths:
            with writing(path):
                self._check(path)
                if _behind_links(path) in places:
                    raise InputError(f"{str(path)!r} is named for two outputs. Give each its own")
                places.add(_behind_links(path))

    def write(self, contents: Mapping[Path, bytes]) -> None:
        """Write pages, pictures or tables, with their receipts."""
        self.check(*contents)
        with _drafts(contents):
            # The receipts go first, so that the next run knows whichever files a crash leaves.
            for path, content in contents.items():
                _add_receipt(path, content)

    def _check(self, path: Path) -> None:
        if path.is_dir():
            raise InputError(f"cannot write {str(path)!r}: it is a folder. Name a file")
        if self._is_input(path):
            raise InputError(f"{str(path)!r} is an input, or in one, which this would overwrite")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {str(path)!r}: it is read-only")
        if _holds_nothing(path):
            return
        if path.exists() and not (self.force or _has_receipt(path)):
            raise InputError(
                f"{str(path)!r} exists. Write elsewhere, or replace it with --force (in Python, "
                "force=True). Without that, cpet-gym replaces only its own pages, pictures and "
                "tables, and only if nobody has edited them"
            )
        tempfile.TemporaryFile(dir=_behind_links(path).parent).close()

    def _is_input(self, path: Path) -> bool:
        places = [each for each in (path, *_behind_links(path).parents) if each.exists()]
        inputs = filter(os.path.exists, self.inputs)
        return any(place.samefile(each) for each in inputs for place in places)


def files_among(*sources: Any) -> tuple[str, ...]:
    """Those of `sources` that name files or folders, as paths that hold in any working folder."""
    named = [os.path.expanduser(each) for each in sources if isinstance(each, str | os.PathLike)]
    return tuple(os.path.abspath(each) for each in named if os.path.exists(each))


def as_path(path: Any) -> Path:
    """A user's path, with `~` expanded."""
    text = path_text(path)
    if not text.strip() or "\0" in text:
        raise InputError(f"{text!r} is not a path")
    return Path(os.path.expanduser(text))


def as_file(path: Any) -> Path:
    """`as_path`, for a file. `Path` would drop the slash with which a user means a folder."""
    if path_text(path).endswith(("/", os.sep)):
        raise InputError(f"cannot write {path_text(path)!r}: it names a folder. Name a file")
    return as_path(path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a `RunError` for the disk's fault, or an `InputError`."""
    try:
        yield
    except OSError as error:
        kind = RunError if error.errno in DISK_FAULTS else InputError
        raise kind(f"cannot write {str(path)!r}: {error.strerror}") from None


def make_folder(folder: Path) -> None:
    """Create `folder` and its parents, if they are absent."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"cannot write to {str(folder)!r}: it is a file, not a folder")
        folder.mkdir(parents=True, exist_ok=True)


def replace_file(path: Path, content: bytes) -> None:
    """Give `path` this content, with no check and no receipt. The caller knows that it may."""
    with _drafts({path: content}):
        pass


@contextlib.contextmanager
def _drafts(contents: Mapping[Path, bytes]) -> Iterator[None]:
    """Write each file under a hidden name. Once all are whole, and the body has run, swap them in.

    So a crash or a full disk leaves the old files.
    """
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            with writing(path):
                if not _holds_nothing(path):
                    drafts[path] = _behind_links(path).with_name(f".cpet-draft-{uuid.uuid4().hex}")
                    _write_draft(drafts[path], path, content)
        yield
        for path, content in contents.items():
            with writing(path):
                if path in drafts:
                    drafts[path].replace(_behind_links(path))
                else:
                    _write_in_place(path, content)
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):  # It was swapped in, or never made.
                draft.unlink()


def _write_draft(draft: Path, path: Path, content: bytes) -> None:
    with draft.open("xb") as file:
        if path.exists():
            shutil.copymode(path, draft)  # A private file stays private.
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _write_in_place(path: Path, content: bytes) -> None:
    try:
        path.write_bytes(content)
    except OSError:
        if path.is_file():
            os.truncate(path, 0)
        raise


def _holds_nothing(path: Path) -> bool:
    """Whether it is a device, a pipe or an empty file. Its owner may have it open, so it stays."""
    return path.exists() and not (path.is_file() and path.stat().st_size)


def _behind_links(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _has_receipt(path: Path) -> bool:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode() in _receipts(path)


def _receipts(path: Path) -> Iterable[bytes]:
    try:
        return _behind_links(path).with_name(RECEIPTS).read_bytes().split()
    except (FileNotFoundError, PermissionError):
        return ()


def _add_receipt(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():
        return
    receipt = hashlib.sha256(content).hexdigest().encode()
    # In a shared folder, the receipts may be another user's. The file then goes without one.
    with writing(path), contextlib.suppress(PermissionError):
        if receipt not in _receipts(path):
            # Appending keeps the receipts of commands that run side by side.
            with _behind_links(path).with_name(RECEIPTS).open("ab") as file:
                file.write(b"\n" + receipt)
