"""Decide which rows are users, and build the `ExperimentLog` from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from cpet_gym.files.chunk import LABEL_ROLES, Chunk, Coded, cell
from cpet_gym.files.header import Header, folded
from cpet_gym.files.labels import MAX_LABELS, label, means_total, tidy
from cpet_gym.files.messages import listed, option, shown
from cpet_gym.files.numerals import number
from cpet_gym.files.readings import Readings
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.support.arrays import Bools, Ints
from cpet_gym.support.errors import InputError

_COUNT_NAMES = frozenset({"n", "counts", "freq", "frequency", "users", "n users", "weight"})


class LogBuilder:
    """Takes the chunks of one log, in order."""

    def __init__(self, header: Header, readings: Readings) -> None:
        self._header = header
        self._readings = readings
        self._numbers: dict[str, dict[str, int]] = {role: {} for role in LABEL_ROLES}
        # "Total" can be a real label, as in total against partial replacement. Only the whole log
        # tells, so these record the rows that have such a label, by role and label.
        self._half_blank_totals: Counter[tuple[str, str]] = Counter()
        self._full_totals: Counter[tuple[str, str]] = Counter()
        self._half_labelled: dict[str, set[str]] = {role: set() for role in LABEL_ROLES}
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
        labelled = users & ~(first | second)
        cells = self._numbered("encouragement", labels, labelled, chunk) * MAX_LABELS
        cells += self._numbered("treatment", labels, labelled, chunk)
        self._readings.add(chunk, cells, users, labelled)
        if (half := users & (first ^ second)).any():
            for role, (codes, texts) in labels.items():
                if len(met := self._half_labelled[role]) < MAX_LABELS:
                    met.update(texts[code] for code in np.unique(codes[half])[:MAX_LABELS])
        if labelled.any():
            self._last_row = chunk, len(labelled) - 1 - int(labelled[::-1].argmax())

    def finish(self) -> ExperimentLog:
        """The log of all the rows taken in."""
        cells = self._readings.cells()
        if cells.empty:
            if cells.dropped:
                raise InputError(
                    f"no row is complete: all {cells.dropped:,} users lack an encouragement, a "
                    "treatment or an outcome"
                )
            raise InputError("there are column names but no rows of users")
        self._refuse_labelled_total()
        for (role, text), users in self._half_blank_totals.items():
            if text in self._numbers[role]:
                cells.dropped += users
        log = cells.log(*(list(self._numbers[role]) for role in LABEL_ROLES))
        lost = [
            (role, text)
            for role, kept in zip(LABEL_ROLES, (log.encouragements, log.treatments), strict=True)
            for text in sorted({*self._numbers[role], *self._half_labelled[role]} - {*kept, ""})
        ]
        return replace(log, lost=tuple(lost))

    def doubts(self) -> Iterator[str]:
        """What was read as written, but may not be what the log's author meant."""
        for role, numbers in self._numbers.items():
            spellings = Counter(text.casefold() for text in numbers)
            if alike := sorted(text for text in numbers if spellings[text.casefold()] > 1):
                yield f"the {role}s {listed(alike)} differ only in case, and were kept apart."
        names, used = self._header.names, self._header.positions
        unused = [name for i, name in enumerate(names) if i not in used.values() and tidy(name)]
        if "count" not in used and len(unused) == 1 and folded(unused[0]) in _COUNT_NAMES:
            yield (
                f"each row was taken as one user. If the column {shown(unused[0])} counts users, "
                f"pass {option('count', tidy(unused[0]))}."
            )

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
                    mark = self._readings.settled or "."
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

    def _numbered(self, role: str, labels: dict[str, Coded], rows: Bools, chunk: Chunk) -> Ints:
        """Each row's label as a number below `MAX_LABELS`; arbitrary outside `rows`."""
        codes, texts = labels[role]
        numbers = self._numbers[role]
        if any(text and text not in numbers for text in texts):
            chosen = np.flatnonzero(rows)
            _, firsts = np.unique(codes[chosen], return_index=True)
            for row in np.sort(chosen[firsts]).tolist():
                if numbers.setdefault(texts[codes[row]], len(numbers)) == MAX_LABELS:
                    raise InputError(
                        f"{chunk.place(row)}: the {role} column {shown(self._header.name(role))} "
                        f"passes the limit of {MAX_LABELS} distinct labels "
                        f"({listed(list(numbers), 3)}). Is it an id? Name another with --{role} "
                        f"(in Python, {role}=)."
                    )
        return np.array([numbers.get(text, 0) for text in texts], dtype=np.int64)[codes]
