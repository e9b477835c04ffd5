"""Turn Arrow arrays into columns.

Buffers are read directly because `to_numpy` imports pandas where it is installed, which takes
longer than reading two million rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cpet_gym.files import keys
from cpet_gym.files.chunk import CHUNK_ROWS, Coded, Column
from cpet_gym.files.roles import TIME_OF_DAY, Form


def column(array: Any, form: Form) -> Column:
    """`array` as floats or keys if `form` asks for them and its type allows, else coded."""
    import pyarrow as pa

    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_dictionary(array.type) and len(array.dictionary) > max(len(array), CHUNK_ROWS):
        array = array.dictionary_decode()  # A slice carries the whole column's dictionary.
    kind = array.type
    if pa.types.is_nested(kind):
        raise TypeError("nested values")
    text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if form == "key" and len(array) and (text or pa.types.is_integer(kind)):
        return keys.of_arrow(array)
    if form == "day" and (text or pa.types.is_timestamp(kind)):
        from pyarrow import compute

        array = compute.replace_substring_regex(array.cast(pa.string()), TIME_OF_DAY, "")
    if form == "number" and (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        if kind != pa.float64():
            array = array.cast(pa.float64(), safe=False)
        return _values(array, "f8", "f8", np.nan)
    if kind == pa.float32():
        array = array.cast(pa.string())  # Widening would spell 0.1 as 0.10000000149.
    if not pa.types.is_dictionary(kind):
        array = array.dictionary_encode()
    values, indices = array.dictionary.to_pylist(), array.indices
    stored = str(indices.type)
    codes = _values(indices, stored, "i8", len(values))
    return Coded(codes, [*values, None] if indices.null_count else values)


def _values(array: Any, stored: str, wanted: str, missing: float) -> Any:
    if not len(array):
        return np.empty(0, dtype=wanted)
    validity, data = array.buffers()
    end = array.offset + len(array)
    values = np.frombuffer(data, dtype=stored, count=end)[array.offset :].astype(wanted)
    if array.null_count:
        packed = np.frombuffer(validity, dtype=np.uint8)[array.offset // 8 : (end + 7) // 8]
        valid = np.unpackbits(packed, bitorder="little")[array.offset % 8 :][: len(array)]
        values[valid == 0] = missing
    return values
