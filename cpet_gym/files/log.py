"""Read an experiment's log from a file or a table.

`Reader` tells the format. A reader of `formats` then finds the header and yields chunks of cells,
and `rows.builder` turns those into `Rows`, by the rules of `columns`.
"""

from __future__ import annotations

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cpet_gym.files.chunk import Chunk, Coded
from cpet_gym.files.columns.header import Header, Wanted, folded
from cpet_gym.files.columns.labels import hides_characters
from cpet_gym.files.columns.roles import UNASKED, names_a_count
from cpet_gym.files.formats import statistical
from cpet_gym.files.formats.csv import read_delimited
from cpet_gym.files.formats.frames import (
    is_parquet_folder,
    read_parquet,
    read_parquet_folder,
    read_table,
)
from cpet_gym.files.formats.text import Stream, Text, check_encoding, opened, path_text
from cpet_gym.files.formats.workbook import read_workbook
from cpet_gym.files.messages import GuessWarning, listed, option, shown
from cpet_gym.files.rows.builder import LogBuilder
from cpet_gym.files.rows.decimal_marks import DecimalMarks
from cpet_gym.files.rows.interpreter import Meanings
from cpet_gym.files.rows.tally import Merging, merge_equal
from cpet_gym.stats.experiment_log import DistinctRows, ExperimentLog
from cpet_gym.stats.rows import Rows
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError

LOG_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".gz", ".parquet", ".pq"),
    *(".xlsx", ".xlsm", ".xls", ".ods"),
    *statistical.SUFFIXES,
)
"""The endings, in lower case, that mean a log. `.xls` is here to get its own refusal."""

_WEIGHT_NAMES = re.compile(r"weights|ipw|(p|sampl\w+|survey|design) ?weights?")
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
    """Reduce an experiment's log to the statistics of its cells.

    docs/reference/files.md gives the rules.

    Args:
        source: The path of a CSV, TSV, xlsx, ods, Parquet, Stata, SPSS, SAS or R file, of a folder
            of Parquet files or of a pipe, a data frame (pandas, or any that offers Arrow's stream
            interface), or a mapping of column names to arrays.
        encouragement: The column of what each user was offered.
        treatment: The column of what each user took.
        outcome: The column of numbers, yes/no or true/false.
        count: The column of how many users a row stands for. By default it is the column named
            `count`, if there is one. With `""`, each row is one user.
        keep_rows: Whether to fill `ExperimentLog.distinct`.
        encoding: The encoding of the file's text, where the file does not give it.
        decimal: `"."` or `","`, where the values leave the decimal mark open.
        sheet: A workbook's sheet or an R file's data frame, by name or by number from 1.

    Raises:
        InputError: The log cannot be read, or can be read in two ways.

    Warns:
        GuessWarning: Something was assumed, such as a code page.

    >>> log = read_log({"Encouragement": ["mail", "none", "mail", "mail"],
    ...                 "Treatment": [1, 0, 1, None], "Outcome": ["yes", "no", "no", "yes"]})
    >>> log.treatments, log.counts.tolist(), log.means.tolist(), log.dropped
    (('0', '1'), [[0, 2], [1, 0]], [[0.0, 0.5], [0.0, 0.0]], 1)
    """
    names = _names(encouragement=[encouragement], treatment=[treatment], outcome=[outcome])
    wanted = Wanted(names | _optional(count=count), finds_count=count is None)
    merging: Merging = "equal" if checks.flag("keep_rows", keep_rows) else "cells"
    rows = Reader(wanted, Meanings(), merging, encoding, decimal, sheet).read(source)
    for role, factor in ("encouragement", rows.encouragement), ("treatment", rows.treatment):
        spellings = Counter(text.casefold() for text in factor.labels)
        alike = sorted(text for text in factor.labels if spellings[text.casefold()] > 1)
        if alike:
            doubt = f"the {role}s {listed(alike)} differ only in case, and were kept apart."
            warnings.warn(doubt, GuessWarning, stacklevel=2)
    return with_distinct_rows(rows) if keep_rows else rows.log


def read_rows(
    source: Any,
    *,
    encouragement: Sequence[str],
    treatment: Sequence[str],
    outcome: str,
    count: str | None = None,
    period: str | None = None,
    strata: Sequence[str] = (),
    covariate: Sequence[str] = (),
    cluster: str | None = None,
    weight: str | None = None,
    sd: str | None = None,
    sum_by: str | None = None,
    first_by: str | None = None,
    segment: str | None = None,
    dose: bool = False,
    meanings: Meanings | None = None,
    keep_outcomes: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Rows:
    """A log's rows with the columns that say how it was run, as `evaluation.analyze` takes them.

    Rows that differ only in their outcome are merged, unless `keep_outcomes` is set, or a
    count says that the rows are merged already.
    """
    names = _names(encouragement=encouragement, treatment=treatment, outcome=[outcome])
    if dose:
        names = _names(encouragement=encouragement, treatment=encouragement, outcome=[outcome])
        names |= _names(dose=treatment)
    names |= _names(strata=strata, covariate=covariate)
    names |= _optional(count=count, period=period, cluster=cluster, weight=weight)
    names |= _optional(sd=sd, sum_by=sum_by, first_by=first_by, segment=segment)
    meanings = meanings or Meanings()
    wanted = Wanted(names, count is None, period is None, True, meanings.good is not None)
    merging: Merging = "none" if keep_outcomes else "cells"
    return Reader(wanted, meanings, merging, encoding, decimal, sheet).read(source)


def _names(**columns: Sequence[str]) -> dict[str, str]:
    """Each role's column. All but the first of a kind have a number."""
    names = {}
    for role, given in columns.items():
        for place, name in enumerate(given):
            if not isinstance(name, str) or not folded(name):
                raise InputError(f"{role} must be the name of a column, not {shown(name)}")
            names[f"{role}:{place}" if place else role] = name
    return names


def _optional(**columns: str | None) -> dict[str, str]:
    return _names(**{role: [name] for role, name in columns.items() if name not in (None, "")})  # type: ignore[list-item]


def with_distinct_rows(rows: Rows) -> ExperimentLog:
    """The log of rows whose outcomes were not merged, with `ExperimentLog.distinct` filled in."""
    columns = {"encouragement": rows.encouragement.codes, "treatment": rows.treatment.codes}
    counts = {} if rows.count is None else {"count": rows.count}
    merged = merge_equal({**columns, "outcome": rows.outcome, **counts})
    outcomes = merged.pop("outcome")
    whole = {name: values.astype(np.int64) for name, values in merged.items()}
    return replace(rows.log, distinct=DistinctRows(outcome=outcomes, **whole))


@dataclass
class Reader:
    """Reads one log, and warns of what it had to assume."""

    wanted: Wanted
    meanings: Meanings
    merging: Merging
    encoding: str | None
    decimal: str | None
    sheet: str | int | None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {shown(self.decimal)}")
        self.encoding = None if self.encoding is None else check_encoding(self.encoding)
        self._marks = DecimalMarks(self.decimal)
        self._doubts: list[str] = []

    def read(self, source: Any) -> Rows:
        """The rows of a file or a table."""
        where = ""
        if isinstance(source, str | os.PathLike):
            path = path_text(source)
            where = f"{path!r}: "
            rows = self._path(path)
        else:
            self._refuse_sheet()
            rows = self._build(*read_table(source, self.wanted))
        for doubt in self._doubts:
            warnings.warn(where + doubt, GuessWarning, stacklevel=3)
        return rows

    def _path(self, path: str) -> Rows:
        folder = os.path.expanduser(path)
        if not (os.path.isdir(folder) and is_parquet_folder(Path(folder))):
            with opened(path) as stream:
                return self._file(stream, path)
        try:
            self._refuse_sheet()
            return self._build(*read_parquet_folder(Path(folder), self.wanted))
        except InputError as error:
            raise InputError(f"{path!r}: {error}") from None

    def _file(self, stream: Stream, path: str) -> Rows:
        """Read by content, not by name: a pipe has none, and exports are often misnamed."""
        wanted = self.wanted
        if stream.head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                "this is an old .xls workbook, or one with a password. Save it as plain .xlsx or "
                "CSV."
            )
        if stream.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            file = stream.seekable_file()
            return self._build(*read_workbook(file, wanted, self.sheet, self.decimal))
        if path.lower().endswith((".xlsx", ".xlsm")):
            raise InputError(
                "this is not an xlsx workbook, or it is damaged. If it is text, name it .csv."
            )
        maker = statistical.maker(stream.head, path)
        if maker == "R":
            table = statistical.read_r(stream, wanted, self.sheet, self.encoding)
            return self._build(*statistical.read_labelled(table, wanted, self._doubts))
        self._refuse_sheet()
        if maker:
            table = statistical.read_stat(stream, maker, path, self.encoding)
            rows = self._build(*statistical.read_labelled(table, wanted, self._doubts))
            if self.encoding is None and statistical.lacks_code_page(stream.head, maker):
                self._doubt_spelling(rows, "the file names no encoding")
            return rows
        if stream.head.startswith(b"PAR1\x15") or path.lower().endswith((".parquet", ".pq")):
            return self._build(*read_parquet(stream.seekable_file(), wanted))
        return self._text(Text(stream, self.encoding, _ENCODING_ADVICE))

    def _text(self, text: Text) -> Rows:
        try:
            rows = self._build(*read_delimited(text, self.wanted, self._marks))
        except InputError as error:
            if text.guessed_line is None or str(error).isascii():
                raise
            raise InputError(f"{error} (Windows-1252 was assumed. {_ENCODING_ADVICE})") from None
        if text.guessed_line:
            self._doubt_spelling(rows, f"line {text.guessed_line} is not UTF-8")
        return rows

    def _doubt_spelling(self, rows: Rows, reason: str) -> None:
        """A guessed code page matters only where it spelled a label."""
        labels = rows.encouragement.labels + rows.treatment.labels
        spelled = sorted({n for n in labels if not n.isascii()})
        if spelled:
            self._doubts.append(
                f"{reason}, so Windows-1252 was assumed, which gives {listed(spelled, 3)}. If that "
                f"is wrong, name the encoding, as in {option('encoding', 'cp1250')}."
            )

    def _build(self, header: Header, chunks: Iterator[Chunk]) -> Rows:
        # Only the rows as they were written show whether each is a whole group.
        is_counted = "count" in header.positions or any(map(_is_count, header.unused))
        merging: Merging = "none" if is_counted and self.wanted.watches else self.merging
        builder = LogBuilder(header, self._marks, self.meanings, merging)
        asked = [role for role in header.positions if role not in header.of_kind(*UNASKED)]
        cleaned: set[str] = set()
        for chunk in chunks:
            builder.add(chunk)
            for role in asked:
                column = chunk.columns[role]
                if isinstance(column, Coded) and hides_characters(column.values):
                    cleaned.add(header.name(role))
        self._doubts += _unused(header, self.wanted.watches)
        rows = builder.finish()
        if not cleaned:
            return rows
        note = (
            f"In {listed(sorted(cleaned))}, colour codes or invisible characters were left out, "
            "and labels that differ only by them were merged."
        )
        if not self.wanted.watches:  # Only an analysis shows its rows' notes.
            self._doubts.append(note)
        return replace(rows, notes=(*rows.notes, note))

    def _refuse_sheet(self) -> None:
        if self.sheet is not None:
            raise InputError(
                f"the sheet {shown(self.sheet)} was asked for, but this is not a workbook"
            )


def _is_count(name: str) -> bool:
    return names_a_count(folded(name)) or folded(name) == "weight"


def _unused(header: Header, weighs: bool) -> Iterator[str]:
    """A doubt about each spare column that is named like a count or like sampling weights."""
    used, spare = header.positions, header.unused
    if "count" not in used and len(spare) == 1 and _is_count(spare[0]):
        yield (
            f"each row was taken as one user. If the column {shown(spare[0])} counts users, pass "
            f"{option('count', spare[0])}."
        )
    for name in spare if weighs and "weight" not in used else ():
        if _WEIGHT_NAMES.fullmatch(folded(name)):
            yield (
                f"the rows were not weighted. If the column {shown(name)} holds sampling weights, "
                f"pass {option('weight', name)}."
            )
