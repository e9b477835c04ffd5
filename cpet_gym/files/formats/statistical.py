"""Read Stata, SPSS and SAS files with pyreadstat, and R files with rdata."""

from __future__ import annotations

import importlib
import math
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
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
_NO_ANSWER = re.compile(
    r"missing|refus|declin|unknown|(don.?t|do not|not) know|no (answer|response|data)|^(dk|n/?a)$"
    r"|not (applicable|asked|answered|available|ascertained|stated)|inapplicable",
    re.I,
)


class Labelled(NamedTuple):
    """A DataFrame, and what the codes in some of its columns stand for."""

    frame: Any
    labels: Mapping[str, Mapping[Any, str]]


def maker(head: bytes, path: str) -> str | None:
    """The format of a statistical package's file, by its first bytes or else by its name."""
    found = (name for opening, name in _OPENINGS.items() if re.match(opening, head))
    return next(found, SUFFIXES.get(Path(path).suffix.lower()))


def read_stat(stream: Stream, form: str, path: str, encoding: str | None) -> Labelled:
    """A Stata, SPSS or SAS file. Values that it declares missing are NaN."""
    library = _library("pyreadstat", _PROGRAMS[form])
    options: dict[str, Any] = {"encoding": encoding} if encoding and form != "por" else {}
    # SAS keeps value labels in a file of their own.
    beside = Path(path).expanduser().with_suffix(".sas7bcat")
    catalogues = [p for p in (beside, beside.with_stem("formats")) if p.is_file()]
    with tempfile.TemporaryDirectory() as folder:
        # The library wants a path, and this may be a pipe or a gzipped file.
        copy = Path(folder, "log")
        with copy.open("wb") as file:
            file.writelines(iter(lambda: stream.read(1 << 20), b""))
        try:
            frame, facts = getattr(library, f"read_{form}")(str(copy), **options)
            sets = facts.value_labels
            if form == "sas7bdat" and catalogues:
                sets = library.read_sas7bcat(str(catalogues[0]), **options)[1].value_labels
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise _damaged(_PROGRAMS[form], error) from None
    used = facts.variable_to_label
    return Labelled(frame, {name: sets[key] for name, key in used.items() if key in sets})


def read_r(stream: Stream, wanted: Wanted, sheet: str | int | None) -> Labelled:
    """The data frame `sheet` of an R file, or the one that has the wanted columns."""
    rdata, pandas = _library("rdata", "R"), _library("pandas", "R")
    known: list[tuple[Any, dict[Any, str]]] = []

    def labelled(values: Any, attributes: Any) -> Any:
        """haven's labelled vectors, as they come from Stata and SPSS."""
        series, codes = pandas.Series(values), attributes.get("labels")
        absent = series.isin(list(attributes.get("na_values", [])))
        if "na_range" in attributes:
            absent |= series.between(*attributes["na_range"])
        values = series.mask(absent).to_numpy()
        names = [] if codes is None else codes.coords[codes.dims[0]].values.tolist()
        known.append(
            (values, dict(zip(codes.values.tolist(), names, strict=True)) if names else {})
        )
        return values

    def frame(columns: Any, _: Any) -> Labelled:
        labels = {str(k): found for k, v in columns.items() for own, found in known if own is v}
        flat = {str(k): v for k, v in columns.items() if getattr(v, "ndim", 0) == 1}
        return Labelled(pandas.DataFrame({k: pandas.Series(v) for k, v in flat.items()}), labels)

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": frame,
        "haven_labelled": labelled,
        "Date": lambda days, _: pandas.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pandas.to_datetime(seconds, unit="s"),
    }
    data = stream.seekable_file().read()
    try:
        with warnings.catch_warnings(action="ignore"):  # Of classes that it reads as their parent.
            content = rdata.conversion.convert(rdata.parser.parse_data(data), classes)
    except Exception as error:  # The parser has no error class of its own.
        raise _damaged("R", error) from None
    objects = content if isinstance(content, dict) else {"data": content}
    frames = {str(name): found for name, found in objects.items() if isinstance(found, Labelled)}
    if not frames:
        raise InputError("the R file holds no data frame")
    if sheet is not None:
        return frames[sheet_named(list(frames), sheet)]
    scores = {name: wanted.matches(found.frame.columns) for name, found in frames.items()}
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
        if len(set(names.values())) < len(names):
            names = {code: f"{name} ({label(code)})" for code, name in names.items()}
        # 1 = yes and 2 = no are no quantities, and neither are a covariate's named codes.
        words = all(code in labels for code in names) and (
            roles.kind(role) == "covariate"
            or all(math.isfinite(number(name, ".")) for name in names.values())
        )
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
