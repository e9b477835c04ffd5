"""Read an experiment's log from a file or a table."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cpet_gym.files import statistical
from cpet_gym.files.cells import merge_equal
from cpet_gym.files.columns import Meanings
from cpet_gym.files.header import Wanted, folded
from cpet_gym.files.messages import GuessWarning, listed, shown
from cpet_gym.files.reader import Reader
from cpet_gym.files.tally import Merging
from cpet_gym.stats.experiment_log import DistinctRows, ExperimentLog
from cpet_gym.stats.rows import Rows
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError

LOG_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".gz", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq"),
    *statistical.SUFFIXES,
)
"""The endings, in lower case, that mean a log. `.xls` is here to get its own refusal."""


def read_log(
    source: Any,
    *,
    encouragement: str = "encouragement",
    treatment: str = "treatment",
    outcome: str = "outcome",
    count: str | None = None,
    keep_rows: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> ExperimentLog:
    """Reduce an experiment's log to the statistics of its cells.

    docs/reference/files.md gives the rules.

    Args:
        source: The path of a CSV, TSV, xlsx, Parquet, Stata, SPSS, SAS or R file or of a pipe, a
            pandas DataFrame, a pyarrow Table, or a mapping of column names to arrays.
        encouragement: The column of what each user was offered.
        treatment: The column of what each user took.
        outcome: The column of numbers, yes/no or true/false.
        count: The column of how many users a row stands for. By default it is the column named
            `count`, if there is one. With `""`, each row is one user.
        keep_rows: Whether to fill `ExperimentLog.distinct`.
        encoding: A text file's encoding, where no byte-order mark gives it.
        decimal: `"."` or `","`, where the values leave the decimal mark open.
        sheet: A workbook's sheet or an R file's data frame, by name or by number from 1.

    Raises:
        InputError: The log cannot be read, or can be read in two ways.

    Warns:
        GuessWarning: Something was assumed, such as a code page.

    >>> log = read_log({"Encouragement": ["mail", "none", "mail", "mail"],
    ...                 "Treatment": [1, 0, 1, None], "Outcome": ["yes", "no", "no", "yes"]})
    >>> log.treatments, log.counts.tolist(), log.means.tolist(), log.dropped
    (('0', '1'), [[0, 2], [1, 0]], [[0.0, 0.5], [0.0, 0.0]], 1)
    """
    names = _names(encouragement=[encouragement], treatment=[treatment], outcome=[outcome])
    wanted = Wanted(names | _optional(count=count), finds_count=count is None)
    merging: Merging = "equal" if checks.flag("keep_rows", keep_rows) else "cells"
    rows = Reader(wanted, Meanings(), merging, encoding, decimal, sheet).read(source)
    for role, factor in ("encouragement", rows.encouragement), ("treatment", rows.treatment):
        spellings = Counter(text.casefold() for text in factor.labels)
        if alike := sorted(text for text in factor.labels if spellings[text.casefold()] > 1):
            doubt = f"the {role}s {listed(alike)} differ only in case, and were kept apart."
            warnings.warn(doubt, GuessWarning, stacklevel=2)
    return replace(rows.log, distinct=_distinct(rows)) if keep_rows else rows.log


def read_rows(
    source: Any,
    *,
    encouragement: Sequence[str],
    treatment: Sequence[str],
    outcome: str,
    count: str | None = None,
    period: str | None = None,
    strata: Sequence[str] = (),
    covariate: Sequence[str] = (),
    cluster: str | None = None,
    weight: str | None = None,
    meanings: Meanings | None = None,
    keep_outcomes: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Rows:
    """A log's rows with the columns that say how it was run, as `evaluation.analyze` takes them.

    Rows that differ only in their outcome are merged, unless `keep_outcomes` is set.
    """
    names = _names(encouragement=encouragement, treatment=treatment, outcome=[outcome])
    names |= _names(strata=strata, covariate=covariate)
    names |= _optional(count=count, period=period, cluster=cluster, weight=weight)
    meanings = meanings or Meanings()
    wanted = Wanted(names, count is None, period is None, True, meanings.good is not None)
    merging: Merging = "none" if keep_outcomes else "cells"
    return Reader(wanted, meanings, merging, encoding, decimal, sheet).read(source)


def _names(**columns: Sequence[str]) -> dict[str, str]:
    """Each role's column. All but the first of a kind have a number."""
    names = {}
    for role, given in columns.items():
        for place, name in enumerate(given):
            if not isinstance(name, str) or not folded(name):
                raise InputError(f"{role} must be the name of a column, not {shown(name)}")
            names[f"{role}:{place}" if place else role] = name
    return names


def _optional(**columns: str | None) -> dict[str, str]:
    return _names(**{role: [name] for role, name in columns.items() if name not in (None, "")})  # type: ignore[list-item]


def _distinct(rows: Rows) -> DistinctRows:
    assert rows.count is not None
    columns = {"encouragement": rows.encouragement.codes, "treatment": rows.treatment.codes}
    merged = merge_equal({**columns, "outcome": rows.outcome, "count": rows.count})
    outcomes = merged.pop("outcome")
    return DistinctRows(outcome=outcomes, **{k: v.astype(np.int64) for k, v in merged.items()})
