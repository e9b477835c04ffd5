"""Find the data frames among R's objects, and give each column the meaning of its class.

rdata parses the file. Its converter is not used: that fails on any one object that it does not
know, such as a saved function, and keeps only the last of two columns with one name.
"""

from __future__ import annotations

import zoneinfo
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

from cpet_gym.files.arrays import CALENDAR, DAY, HOUR, MINUTE
from cpet_gym.files.messages import shown
from cpet_gym.support.errors import InputError

_INTEGER64_NA = np.iinfo(np.int64).min
_PLAIN_TYPES = ("LGL", "INT", "REAL", "STR")
_SPLIT_CLASSES = {"Period", "Interval"}
"""lubridate keeps part of each such value in attributes."""


class RObject(NamedTuple):
    """One of rdata's parsed objects, and the encoding of text that is not marked with its own."""

    node: Any
    encoding: str

    def pairs(self) -> Iterator[tuple[str, RObject]]:
        """The names and the items of a pair list, such as a workspace or an object's attributes."""
        node = self.node
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            item, node = node.value
            yield str(self._text(symbol.value)), self._replace(node=item)

    def items(self) -> Iterator[tuple[str, RObject]]:
        """The names and the items of a list, such as a data frame."""
        for name, item in zip(self.attribute("names"), self.node.value, strict=False):
            yield str(name), self._replace(node=item)

    def attributes(self) -> dict[str, RObject]:
        """All its attributes."""
        return dict(self._replace(node=self.node.attributes).pairs())

    def attribute(self, name: str) -> Any:
        """The values of one attribute; none if it is absent."""
        found = self.attributes().get(name)
        return () if found is None else found.values()

    def values(self) -> Any:
        """A vector as it is stored. NA is masked among integers, and is None among texts."""
        if self.node.info.type.name == "STR":
            return np.array([self._text(item) for item in self.node.value], dtype=object)
        return self.node.value

    def _text(self, node: Any) -> str | None:
        text = rdata.conversion.convert_char(node, default_encoding=self.encoding)
        return text.decode(errors="backslashreplace") if isinstance(text, bytes) else text


def data_frames(data: bytes, encoding: str | None) -> dict[str, RObject]:
    """The data frames in a file, which holds a workspace, a list of frames or a single one."""
    parsed = rdata.parser.parse_data(data)
    top = RObject(parsed.object, encoding or parsed.extra.encoding or "utf-8")
    if "data.frame" in top.attribute("class"):
        return {"data": top}
    objects = top.items() if top.node.info.type.name == "VEC" else top.pairs()
    return {name: found for name, found in objects if "data.frame" in found.attribute("class")}


def count_rows(frame: RObject) -> int:
    """The rows of a data frame. Those without names are stored as NA and then their number."""
    names = frame.attribute("row.names")
    return abs(int(names[1])) if np.ma.is_masked(names) else len(names)


def value_labels(column: RObject) -> dict[Any, str]:
    """What the codes of one of haven's labelled vectors stand for."""
    codes = column.attributes().get("labels")
    if codes is None or "haven_labelled" not in column.attribute("class"):
        return {}
    return dict(zip(codes.values().tolist(), codes.attribute("names"), strict=True))


def series(column: RObject, rows: int) -> Any:
    """A column with the values that R would write to a CSV file.

    Raises:
        InputError: It cannot be read. The message goes on from the column's name.
    """
    classes = {*column.attribute("class"), *column.attribute(".S3Class")}
    is_plain = column.node.info.type.name in _PLAIN_TYPES and not classes & _SPLIT_CLASSES
    if not is_plain or len(column.node.value) != rows:
        raise InputError("must hold one number or text in each row")
    stored = column.values()
    if "factor" in classes:
        levels = np.array([None, *column.attribute("levels")], dtype=object)
        return pd.Series(levels[np.ma.filled(stored, 0)], dtype=object)
    if "nanotime" in classes:
        return pd.Series(stored.view("datetime64[ns]"))
    if "integer64" in classes:
        integers = stored.view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == _INTEGER64_NA))
    values = pd.Series(stored)
    if "Date" in classes:
        return _times(np.floor(values.astype(float)) * DAY, "")
    if "POSIXct" in classes:
        return _times(values, next(iter(column.attribute("tzone")), ""))
    if classes & {"hms", "ITime"}:
        return values.where(np.isfinite(values)).map(_clock, na_action="ignore")
    absent = values.isin(list(column.attribute("na_values")))
    if "na_range" in column.attributes():
        absent |= values.between(*column.attribute("na_range"))
    return values.mask(absent)


def _times(seconds: Any, zone: str) -> Any:
    """Seconds from 1970 as the clocks of a time zone show them. With no zone, it is UTC."""
    microseconds = (seconds.where(seconds.between(*CALENDAR)) * 1e6).round()
    stamps = pd.Series(microseconds.to_numpy().astype("datetime64[us]"))
    if zone in ("", "UTC"):
        return stamps
    try:
        local = zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"has the unknown time zone {shown(zone)}") from None
    return stamps.dt.tz_localize("UTC").dt.tz_convert(local).dt.tz_localize(None)


def _clock(seconds: float) -> str:
    hours, rest = divmod(abs(seconds), HOUR)
    minutes, rest = divmod(rest, MINUTE)
    text = f"{hours:02.0f}:{minutes:02.0f}:{rest:09.6f}".rstrip("0").rstrip(".")
    return f"-{text}" if seconds < 0 else text
