"""Tell a log's format, and hand its rows to the builder."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cpet_gym.files import statistical
from cpet_gym.files.builder import LogBuilder
from cpet_gym.files.chunk import Chunk
from cpet_gym.files.columns import Meanings
from cpet_gym.files.delimited import read_delimited
from cpet_gym.files.header import Header, Wanted, folded
from cpet_gym.files.labels import tidy
from cpet_gym.files.messages import GuessWarning, listed, option, shown
from cpet_gym.files.readings import Readings
from cpet_gym.files.stream import Stream, opened, path_text
from cpet_gym.files.tables import read_parquet, read_table
from cpet_gym.files.tally import Merging
from cpet_gym.files.text import Text, check_encoding
from cpet_gym.files.workbook import read_workbook
from cpet_gym.stats.rows import Rows
from cpet_gym.support.errors import InputError

_COUNT_NAMES = frozenset({"n", "counts", "freq", "frequency", "users", "n users", "weight"})
_WEIGHT_NAMES = re.compile(r"weights|ipw|(p|sampl\w+|survey|design) ?weights?")
_ENCODING_ADVICE = (
    f"Save the file as UTF-8, or name its encoding, as in {option('encoding', 'cp1250')}."
)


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
        self._readings = Readings(self.decimal)
        self._doubts: list[str] = []

    def read(self, source: Any) -> Rows:
        """The rows of a file or a table."""
        where = ""
        if isinstance(source, str | os.PathLike):
            where = f"{(path := path_text(source))!r}: "
            with opened(path) as stream:
                rows = self._file(stream, path)
        else:
            self._refuse_sheet()
            rows = self._build(*read_table(source, self.wanted))
        for doubt in self._doubts:
            warnings.warn(where + doubt, GuessWarning, stacklevel=3)
        return rows

    def _file(self, stream: Stream, path: str) -> Rows:
        """Read by content, not by name: a pipe has none, and exports are often misnamed."""
        wanted = self.wanted
        if stream.head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                "this is an old .xls workbook, or one with a password. Save it as plain .xlsx or "
                "CSV."
            )
        if stream.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._build(*read_workbook(stream.seekable_file(), wanted, self.sheet))
        if path.lower().endswith((".xlsx", ".xlsm")):
            raise InputError(
                "this is not an xlsx workbook, or it is damaged. If it is text, name it .csv."
            )
        if (maker := statistical.maker(stream.head, path)) == "R":
            table = statistical.read_r(stream, wanted, self.sheet)
            return self._build(*statistical.read_labelled(table, wanted, self._doubts))
        self._refuse_sheet()
        if maker:
            table = statistical.read_stat(stream, maker, path, self.encoding)
            return self._build(*statistical.read_labelled(table, wanted, self._doubts))
        if stream.head.startswith(b"PAR1\x15") or path.lower().endswith((".parquet", ".pq")):
            return self._build(*read_parquet(stream.seekable_file(), wanted))
        return self._text(Text(stream, self.encoding, _ENCODING_ADVICE))

    def _text(self, text: Text) -> Rows:
        try:
            rows = self._build(*read_delimited(text, self.wanted, self._readings))
        except InputError as error:
            if text.guessed_line is None or str(error).isascii():
                raise
            raise InputError(f"{error} (Windows-1252 was assumed. {_ENCODING_ADVICE})") from None
        # The guess matters only where it spelled a label.
        labels = rows.encouragement.labels + rows.treatment.labels
        if text.guessed_line and (spelled := sorted({n for n in labels if not n.isascii()})):
            self._doubts.append(
                f"line {text.guessed_line} is not UTF-8, so Windows-1252 was assumed, which gives "
                f"{listed(spelled, 3)}. If that is wrong, name the encoding, as in "
                f"{option('encoding', 'cp1250')}."
            )
        return rows

    def _build(self, header: Header, chunks: Iterator[Chunk]) -> Rows:
        builder = LogBuilder(header, self._readings, self.meanings, self.merging)
        for chunk in chunks:
            builder.add(chunk)
        self._doubts += _unused(header, self.wanted.watches)
        return builder.finish()

    def _refuse_sheet(self) -> None:
        if self.sheet is not None:
            raise InputError(
                f"the sheet {shown(self.sheet)} was asked for, but this is not a workbook"
            )


def _unused(header: Header, weighs: bool) -> Iterator[str]:
    """A doubt about each spare column that is named like a count or like sampling weights."""
    used = header.positions
    spare = [tidy(n) for i, n in enumerate(header.names) if i not in used.values() and tidy(n)]
    if "count" not in used and len(spare) == 1 and folded(spare[0]) in _COUNT_NAMES:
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
