"""Read Stata, SPSS and SAS files with pyreadstat, and R files with rdata."""

from __future__ import annotations

import functools
import importlib
import math
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from cpet_gym.files.chunk import Chunk
from cpet_gym.files.columns import roles
from cpet_gym.files.columns.header import Header, Wanted
from cpet_gym.files.columns.labels import label
from cpet_gym.files.columns.numbers import number
from cpet_gym.files.formats.frames import chunks_of, read_table
from cpet_gym.files.formats.text import Stream
from cpet_gym.files.formats.workbook import sheet_named
from cpet_gym.files.messages import cause, listed, option, shown
from cpet_gym.support.errors import InputError

SUFFIXES = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".rda": "R",
    ".rdata": "R",
    ".rds": "R",
}

_OPENINGS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": "dta",
    rb"\$FL[23]@": "sav",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"RD[AXB][23]\n|X\n\x00\x00\x00[\x02\x03]": "R",
}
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


class Labelled(NamedTuple):
    """A DataFrame, and what the codes in some of its columns stand for.

    Attributes:
        faults: Why some columns could not be read, in words that follow their names. They are blank
            in the frame.
    """

    frame: Any
    labels: Mapping[str, Mapping[Any, str]]
    faults: Mapping[str, str] = MappingProxyType({})


def maker(head: bytes, path: str) -> str | None:
    """The format of a statistical package's file, by its first bytes or else by its name."""
    found = (name for opening, name in _OPENINGS.items() if re.match(opening, head))
    return next(found, SUFFIXES.get(Path(path).suffix.lower()))


def lacks_code_page(head: bytes, form: str) -> bool:
    """Whether the file does not say how its text is encoded, so that Windows-1252 is assumed."""
    return form == "dta" and _UNMARKED_STATA.match(head) is not None


def read_stat(stream: Stream, form: str, path: str, encoding: str | None) -> Labelled:
    """A Stata, SPSS or SAS file. Values that it declares missing are NaN."""
    program = _PROGRAMS[form]
    library, pandas = _library("pyreadstat", program), _library("pandas", program)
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
        with copy.open("wb") as file:
            file.writelines(iter(lambda: stream.read(1 << 20), b""))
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
    return Labelled(frame, {name: sets[key] for name, key in used.items() if key in sets}, faults)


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
    stream: Stream, wanted: Wanted, sheet: str | int | None, encoding: str | None = None
) -> Labelled:
    """The data frame `sheet` of an R file, or the one that has the wanted columns."""
    _, pandas = _library("rdata", "R"), _library("pandas", "R")
    from cpet_gym.files.formats import r_objects

    data = stream.seekable_file().read()
    columns, labels, faults = [], {}, {}
    try:
        with warnings.catch_warnings(action="ignore"):  # Of the file's name, which it is not given.
            frame = _choose(r_objects.data_frames(data, encoding), wanted, sheet)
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


def _choose(frames: Mapping[str, Any], wanted: Wanted, sheet: str | int | None) -> Any:
    if not frames:
        raise InputError("the R file holds no data frame")
    if sheet is not None:
        return frames[sheet_named(list(frames), sheet)]
    scores = {name: wanted.matches(found.attribute("names")) for name, found in frames.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"the data frames {listed(best)} could each be the log. Choose one, as in "
            f"{option('sheet', best[0])}."
        )
    return frames[best[0]]


def read_labelled(
    table: Labelled, wanted: Wanted, doubts: list[str]
) -> tuple[Header, Iterator[Chunk]]:
    """The header and the rows, with value labels in place of codes wherever a role takes labels."""
    header, _ = read_table(table.frame, wanted)
    columns = {}
    for role, position in header.positions.items():
        fault = table.faults.get(header.name(role))
        if fault and roles.kind(role) not in roles.UNASKED:
            raise InputError(f"the column {shown(header.name(role))} {fault}")
        columns[role] = values = table.frame.iloc[:, position]
        labels = table.labels.get(header.name(role))
        if not labels or header.forms[role] == "key":
            continue
        names = {code: labels.get(code) or label(code) for code in values.dropna().unique()}
        absent = [code for code, name in names.items() if _NO_ANSWER.search(name)]
        if absent and (header.forms[role] == "number" or role == "outcome"):
            doubts.append(
                f"in {shown(header.name(role))}, values labelled "
                f"{listed([names.pop(code) for code in absent])} were taken as missing."
            )
            columns[role] = values.mask(values.isin(absent))
        is_labelled = all(code in labels for code in names)
        are_numbers = all(math.isfinite(number(name, ".")) for name in names.values())
        # Two codes of one name are two categories, but two that say "No" are both 0.
        is_quantity = header.forms[role] == "number" and are_numbers
        if len(set(names.values())) < len(names) and not is_quantity:
            names = {code: f"{name} ({label(code)})" for code, name in names.items()}
        # 1 = yes and 2 = no are no quantities, and neither are a covariate's named codes.
        words = is_labelled and (roles.kind(role) == "covariate" or are_numbers)
        if header.forms[role] != "number" or words:
            columns[role] = values.map(names)
        elif role == "outcome" and len(names) == 2 and set(names) != {0, 1}:
            doubts.append(
                f"the outcome was read as its codes, not its labels {listed([*names.values()])}. "
                f"To count one label instead, pass {option('good', next(iter(names.values())))}."
            )
    return header, chunks_of(header, columns)


def _library(name: str, program: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f'reading {program} files needs {name}: pip install ".[stats]", or save the data as CSV'
        ) from None


def _damaged(program: str, error: Exception) -> InputError:
    return InputError(f"this is no {program} data file, or it is damaged: {cause(error)}")
