"""From a table's pieces to columns of users. `read_log` and an analysis both read through this.

`Reader.pieces` strikes the rows that are no users. A `Numbering` turns labels into codes, and
`Reader.keep` stores those beside the numbers, in little memory.
"""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from cpet_gym.files import arrays
from cpet_gym.files.arrays import Array, Coded, pa
from cpet_gym.files.labels import folded, in_order, label, tidy, visible
from cpet_gym.files.messages import listed, option, shown
from cpet_gym.files.numbers import number, plain_numbers
from cpet_gym.files.table import LABEL_ROLES, Column, Columns, Piece, Table
from cpet_gym.stats.experiment_log import DistinctRows
from cpet_gym.stats.grouping import Codes, Factor, combine, merge
from cpet_gym.support.arrays import Bools
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_SAMPLES

MAX_LABELS = 100
"""Distinct encouragements, and distinct treatments."""

BLANK = -1
"""The code of a missing label."""

EXTREMES = 11
"""Each piece's highest and lowest outcomes are never merged, so that outliers can be found."""

_TOTAL = re.compile(
    r"((.* )?(sub-?)?totals?( .*)?|sum|summe|gesamt\w*|somme|totaal|totale|mean|average):?", re.I
)
_COUNTED = "user|visitor|customer|subject|participant|recipient"
COUNT_NAME = re.compile(
    r"n|cnt|counts|count( ?star)? ?\(.*\)|freq|frequency|(sample|group) size|"
    rf"((n|num|number of|total|unique|distinct) )?({_COUNTED})s|({_COUNTED}) count"
)
"""The folded names, other than `count`, that a number of users usually has."""

Values: TypeAlias = dict[str, np.ndarray]
"""Some rows' codes and numbers, by their column's key."""


class TooManyLabelsError(InputError):
    """A column has passed its limit of distinct labels."""


class Numbering:
    """Gives a column's labels numbers that hold in every piece, in the order in which they occur.

    Args:
        limit: The most labels that it may have.
        advice: What to do about more.
        spell: Gives a cell's label, which is empty for a blank.
    """

    def __init__(
        self, column: Column, limit: int, advice: str, spell: Callable[[Any], str] = label
    ) -> None:
        self.numbers: dict[str, int] = {}
        self._column, self._limit, self._advice = column, limit, advice
        self._spell = functools.lru_cache(2 * limit, typed=True)(spell)
        self.dtype: Any = np.int8 if limit <= np.iinfo(np.int8).max else np.int32

    @classmethod
    def of_arms(cls, column: Column) -> Numbering:
        """That of the encouragements or of the treatments."""
        role = column.role
        advice = f"Is it an id? Name another with --{role} (in Python, {role}=)."
        if role == "treatment":
            advice = f"If it is an amount, pass --dose. {advice}"
        return cls(column, MAX_LABELS, advice)

    def codes(self, cells: Coded, piece: Piece) -> Codes:
        """Each row's number, or `BLANK`. It is arbitrary where the row is no user."""
        texts, numbers = [self._spell(value) for value in cells.values], self.numbers
        if any(text and text not in numbers for text in texts):
            backwards = np.flatnonzero(piece.users)[::-1]
            firsts = np.full(len(texts), BLANK)
            firsts[cells.codes[backwards]] = backwards
            for row in np.sort(firsts[firsts >= 0]).tolist():
                text = texts[cells.codes[row]]
                if text and numbers.setdefault(text, len(numbers)) == self._limit:
                    raise TooManyLabelsError(
                        f"{piece.place(row)}: the {self._column.role} column "
                        f"{shown(self._column.name)} passes the limit of {self._limit:,} distinct "
                        f"labels with {shown(text)}. {self._advice}"
                    )
        return np.array([numbers.get(text, BLANK) for text in texts], dtype=self.dtype)[cells.codes]

    def factor(self, codes: Codes, order: Callable[[Sequence[str]], list[int]]) -> Factor:
        """The column of these `codes`, with the labels in use put in `order`."""
        factor = Factor(codes, tuple(self.numbers)).in_use()
        places = order(factor.labels)
        return factor.recoded(np.argsort(places), [factor.labels[i] for i in places])


class Reader:
    """Reads these columns of a table once.

    Args:
        merging: Makes fewer rows of a piece's rows, as `merge_cells` does. None keeps them all.

    Attributes:
        arms: The numbering of the encouragements, and that of the treatments.
        missing: By column, the users who lack it, by their encouragement's label, which is empty
            for those who have none. A user is counted once.
    """

    def __init__(
        self, table: Table, columns: Columns, merging: Callable[[Values], Values] | None
    ) -> None:
        self._table, self._columns, self.merging = table, columns, merging
        self.arms = {role: Numbering.of_arms(columns[role]) for role in LABEL_ROLES}
        self.missing: dict[str, Counter[str]] = {}
        self._with_hidden: set[str] = set()
        # A bytearray grows in place. A list of pieces would need twice the memory to be joined.
        self._buffers: dict[str, tuple[np.dtype, bytearray]] = {}
        # "Total" can be a real label, as in total against partial replacement. Only the whole log
        # tells, so these count the users and the rows that have such a label, by role and label.
        self._totals_beside_blanks: Counter[tuple[str, str]] = Counter()
        self._totals_beside_labels: Counter[tuple[str, str]] = Counter()
        self._last_row: tuple[Piece, int] | None = None

    def pieces(self) -> Iterator[Piece]:
        """The pieces that have `users`: rows that are not empty, a total or the header again."""
        for piece in self._table.pieces(self._columns):
            labels = {}
            for role in LABEL_ROLES:
                codes, values = piece.coded(role)
                labels[role] = Coded(codes, [label(value) for value in values])
            first, second = (cells.where(lambda text: not text) for cells in labels.values())
            self._strike_headers(piece, labels)
            if piece.whole_rows:
                _strike_unlabelled(piece, first & second)
                self._strike_totals(piece, labels, first | second)
            labelled = piece.users & ~(first | second)
            if labelled.any():
                self._last_row = piece, len(labelled) - 1 - int(labelled[::-1].argmax())
            for key, column in self._columns.items():
                is_text = column.form not in ("number", "count", "weight")
                if column.asked and is_text and hides_characters(piece.batch[key]):
                    self._with_hidden.add(column.name)
            if piece.users.any():
                yield piece

    def keep(self, piece: Piece, values: Values, blanks: Mapping[str, Bools]) -> None:
        """Store the `values` of a piece's users, less those who have `blanks` in some column."""
        kept, counts = piece.users.copy(), values.get("count")
        for key, is_blank in blanks.items():
            lost = kept & is_blank
            if lost.any():
                labels = [*self.arms["encouragement"].numbers, ""]
                arms = values["encouragement"][lost].astype(np.intp) % len(labels)
                users = np.bincount(arms, None if counts is None else counts[lost])
                lacking = {labels[i]: int(users[i]) for i in np.flatnonzero(users)}
                self.missing.setdefault(key, Counter()).update(lacking)
                kept &= ~lost
        for key in values.keys() & {"count", "weight"}:
            kept &= values[key] > 0
        if not kept.any():
            return
        if not kept.all():
            values = {key: each[kept] for key, each in values.items()}
        for key, each in (self.merging(values) if self.merging else values).items():
            _, buffer = self._buffers.setdefault(key, (each.dtype, bytearray()))
            buffer += np.ascontiguousarray(each).data

    def size(self, key: str) -> int:
        """The bytes that are kept of one column, with its further parts."""
        return sum(len(kept) for k, (_, kept) in self._buffers.items() if k.endswith(key))

    def forget(self, key: str) -> None:
        """Free all that was kept of one column. Its further parts have keys that end in its own."""
        self._buffers = {k: kept for k, kept in self._buffers.items() if not k.endswith(key)}

    def finish(self) -> dict[str, Any]:
        """Hand over all that was kept, with the encouragement and the treatment as `Factor`s."""
        buffers, self._buffers = self._buffers, {}
        found = {key: np.frombuffer(buffer, dtype) for key, (dtype, buffer) in buffers.items()}
        if not (found or self.dropped):
            raise InputError("there are column names but no rows of users")
        if not found:
            lacking = " or ".join(f"the {self._columns[key].title}" for key in self.missing)
            raise InputError(f"no row is complete: all {self.dropped:,} users lack {lacking}")
        if "count" in found and (total := found["count"].sum()) > MAX_SAMPLES:
            raise InputError(f"the counts add up to {total:,.0f}; the limit is {MAX_SAMPLES:,}")
        self._refuse_labelled_total()
        for (role, text), users in self._totals_beside_blanks.items():
            if users and text in self.arms[role].numbers:
                self.missing.setdefault("encouragement", Counter())[""] += users
        factors = {role: self.arms[role].factor(found.pop(role), in_order) for role in LABEL_ROLES}
        self._table.doubt_spelling(text for each in factors.values() for text in each.labels)
        return factors | found

    @property
    def dropped(self) -> int:
        """Users left out because a value was missing."""
        return sum(users.total() for users in self.missing.values())

    def lost(self, found: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
        """`(role, label)` of each encouragement or treatment that is not among those `found`."""
        return tuple(
            (role, text)
            for role, numbering in self.arms.items()
            for text in sorted({*numbering.numbers} - {*found[role].labels})
        )

    def notes(self) -> list[str]:
        """What was changed in the labels."""
        if not self._with_hidden:
            return []
        return [
            f"In {listed(sorted(self._with_hidden))}, colour codes or invisible characters were "
            "left out, and labels that differ only by them were merged."
        ]

    def _strike_headers(self, piece: Piece, labels: Mapping[str, Coded]) -> None:
        """The header comes again where files were appended."""
        names = set(map(folded, self._table.names)) - {""}
        first, second = (c.where(lambda text: folded(text) in names) for c in labels.values())
        if not (first & second).any():
            return
        # "treatment" is a common label too, so the outcome must also be a column's name.
        outcomes = piece.batch["outcome"]
        is_word = ~(plain_numbers(outcomes, ".")[1] | plain_numbers(outcomes, ",")[1])
        rows = np.flatnonzero(first & second & is_word)
        words = arrays.coded(outcomes.take(arrays.of_numpy(rows)))
        for row in rows[words.where(lambda value: folded(value) in names)].tolist():
            cells = {key: arrays.cell(piece.batch[key], row) for key in self._columns}
            if all(folded(cells[key]) == folded(c.name) for key, c in self._columns.items()):
                piece.users[row] = False
            elif not np.isfinite(number(cells["outcome"], ".")):  # Names such as y are data too.
                raise InputError(
                    f"{piece.place(row)} repeats the header with its columns in another order. "
                    "Give the appended rows the order of the first header."
                )

    def _strike_totals(self, piece: Piece, labels: Mapping[str, Coded], has_blank: Bools) -> None:
        """A totals row has a label such as "Total" beside a blank one."""
        for role, (codes, texts) in labels.items():
            for code in [i for i, text in enumerate(texts) if _TOTAL.fullmatch(text)][:MAX_LABELS]:
                rows = (codes == code) & piece.users
                self._totals_beside_labels[role, texts[code]] += int((rows & ~has_blank).sum())
                for row in np.flatnonzero(rows & has_blank).tolist():
                    piece.users[row] = False
                    count = piece.coded("count").at(row) if "count" in piece.columns else 1
                    if 0 <= (users := number(count, ".")) < np.inf:
                        self._totals_beside_blanks[role, texts[code]] += int(users)

    def _refuse_labelled_total(self) -> None:
        if self._last_row is None:
            return
        piece, row = self._last_row
        for role in LABEL_ROLES:
            text = label(piece.coded(role).at(row))
            if self._totals_beside_labels[role, text] == 1:
                raise InputError(
                    f"{piece.place(row)} looks like a totals row: it is the last, and the only one "
                    f"whose {role} is {shown(text)}. Delete it, or if it is data, move it up."
                )


def _strike_unlabelled(piece: Piece, has_no_label: Bools) -> None:
    """A row with neither label is a user, unless it is empty or opens with a word like "Total"."""
    rows = np.flatnonzero(has_no_label)
    if len(rows) and piece.whole_rows:
        for row, cells in zip(rows, piece.whole_rows(rows), strict=True):
            opening = next(filter(None, (tidy(str(value)) for value in cells)), "")
            if not opening or _TOTAL.fullmatch(opening):
                piece.users[row] = False


def hides_characters(array: Array) -> bool:
    """Whether a column has any text that `visible` changes."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary
    if pa.types.is_union(array.type):
        array = array.field(0)
    if array.type != pa.string():
        return False
    content = arrays.bytes_of(array)[0]
    codes = np.frombuffer(content, dtype=np.uint8)
    if not content or ord(" ") <= codes.min() <= codes.max() <= ord("~"):
        return False
    text = content.decode(errors="replace")
    return visible(text) != text


def may_count(name: str) -> bool:
    """Whether a column is named as if it counted each row's users."""
    return COUNT_NAME.fullmatch(folded(name)) is not None or folded(name) == "weight"


def doubt_count(table: Table, unused: Sequence[str]) -> None:
    """In a log without a count, doubt the only spare column if it is named like one."""
    if len(unused) == 1 and may_count(unused[0]):
        table.doubts.append(
            f"each row was taken as one user. If the column {shown(unused[0])} counts users, pass "
            f"{option('count', unused[0])}."
        )


def merge_cells(columns: Values) -> Values:
    """One row for each combination of labels, with the mean and the squares of its outcomes.

    Outcomes of zero stay apart from the others, so that the share of users who have one is known.
    So do the rows that a column named `apart` marks.
    """
    outcomes = columns["outcome"]
    labels = {role: c for role, c in columns.items() if role not in ("outcome", "count", "apart")}
    parts = [(codes - codes.min(), int(np.ptp(codes)) + 1) for codes in labels.values()]
    cells, size = combine([*parts, ((outcomes == 0).astype(np.int8), 2)])
    cells = cells.astype(np.intp)
    extremes = np.arange(len(outcomes))
    if len(outcomes) > 2 * EXTREMES:
        ranked = np.sort(outcomes)
        low, high = ranked[EXTREMES - 1], ranked[-EXTREMES]
        ends = outcomes < low, outcomes == low, outcomes == high, outcomes > high
        extremes = np.unique(np.concatenate([np.flatnonzero(end)[:EXTREMES] for end in ends]))
    if "apart" in columns:
        labels["apart"] = columns["apart"]
        extremes = np.union1d(extremes, np.flatnonzero(columns["apart"]))
    cells[extremes] = size + np.arange(len(extremes))
    size += len(extremes)
    counts, anchors, excess, squares = merge(cells, size, outcomes, columns.get("count"))
    examples = np.zeros(size, dtype=np.intp)
    examples[cells] = np.arange(len(cells))
    merged = {role: codes[examples] for role, codes in labels.items()}
    merged |= {"outcome": anchors, "count": counts, "excess": excess, "squares": squares}
    return {role: values[counts > 0] for role, values in merged.items()}


def merge_equal(columns: Values) -> Values:
    """Rows sorted by encouragement, treatment and outcome, with equal ones merged."""
    cells = columns["encouragement"].astype(np.int16) * MAX_LABELS + columns["treatment"]
    # Faster than lexsort: a stable sort of 16-bit keys is a radix sort.
    order = np.argsort(columns["outcome"])
    order = order[np.argsort(cells[order], kind="stable")]
    cells, outcomes = cells[order], columns["outcome"][order]
    changes = (cells[1:] != cells[:-1]) | (outcomes[1:] != outcomes[:-1])
    starts = np.flatnonzero(np.append(True, changes))
    merged = {role: values[order[starts]] for role, values in columns.items()}
    # Adding zero turns −0.0 into 0.0, whichever came first.
    merged["outcome"] += 0.0
    counts = columns["count"][order] if "count" in columns else np.ones(len(order))
    return {**merged, "count": np.add.reduceat(counts, starts)}


def distinct_rows(
    encouragement: Factor, treatment: Factor, outcome: np.ndarray, count: np.ndarray | None = None
) -> DistinctRows:
    """`ExperimentLog.distinct`, from rows whose outcomes were not merged."""
    columns = {"encouragement": encouragement.codes, "treatment": treatment.codes}
    merged = merge_equal(
        columns | {"outcome": outcome} | ({} if count is None else {"count": count})
    )
    outcome = merged.pop("outcome")
    return DistinctRows(outcome=outcome, **{k: v.astype(np.int64) for k, v in merged.items()})
