"""Read an experiment's log from a file or a table."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from typing import Any

from cpet_gym.files.builder import LogBuilder
from cpet_gym.files.chunk import Chunk
from cpet_gym.files.delimited import read_delimited
from cpet_gym.files.header import Header, Wanted, folded
from cpet_gym.files.messages import GuessWarning, listed, option, shown
from cpet_gym.files.readings import Readings
from cpet_gym.files.stream import Stream, opened, path_text
from cpet_gym.files.tables import read_parquet, read_table
from cpet_gym.files.text import Text, check_encoding
from cpet_gym.files.workbook import read_workbook
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError

LOG_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".gz", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")
"""The endings, in lower case, that mean a log. `.xls` is here to get its own refusal."""

_ENCODING_ADVICE = (
    f"Save the file as UTF-8, or name its encoding, as in {option('encoding', 'cp1250')}."
)


def read_log(
    source: Any,
    *,
    encouragement: str = "encouragement",
    treatment: str = "treatment",
    outcome: str = "outcome",
    count: str | None = None,
    keep_rows: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> ExperimentLog:
    """Reduce an experiment's log to the statistics of its cells. docs/files.md gives the rules.

    Args:
        source: The path of a CSV, TSV, xlsx or Parquet file or of a pipe, a pandas DataFrame, a
            pyarrow Table, or a mapping of column names to arrays.
        encouragement: The column of what each user was offered.
        treatment: The column of what each user took.
        outcome: The column of numbers, yes/no or true/false.
        count: The column of how many users a row stands for. By default it is the column named
            `count`, if there is one. With `""`, each row is one user.
        keep_rows: Whether to fill `ExperimentLog.distinct`.
        encoding: A text file's encoding, where no byte-order mark gives it.
        decimal: `"."` or `","`, where the values leave the decimal mark open.
        sheet: A workbook's sheet, by name or by number from 1, where several hold a log.

    Raises:
        InputError: The log cannot be read, or can be read in two ways.

    Warns:
        GuessWarning: Something was assumed, such as a code page.

    >>> log = read_log({"Encouragement": ["mail", "none", "mail", "mail"],
    ...                 "Treatment": [1, 0, 1, None], "Outcome": ["yes", "no", "no", "yes"]})
    >>> log.treatments, log.counts.tolist(), log.means.tolist(), log.dropped
    (('0', '1'), [[0, 2], [1, 0]], [[0.0, 0.5], [0.0, 0.0]], 1)
    """
    names = {"encouragement": encouragement, "treatment": treatment, "outcome": outcome}
    if count not in (None, ""):
        names["count"] = count
    for role, name in names.items():
        if not isinstance(name, str) or not folded(name):
            raise InputError(f"{role} must be the name of a column, not {shown(name)}")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {shown(decimal)}")
    encoding = None if encoding is None else check_encoding(encoding)
    wanted = Wanted(names, finds_count=count is None)
    readings = Readings(decimal, keep_rows=checks.flag("keep_rows", keep_rows))

    if isinstance(source, str | os.PathLike):
        path = path_text(source)
        with opened(path) as stream:
            log, doubts = _read_file(stream, path, wanted, readings, encoding, sheet)
        doubts = [f"{path!r}: {doubt}" for doubt in doubts]
    else:
        _refuse_sheet(sheet)
        log, doubts = _build(*read_table(source, wanted), readings)
    for doubt in doubts:
        warnings.warn(doubt, GuessWarning, stacklevel=2)
    return log


def _read_file(
    stream: Stream,
    path: str,
    wanted: Wanted,
    readings: Readings,
    encoding: str | None,
    sheet: str | int | None,
) -> tuple[ExperimentLog, list[str]]:
    """Read by content, not by name: a pipe has none, and exports are often misnamed."""
    if stream.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "this is an old .xls workbook, or one with a password. Save it as plain .xlsx or CSV."
        )
    if stream.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _build(*read_workbook(stream.seekable_file(), wanted, sheet), readings)
    if path.lower().endswith((".xlsx", ".xlsm")):
        raise InputError(
            "this is not an xlsx workbook, or it is damaged. If it is text, name it .csv."
        )
    _refuse_sheet(sheet)
    if stream.head.startswith(b"PAR1\x15") or path.lower().endswith((".parquet", ".pq")):
        return _build(*read_parquet(stream.seekable_file(), wanted), readings)

    text = Text(stream, encoding, _ENCODING_ADVICE)
    try:
        log, doubts = _build(*read_delimited(text, wanted, readings), readings)
    except InputError as error:
        if text.guessed_line is None or str(error).isascii():
            raise
        raise InputError(f"{error} (Windows-1252 was assumed. {_ENCODING_ADVICE})") from None
    # The guess matters only where it spelled a label.
    spelled = sorted({name for name in log.encouragements + log.treatments if not name.isascii()})
    if text.guessed_line and spelled:
        doubts.append(
            f"line {text.guessed_line} is not UTF-8, so Windows-1252 was assumed, which gives "
            f"{listed(spelled, 3)}. If that is wrong, name the encoding, as in "
            f"{option('encoding', 'cp1250')}."
        )
    return log, doubts


def _build(
    header: Header, chunks: Iterator[Chunk], readings: Readings
) -> tuple[ExperimentLog, list[str]]:
    builder = LogBuilder(header, readings)
    for chunk in chunks:
        builder.add(chunk)
    return builder.finish(), list(builder.doubts())


def _refuse_sheet(sheet: str | int | None) -> None:
    if sheet is not None:
        raise InputError(f"the sheet {shown(sheet)} was asked for, but this is not a workbook")
