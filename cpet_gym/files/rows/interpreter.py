"""Turn the cells of each role's column into codes, numbers or keys."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from cpet_gym.files.chunk import LABEL_ROLES, Chunk, Coded, Column, Moments, cell
from cpet_gym.files.columns import keys, roles, times
from cpet_gym.files.columns.header import MAIN_ROLES, Header, folded
from cpet_gym.files.columns.labels import (
    BLANK,
    MAX_LABELS,
    Numbering,
    TooManyLabelsError,
    label,
    tidy,
)
from cpet_gym.files.columns.numbers import number
from cpet_gym.files.messages import listed, shown
from cpet_gym.files.rows.decimal_marks import DecimalMarks
from cpet_gym.files.rows.tally import Columns, Tally
from cpet_gym.stats.rows import Rows, combine
from cpet_gym.support.arrays import Bools, Floats
from cpet_gym.support.errors import InputError
from cpet_gym.support.limits import MAX_SEGMENTS

MAX_STRATA = 100_000
"""Periods, strata, and combinations of them."""

MAX_COVARIATES = 200
"""A category counts once for each of its values but the first."""

NEEDS_COUNT = "{} describes groups of users, so name the column of their sizes with --count"

_BLANK_LABEL = "(blank)"
_CLOCK = "clock:"
"""Before a role, this names the stored column of its times of day."""

_OFF, _ON, _BLANK, _OTHER = range(4)


@dataclass(frozen=True)
class Meanings:
    """What the user says that some cells mean.

    Attributes:
        good: The value of a two-valued text outcome that counts as 1.
        blank_outcome, blank_treatment: What stands in for a missing value.
    """

    good: str | None = None
    blank_outcome: Any = None
    blank_treatment: Any = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not label(value):
                raise InputError(f"{name} must not be blank, or a word for missing: {shown(value)}")
        if not math.isfinite(self.outcome_filler or 0):
            raise InputError(f"blank_outcome must be a number, not {shown(self.blank_outcome)}")

    @property
    def outcome_filler(self) -> float | None:
        """The number that a blank outcome stands for."""
        if self.blank_outcome is None:
            return None
        if self.good is None:
            return number(self.blank_outcome, ".")
        return float(_spelled(self.blank_outcome) == _spelled(self.good))

    @property
    def dose_filler(self) -> float:
        """The amount that a blank treatment stands for."""
        amount = number(self.blank_treatment, ".")
        if not math.isfinite(amount):
            raise InputError(
                f"with --dose, a blank stands for an amount, not for "
                f"{shown(self.blank_treatment)}. If it means none, pass --blank-treatment 0."
            )
        return amount


class Interpreter:
    """Interprets the chunks of one log, and at the end assembles its `Rows`."""

    def __init__(self, header: Header, meanings: Meanings) -> None:
        self._header, self._meanings = header, meanings
        self.titles = {role: _title(header, role) for role in header.positions}
        self.numberings = {role: self._numbering(role) for role in LABEL_ROLES}
        for role in header.of_kind("period", "strata", "suspect", "segment", "trait"):
            self.numberings[role] = self._numbering(role)
        if meanings.good is not None:
            self.numberings["outcome"] = self._numbering("outcome")
        self._undecided = header.of_kind("covariate")
        self._abandoned: set[str] = set()

    def add(self, chunk: Chunk, users: Bools, marks: DecimalMarks) -> None:
        """Hand a chunk's `users` to the tally of each decimal mark."""
        if not users.any():
            return
        self._decide_covariates(chunk, users)
        header, meanings = self._header, self._meanings
        cells, filled = dict(chunk.columns), {}
        fillers = {"outcome": meanings.outcome_filler}
        if meanings.blank_treatment is not None and "dose" in cells:
            fillers["dose"] = meanings.dose_filler
        elif meanings.blank_treatment is not None:
            filled["treatment"] = np.zeros_like(users)
            for role in header.of_kind("treatment"):
                codes, values = column = cast(Coded, cells[role])
                filled["treatment"] |= column.where(lambda value: not label(value))
                cells[role] = Coded(codes, [label(v) or meanings.blank_treatment for v in values])
        for role in LABEL_ROLES:
            dummies = header.of_kind(role)
            if len(dummies) > 1:
                cells[role] = arms(header, {r: cells[r] for r in dummies}, users, chunk)

        shared: Columns = {}
        for role, form in header.forms.items():
            if form == "moment":
                cells[role], shared[_CLOCK + role] = _moments(cells[role])
            elif form == "key":
                shared[role] = _keys(cells[role])
            elif roles.kind(role) == "clock":
                shared[role] = _clocks(cast(Coded, cells[role]))
        shared |= {r: self._codes(r, cells[r], users, chunk) for r in self.numberings}
        if meanings.good is not None:
            good = [text == _spelled(meanings.good) for text in self.numberings["outcome"].numbers]
            shared["outcome"] = np.array([*good, np.nan])[shared["outcome"]]
        numeric = [r for r, form in header.forms.items() if form == "number" and r not in shared]
        for tally, numbers in marks.read(chunk, numeric, users):
            columns = shared | numbers
            for role, filler in fillers.items():
                if filler is not None:
                    name = roles.flag_of(role)
                    filled[name] = np.isnan(columns[role])
                    columns[role] = np.where(filled[name], filler, columns[role])
            for role, rows in filled.items():
                sizes = columns["count"][rows & users] if "count" in columns else rows & users
                tally.filled[role] = tally.filled.get(role, 0) + int(sizes.sum())
            if "sd" in columns:
                columns["squares"] = self._squares(columns, users, chunk)
            tally.add(columns, users, self._blanks(columns))

    def _squares(self, columns: Columns, users: Bools, chunk: Chunk) -> Floats:
        """Takes out the sample standard deviations, and gives each row's sum of squares."""
        if "count" not in columns:
            raise InputError(NEEDS_COUNT.format("sd"))
        spreads, freedom = columns.pop("sd"), np.maximum(columns["count"] - 1, 0)
        is_needed = users & (freedom > 0) & ~np.isnan(columns["outcome"])
        bad = is_needed & ~(spreads >= 0)
        if bad.any():
            raise InputError(
                f"{chunk.place(int(bad.argmax()))}: the {self.titles['sd']} must be a number from "
                "0. It may be blank only for a row of one user."
            )
        return np.where(is_needed, spreads**2 * freedom, 0.0)

    def rows(self, columns: Columns, tally: Tally, unit: str) -> Rows:
        """The `Rows` of the finished `columns`."""
        header = self._header
        self._check_good()
        found: dict[str, Any] = {}
        for role in list(columns):
            values = columns.pop(role)
            if role in self.numberings and role != "outcome" and role not in self._abandoned:
                timed = roles.kind(role) in ("period", "strata", "suspect")
                found[role] = self.numberings[role].factor(values, times.in_time if timed else None)
            elif role not in self._abandoned:
                found[role] = values
        named: dict[str, Any] = {
            field: {tidy(header.name(r)): found.pop(r) for r in header.of_kind(kind) if r in found}
            for kind, field in _FIELDS.items()
        }
        suspects = named["suspects"].items()
        named["suspects"] = {name: s for name, s in suspects if s.labels != (_BLANK_LABEL,)}
        clocks = {r: found.pop(_CLOCK + r) for r in header.forms if _CLOCK + r in found}
        for role in header.of_kind("sum_by", "first_by"):
            found["user"] = found.pop(role)
        known = [*self.numberings["encouragement"].numbers]
        known += [""] * (MAX_LABELS + 1 - len(known))
        rows = Rows(
            **found,
            **named,
            clocks={tidy(header.name(r)): clocks[r] for r in clocks if r not in self._abandoned},
            unused=tuple(header.unused),
            sizes=header.sizes,
            unit=unit,
            names={
                role: "/".join(tidy(header.name(r)) for r in header.of_kind(role))
                for role in header.positions
                if role == roles.kind(role) and role not in _FIELDS
            },
            missing={
                self.titles[role]: {known[i]: int(users[i]) for i in np.flatnonzero(users)}
                for role, users in tally.missing.items()
                if users.any()
            },
            lost=tuple(
                (role, text)
                for role in LABEL_ROLES
                for text in sorted({*self.numberings[role].numbers} - {*found[role].labels})
            ),
            notes=tuple(self._notes(tally, unit)),
        )
        if rows.dose is None:
            return rows
        # The column of encouragements stood in for that of treatments.
        names = {**rows.names, "treatment": rows.names["dose"]}
        lost = tuple((role, text) for role, text in rows.lost if role != "treatment")
        return replace(rows, names=names, lost=lost).with_dose(rows.dose)

    def _notes(self, tally: Tally, unit: str) -> list[str]:
        notes = [
            f"The {role} is blank for {users:,} users. As asked, that was read as "
            f"{shown(getattr(self._meanings, f'blank_{role}'))}."
            for role, users in tally.filled.items()
            if users
        ]
        for role in self._header.of_kind("clock"):
            day = role.removeprefix(_CLOCK)
            if roles.kind(day) != "suspect":
                names = [shown(self._header.name(each)) for each in (role, day)]
                notes.append(f"{names[0]} was read as the time of day within {names[1]}.")
        if self._meanings.good is not None:
            notes.append(f"The outcome is the share of users with {shown(self._meanings.good)}.")
        if unit:
            notes.append(f"Outcomes are in {'percentage points' if unit == '%' else unit.upper()}.")
        return notes

    def _numbering(self, role: str) -> Numbering:
        kind = roles.kind(role)
        title = f"{kind} column {shown(self._header.name(role))}"
        if kind in LABEL_ROLES:
            advice = f"Is it an id? Name another with --{role} (in Python, {role}=)."
            if kind == "treatment":
                advice = f"If it is an amount, pass --dose. {advice}"
            return Numbering(title, MAX_LABELS, advice)
        if kind == "outcome":
            return Numbering(title, 2, "With --good, it must have two values.", _spelled)
        if kind == "covariate":
            advice = "Pass a category with so many values as --strata."
            # A category's first value needs no slope.
            return Numbering(title, MAX_COVARIATES + 1, advice, lambda v: label(v) or _BLANK_LABEL)
        if kind in ("segment", "trait"):
            advice = "Merge its values into fewer kinds of user."
            return Numbering(title, MAX_SEGMENTS, advice, lambda v: label(v) or _BLANK_LABEL)
        blank = _BLANK_LABEL if kind == "suspect" else ""
        cut = times.day if self._header.forms[role] == "day" else str
        advice = "Use a coarser column, such as the day. For an id, use --cluster."
        return Numbering(title, MAX_STRATA, advice, lambda value: cut(label(value)) or blank)

    def _codes(self, role: str, column: Column, users: Bools, chunk: Chunk) -> np.ndarray:
        if not isinstance(column, Coded):  # Categories that this chunk's source took for numbers.
            values, codes = np.unique(column, return_inverse=True)
            column = Coded(codes, values.tolist())
        if role not in self._abandoned:
            try:
                return self.numberings[role].codes(column, users, chunk)
            except TooManyLabelsError:
                if roles.kind(role) not in ("suspect", "trait"):
                    raise
                self._abandoned.add(role)
        return np.zeros(len(users), dtype=np.int32)

    def _decide_covariates(self, chunk: Chunk, users: Bools) -> None:
        """A covariate is a category if its first rows hold words, unless they are stray ones."""
        for role in self._undecided:
            column = chunk.columns[role]
            if isinstance(column, Coded):
                values = [column.values[code] for code in np.unique(column.codes[users])]
                read = np.abs([[number(value, mark) for mark in ".,"] for value in values])
                numbers, words = np.isfinite(read).any(axis=1), np.isinf(read).all(axis=1)
                if words.any() and numbers.sum() <= max(10, words.sum()):
                    self.numberings[role] = self._numbering(role)
        self._undecided = []

    def _blanks(self, columns: Columns) -> dict[str, Bools]:
        blanks = {role: columns[role] == BLANK for role in LABEL_ROLES}
        blanks |= {
            r: np.isnan(columns[r]) for r in self._header.of_kind("dose", "outcome", "weight")
        }
        blanks |= {r: columns[r] == BLANK for r in self._header.of_kind("period", "strata")}
        with_ids = self._header.of_kind("cluster", "sum_by", "first_by")
        return blanks | {r: columns[r] == keys.MISSING for r in with_ids}

    def _check_good(self) -> None:
        good = self._meanings.good
        if good is None:
            return
        seen = self.numberings["outcome"].numbers
        if _spelled(good) not in seen:
            raise InputError(
                f"no outcome is {shown(good)}, the good one. The outcomes are {listed([*seen])}."
            )


_FIELDS = {
    "strata": "strata",
    "covariate": "covariates",
    "suspect": "suspects",
    "id": "ids",
    "spare": "spares",
    "trait": "traits",
}


def _title(header: Header, role: str) -> str:
    """What messages call a role's column."""
    if role in (*MAIN_ROLES, "count", "dose"):
        return roles.flag_of(role)
    return f"{roles.kind(role).replace('_', '-')} column {shown(header.name(role))}"


def _moments(column: Column) -> Moments:
    return column if isinstance(column, Moments) else times.moments_of(cast(Coded, column))


def _clocks(column: Coded) -> np.ndarray:
    """Times of day that have a column of their own. One that is not known is the day's start."""
    seconds = [times.time_of_day(label(value)) or 0.0 for value in column.values]
    return np.array(seconds, dtype=np.float32)[column.codes]


def _spelled(value: object) -> str:
    return folded(label(value))


def _keys(column: Column) -> np.ndarray:
    if isinstance(column, Coded):
        return keys.of_values(column.values)[column.codes]
    return np.asarray(column)


def arms(header: Header, dummies: dict[str, Column], users: Bools, chunk: Chunk) -> Coded:
    """One column of labels from a 0/1 column for each arm."""
    marks = []
    for role, column in dummies.items():
        assert isinstance(column, Coded)
        values = np.array([number(label(value), ".") for value in column.values])
        states = np.select(
            [values == 0, values == 1, np.isnan(values)], [_OFF, _ON, _BLANK], _OTHER
        )
        bad = (states[column.codes] == _OTHER) & users
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"{chunk.place(row)}: {shown(header.name(role))} "
                f"holds {shown(cell(column, row))}. Several {roles.kind(role)} columns must "
                "each be one arm's 0 or 1; to give labels, name one column."
            )
        marks.append(states[column.codes])
    codes, size = combine([(states, 4) for states in marks])
    examples = np.zeros(size, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    names = np.array([tidy(header.name(role)) for role in dummies], dtype=object)
    nothing = "neither" if len(names) == 2 else "none of these"
    return Coded(
        codes.astype(np.int64),
        [
            "" if _BLANK in states else " + ".join(names[states == _ON]) or nothing
            for states in np.array([states[examples] for states in marks]).T
        ],
    )
