"""Decide which rows are users, and build the `Rows` from them."""

from __future__ import annotations

from collections import Counter
from typing import cast

import numpy as np

from cpet_gym.files.chunk import LABEL_ROLES, Chunk, Coded, cell
from cpet_gym.files.columns.header import Header, folded
from cpet_gym.files.columns.labels import MAX_LABELS, label, means_total, tidy
from cpet_gym.files.columns.numbers import number
from cpet_gym.files.messages import shown
from cpet_gym.files.rows.decimal_marks import DecimalMarks
from cpet_gym.files.rows.interpreter import Interpreter, Meanings
from cpet_gym.files.rows.tally import Merging, Tally
from cpet_gym.stats.rows import Rows
from cpet_gym.support.arrays import Bools, Ints
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_SAMPLES

_UNMERGED = (
    *("covariate", "cluster", "weight", "id", "sum_by", "first_by"),
    *("sd", "dose", "spare", "clock"),
)
"""With a column of one of these kinds, every row is kept."""


class LogBuilder:
    """Takes the chunks of one log, in order."""

    def __init__(
        self, header: Header, marks: DecimalMarks, meanings: Meanings, merging: Merging
    ) -> None:
        self._header = header
        self._marks = marks
        self._columns = Interpreter(header, meanings)
        if header.of_kind(*_UNMERGED) or "moment" in header.forms.values():
            merging = "none"
        marks.start(Tally(merging), self._columns.titles)
        # "Total" can be a real label, as in total against partial replacement. Only the whole log
        # tells, so these record the rows that have such a label, by role and label.
        self._half_blank_totals: Counter[tuple[str, str]] = Counter()
        self._full_totals: Counter[tuple[str, str]] = Counter()
        self._last_row: tuple[Chunk, int] | None = None

    def add(self, chunk: Chunk) -> None:
        """Take in the next rows."""
        labels = {}
        for role in LABEL_ROLES:
            codes, values = cast(Coded, chunk.columns[role])
            labels[role] = Coded(codes, [label(value) for value in values])
        first, second = (column.where(lambda text: not text) for column in labels.values())
        users = ~self._repeated_headers(chunk, labels)
        if chunk.whole_rows:
            self._skip_unlabelled(chunk, np.flatnonzero(first & second), users)
            self._skip_totals(chunk, labels, first | second, users)
        self._columns.add(chunk, users, self._marks)
        labelled = users & ~(first | second)
        if labelled.any():
            self._last_row = chunk, len(labelled) - 1 - int(labelled[::-1].argmax())

    def finish(self) -> Rows:
        """All the rows taken in."""
        tally = self._marks.tally()
        columns = tally.columns()
        if not columns:
            dropped = sum(users.sum() for users in tally.missing.values())
            if not dropped:
                raise InputError("there are column names but no rows of users")
            lacking = " or ".join(f"the {self._columns.titles[role]}" for role in tally.missing)
            raise InputError(f"no row is complete: all {dropped:,.0f} users lack {lacking}")
        total = columns["count"].sum() if "count" in columns else 0
        if total > MAX_SAMPLES:
            raise InputError(f"the counts add up to {total:,.0f}; the limit is {MAX_SAMPLES:,}")
        self._refuse_labelled_total()
        for (role, text), users in self._half_blank_totals.items():
            if text in self._columns.numberings[role].numbers:
                tally.missing.setdefault("encouragement", np.zeros(MAX_LABELS + 1))[-1] += users
        return self._columns.rows(columns, tally, self._marks.unit("outcome"))

    def _repeated_headers(self, chunk: Chunk, labels: dict[str, Coded]) -> Bools:
        """The rows that repeat the header, as they do where files were appended."""
        names = set(map(folded, self._header.names)) - {""}
        first, second = (c.where(lambda text: folded(text) in names) for c in labels.values())
        repeats, outcomes = first & second, chunk.columns["outcome"]
        # "treatment" is a common label too, so the outcome must also be a column's name.
        if not (isinstance(outcomes, Coded) and repeats.any()):
            return np.zeros_like(repeats)
        repeats &= outcomes.where(lambda value: folded(value) in names)
        for row in np.flatnonzero(repeats).tolist():
            if any(
                folded(cell(column, row)) != folded(self._header.name(role))
                for role, column in chunk.columns.items()
                if isinstance(column, Coded)
            ):
                if np.isfinite(number(cell(outcomes, row), ".")):
                    repeats[row] = False  # Data after all, under short names such as x and y.
                    continue
                raise InputError(
                    f"{chunk.place(row)} repeats the header with its columns in another order. "
                    "Give the appended rows the order of the first header."
                )
        return repeats

    def _skip_unlabelled(self, chunk: Chunk, rows: Ints, users: Bools) -> None:
        """Of the `rows` with neither label, strike the empty ones and the totals from `users`."""
        if not (len(rows) and chunk.whole_rows):
            return
        for row, cells in zip(rows, chunk.whole_rows(rows.tolist()), strict=True):
            opening = next(filter(None, (tidy(str(value)) for value in cells)), "")
            if not opening or means_total(opening):
                users[row] = False

    def _skip_totals(
        self, chunk: Chunk, labels: dict[str, Coded], blank: Bools, users: Bools
    ) -> None:
        """Strike from `users` the rows with a label such as "Total" beside a blank one."""
        for role, (codes, texts) in labels.items():
            for code in [code for code, text in enumerate(texts) if means_total(text)][:MAX_LABELS]:
                rows = (codes == code) & users
                self._full_totals[role, texts[code]] += int(np.count_nonzero(rows & ~blank))
                rows &= blank
                users &= ~rows
                counts = chunk.columns.get("count")
                for row in np.flatnonzero(rows).tolist():
                    mark = self._marks.settled or "."
                    size = 1.0 if counts is None else number(cell(counts, row), mark)
                    self._half_blank_totals[role, texts[code]] += (
                        int(size) if 0 <= size < np.inf else 0
                    )

    def _refuse_labelled_total(self) -> None:
        if self._last_row is None:
            return
        chunk, row = self._last_row
        for role in LABEL_ROLES:
            text = label(cell(chunk.columns[role], row))
            if self._full_totals[role, text] == 1:
                raise InputError(
                    f"{chunk.place(row)} looks like a totals row: it is the last, and the only one "
                    f"whose {role} is {shown(text)}. Delete it, or if it is data, move it up."
                )
