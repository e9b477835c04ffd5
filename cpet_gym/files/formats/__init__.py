"""One reader for each kind of file or table. Each gives a `Table`, and `open_table` picks it."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cpet_gym.files.formats import csv, frames, statistical, workbook
from cpet_gym.files.formats.text import (
    File,
    Text,
    check_encoding,
    naming,
    opened,
    path_text,
    seekable,
)
from cpet_gym.files.messages import GuessWarning, option, shown
from cpet_gym.files.table import Table
from cpet_gym.support.errors import InputError

_SUFFIXES = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".gz"), "text"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".xlsx", ".xlsm"), "workbook"),
    **dict.fromkeys((".xls", ".ods"), "text"),  # Web tools give such names to text.
    ".dta": "dta",
    **dict.fromkeys((".sav", ".zsav"), "sav"),
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    **dict.fromkeys((".rda", ".rdata", ".rds"), "R"),
}
_OPENINGS = {
    rb"\xd0\xcf\x11\xe0": "old workbook",
    rb"PK(\x03\x04|\x05\x06)": "workbook",
    rb"PAR1\x15": "parquet",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "dta",
    rb"\$FL[23]@": "sav",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"RD[AXB][23]\n|X\n\x00\x00\x00[\x02\x03]": "R",
}
_ENCODING_ADVICE = (
    f"Save the file as UTF-8, or name its encoding, as in {option('encoding', 'cp1250')}."
)

LOG_SUFFIXES = tuple(_SUFFIXES)
"""The endings, in lower case, that mean a log. `.xls` is here to get its own refusal."""


@contextmanager
def open_table(
    source: Any,
    main: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Iterator[Table]:
    """The table in a file, a folder or an object. Afterwards, it warns of what was assumed.

    Errors that are raised inside gain the file's name.

    Args:
        main: The names of the encouragement, the treatment and the outcome. They tell the header
            from a title, and the log from other sheets.
        encoding, decimal, sheet: As for `read_log`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {shown(decimal)}")
    encoding = None if encoding is None else check_encoding(encoding)
    path = path_text(source) if isinstance(source, str | os.PathLike) else None
    if path is None:
        _refuse_sheet(sheet)
        yield (table := frames.in_memory(source))
    elif frames.is_parquet_folder(folder := os.path.expanduser(path)):
        with naming(path):
            _refuse_sheet(sheet)
            yield (table := frames.Parquet(Path(folder)))
    else:
        with naming(path), opened(path) as file:
            table = _table_in(file, path, main, encoding, decimal, sheet)
            try:
                yield table
            except InputError as error:
                if str(error).isascii() or not table.guess or _ENCODING_ADVICE in str(error):
                    raise
                raise InputError(
                    f"{error} (Windows-1252 was assumed. {_ENCODING_ADVICE})"
                ) from None
    for doubt in table.doubts:
        warnings.warn(doubt if path is None else f"{path!r}: {doubt}", GuessWarning, stacklevel=4)


def _table_in(
    file: File,
    path: str,
    main: Sequence[str],
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Table:
    # The content goes before the name: a pipe has none, and exports are often misnamed.
    by_content = (kind for opening, kind in _OPENINGS.items() if re.match(opening, file.peek()))
    kind = next(by_content, _SUFFIXES.get(Path(path).suffix.lower(), "text"))
    if kind == "old workbook":
        raise InputError(
            "this is an old .xls workbook, or one with a password. Save it as plain .xlsx or CSV."
        )
    if kind == "workbook":
        return workbook.Sheet(seekable(file), main, sheet, decimal)
    if kind == "R":
        return statistical.read_r(file, main, sheet, encoding)
    _refuse_sheet(sheet)
    if kind == "parquet":
        return frames.Parquet(seekable(file))
    if kind == "text":
        return csv.Delimited(Text(file, encoding, _ENCODING_ADVICE), main)
    return statistical.read_stat(file, kind, path, encoding)


def _refuse_sheet(sheet: str | int | None) -> None:
    if sheet is not None:
        raise InputError(f"the sheet {shown(sheet)} was asked for, but this is not a workbook")
