"""Read Stata, SPSS and SAS files with pyreadstat, and R files with rdata."""

from __future__ import annotations

import functools
import importlib
import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cpet_gym.files.formats.frames import Frame
from cpet_gym.files.formats.text import File
from cpet_gym.files.labels import label
from cpet_gym.files.messages import cause, listed, option, shown
from cpet_gym.files.numbers import number
from cpet_gym.files.table import Column, matches, sheet_named
from cpet_gym.support.errors import InputError

_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_UNMARKED_STATA = re.compile(rb"[\x68-\x73]|<stata_dta><header><release>117")
"""Before version 14, Stata used the computer's code page, and did not record which."""

_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}
"""pyreadstat takes iconv's names, which otherwise differ from Python's only by - for _."""

_NO_ANSWER = re.compile(
    r"missing|refus|declin|unknown|(don.?t|do not|not) know|no (answer|response|data)|^(dk|n/?a)$"
    r"|not (applicable|asked|answered|available|ascertained|stated)|inapplicable",
    re.I,
)


class Labelled(Frame):
    """A pandas DataFrame, some of whose columns hold codes that stand for labels.

    Args:
        labels: By a column's name, what its codes stand for.
        faults: Why some columns could not be read, in words that follow their names. They are blank
            in the frame.
    """

    def __init__(
        self, frame: Any, labels: Mapping[str, Mapping[Any, str]], faults: Mapping[str, str]
    ) -> None:
        super().__init__(frame.columns, lambda position: frame.iloc[:, position])
        self._labels, self._faults = labels, faults

    def _values(self, column: Column) -> Any:
        """The column with labels in place of its codes, unless the codes are its numbers."""
        if column.asked and column.name in self._faults:
            raise InputError(f"the column {shown(column.name)} {self._faults[column.name]}")
        values, labels = super()._values(column), self._labels.get(column.name)
        if not labels or column.form == "id":
            return values
        is_numeric = column.form not in ("label", "time")
        names = {code: labels.get(code) or label(code) for code in values.dropna().unique()}
        absent = [code for code, name in names.items() if _NO_ANSWER.search(name)]
        if absent and (is_numeric or column.role == "outcome"):
            self.doubts.append(
                f"in {shown(column.name)}, values labelled "
                f"{listed([names.pop(code) for code in absent])} were taken as missing."
            )
            values = values.mask(values.isin(absent))
        are_numbers = all(math.isfinite(number(name, ".")) for name in names.values())
        # Two codes of one name are two categories, but two that say "No" are both 0.
        if len(set(names.values())) < len(names) and not (is_numeric and are_numbers):
            names = {code: f"{name} ({label(code)})" for code, name in names.items()}
        # 1 = yes and 2 = no are no quantities, and neither are a category's named codes.
        are_all_labelled = all(code in labels for code in names)
        if not is_numeric or (
            are_all_labelled and (are_numbers or column.form == "number or label")
        ):
            return values.map(names)
        if column.role == "outcome" and len(names) == 2 and set(names) != {0, 1}:
            self.doubts.append(
                f"the outcome was read as its codes, not its labels {listed([*names.values()])}. "
                f"To count one label instead, pass {option('good', next(iter(names.values())))}."
            )
        return values


def read_stat(file: File, form: str, path: str, encoding: str | None) -> Labelled:
    """A Stata, SPSS or SAS file. Values that it declares missing are NaN."""
    program = _PROGRAMS[form]
    library, pandas = _library("pyreadstat", program), _library("pandas", program)
    is_unmarked = form == "dta" and _UNMARKED_STATA.match(file.peek())
    options = {}
    if encoding and form != "por":
        options["encoding"] = _ICONV_NAMES.get(encoding, encoding.replace("_", "-"))
    # SAS keeps value labels in a file of their own.
    beside = Path(path).expanduser().with_suffix(".sas7bcat")
    catalogues = [p for p in (beside, beside.with_stem("formats")) if p.is_file()]
    faults: dict[str, str] = {}
    with tempfile.TemporaryDirectory() as folder:
        # The library wants a path, and this may be a pipe or a gzipped file.
        copy = Path(folder, "log")
        with copy.open("wb") as copied:
            shutil.copyfileobj(file, copied)
        read = functools.partial(getattr(library, f"read_{form}"), str(copy), **options)
        try:
            _, facts = read(metadataonly=True)
            parts = list(_readable_parts(read, facts.column_names, faults))
            sets = facts.value_labels
            if form == "sas7bdat" and catalogues:
                sets = library.read_sas7bcat(str(catalogues[0]), **options)[1].value_labels
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            fault = _fault_of_values(error)
            raise (InputError(f"the file {fault}") if fault else _damaged(program, error)) from None
    frame = pandas.concat(parts or [pandas.DataFrame()], axis=1).reindex(columns=facts.column_names)
    # The library widens Stata's floats, which would spell 0.1 as 0.10000000149.
    for name, kind in facts.readstat_variable_types.items():
        if kind == "float" and frame[name].dtype == "float64":
            frame[name] = frame[name].astype("float32")
    used = facts.variable_to_label
    table = Labelled(frame, {name: sets[key] for name, key in used.items() if key in sets}, faults)
    if is_unmarked and encoding is None:
        table.guess = "the file names no encoding"
    return table


def _readable_parts(
    read: Callable[..., Any], names: list[str], faults: dict[str, str]
) -> Iterator[Any]:
    """Frames of the columns that can be read. The others are added to `faults`.

    One bad value stops the library, which does not say where. Halving the columns finds it.
    """
    try:
        yield read(usecols=names)[0]
    except Exception as error:
        fault = _fault_of_values(error)
        if fault is None:
            raise
        if len(names) == 1:
            faults[names[0]] = fault
            return
        half = len(names) // 2
        yield from _readable_parts(read, names[:half], faults)
        yield from _readable_parts(read, names[half:], faults)


def _fault_of_values(error: Exception) -> str | None:
    """What pyreadstat's error says about the values. None if it is the file that is damaged."""
    if isinstance(error, OverflowError):
        return "has a date beyond the years 1 to 9999"
    if "unsupported character set" in str(error):
        return "is in an encoding that pyreadstat does not know. Save it as UTF-8"
    if isinstance(error, UnicodeError) or "requested encoding" in str(error):
        return (
            "has text in another encoding than was expected. Name it, as in "
            f"{option('encoding', 'cp1250')}"
        )
    return None


def read_r(
    file: File, main: Sequence[str], sheet: str | int | None, encoding: str | None
) -> Labelled:
    """The data frame `sheet` of an R file, or the one that has the `main` names."""
    _, pandas = _library("rdata", "R"), _library("pandas", "R")
    from cpet_gym.files.formats import r_objects

    data = file.read()
    columns, labels, faults = [], {}, {}
    try:
        with warnings.catch_warnings(action="ignore"):  # Of the file's name, which it is not given.
            frame = _choose(r_objects.data_frames(data, encoding), main, sheet)
            rows = r_objects.count_rows(frame)
            for name, column in frame.items():
                try:
                    columns.append(r_objects.series(column, rows).rename(name))
                    labels[name] = r_objects.value_labels(column)
                except InputError as error:
                    columns.append(pandas.Series(index=range(rows), name=name, dtype=float))
                    faults[name] = str(error)
    except InputError:
        raise
    except Exception as error:  # The parser has no error class of its own.
        if str(error).startswith("Type RObjectType."):
            raise InputError(
                f"the R file holds a kind of object that rdata cannot read: {cause(error)}. Save "
                "the data frame alone, without any column of raw bytes."
            ) from None
        raise _damaged("R", error) from None
    return Labelled(pandas.concat(columns or [pandas.DataFrame()], axis=1), labels, faults)


def _choose(frames: Mapping[str, Any], main: Sequence[str], sheet: str | int | None) -> Any:
    if not frames:
        raise InputError("the R file holds no data frame")
    if sheet is not None:
        return frames[sheet_named(list(frames), sheet)]
    scores = {name: matches(main, found.attribute("names")) for name, found in frames.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"the data frames {listed(best)} could each be the log. Choose one, as in "
            f"{option('sheet', best[0])}."
        )
    return frames[best[0]]


def _library(name: str, program: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'reading {program} files needs {name}: pip install ".[stats]", or save the data as CSV'
        ) from None


def _damaged(program: str, error: Exception) -> InputError:
    return InputError(f"this is no {program} data file, or it is damaged: {cause(error)}")
