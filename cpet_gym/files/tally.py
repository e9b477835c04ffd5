"""Keep a log's complete rows, in as little memory as their use allows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, TypeAlias

import numpy as np

from cpet_gym.files.cells import Columns, merge_cells, merge_equal
from cpet_gym.files.labels import MAX_LABELS
from cpet_gym.support.arrays import Bools

Merging: TypeAlias = Literal["none", "equal", "cells"]
"""Which rows become one: none, equal ones, or those that differ only in their outcome."""


class Tally:
    """Columns that grow chunk by chunk, and the users left out.

    Attributes:
        missing: For each role, the users who lack it, by their encouragement's number. The last
            entry counts those who have no encouragement. A user is counted once.
        filled: The users whose blank was replaced, by role.
    """

    def __init__(self, merging: Merging) -> None:
        self.missing: dict[str, np.ndarray] = {}
        self.filled: dict[str, int] = {}
        self._merging = merging
        # A bytearray grows in place. A list of chunks would need twice the memory to be joined.
        self._buffers: dict[str, tuple[np.dtype, bytearray]] = {}

    def add(self, columns: Columns, users: Bools, blanks: Mapping[str, Bools]) -> None:
        """Take in the rows that are `users`, less those that have `blanks`."""
        kept, counts = users.copy(), columns.get("count")
        for role, blank in blanks.items():
            if (lost := kept & blank).any():
                arms = columns["encouragement"][lost].astype(np.intp) % (MAX_LABELS + 1)
                lacking = np.bincount(
                    arms, None if counts is None else counts[lost], MAX_LABELS + 1
                )
                self.missing[role] = self.missing.get(role, 0.0) + lacking
                kept &= ~lost
        for role in ("count", "weight"):
            if role in columns:
                kept &= columns[role] > 0
        if not kept.any():
            return
        if not kept.all():
            columns = {role: values[kept] for role, values in columns.items()}
        if self._merging != "none":
            columns = (merge_equal if self._merging == "equal" else merge_cells)(columns)
        for role, values in columns.items():
            _, buffer = self._buffers.setdefault(role, (values.dtype, bytearray()))
            buffer += np.ascontiguousarray(values).data

    def columns(self) -> Columns:
        """Hand over every column. The tally is then empty."""
        buffers, self._buffers = self._buffers, {}
        return {role: np.frombuffer(buffer, dtype) for role, (dtype, buffer) in buffers.items()}
