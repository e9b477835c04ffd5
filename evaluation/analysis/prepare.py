"""From what was passed to `analyze` to clean rows.

`rows_of` reads a file, a table or arrays. `cleaned` then merges labels that are spelled in several
ways, leaves out those that are dropped, and caps the outcome.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any
from unicodedata import normalize

import numpy as np

from cpet_gym.files.chunk import LABEL_ROLES
from cpet_gym.files.columns.labels import label
from cpet_gym.files.messages import listed, shown
from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.stats.rows import Factor, Rows
from cpet_gym.support.errors import InputError, unknown_name

_SEVERAL = ("encouragement", "treatment", "strata", "covariate")
_MAIN = ("encouragement", "treatment", "outcome")

_MARKS = " \"'`‘’“”.,;:_"


def several(value: Any) -> list[Any]:
    """An argument that may be given once or several times, as a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def rows_of(
    log: Any, columns: Mapping[str, Any], meanings: Mapping[str, Any], **options: Any
) -> Rows:
    """The rows of `log`, whose `columns` are names; or else of the `columns` themselves."""
    if isinstance(log, ExperimentLog):
        extra = {**columns, **meanings, "cap": options["keep_outcomes"] or None}
        for name, value in extra.items():
            if name not in (*_MAIN, "count") and any(v not in (None, "") for v in several(value)):
                raise InputError(
                    f"an ExperimentLog holds only each cell's statistics, so {name} cannot apply. "
                    "Pass the file or the table itself."
                )
        return Rows.of_log(log)
    from cpet_gym.files.log import read_rows
    from cpet_gym.files.rows.interpreter import Meanings

    if log is None:
        log, names = _table(columns)
    else:
        names = {role: several(v) if role in _SEVERAL else v for role, v in columns.items()}
    if not names["encouragement"]:
        raise InputError("encouragement must name at least one column")
    if names["treatment"] in ([], [""]):
        names["treatment"] = names["encouragement"]
    return read_rows(log, **names, meanings=Meanings(**meanings), **options)


def _table(columns: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A mapping of the arrays, and the name that each role has in it."""
    table: dict[str, Any] = {}
    names: dict[str, Any] = {"treatment": [], "period": ""}
    for role, value in columns.items():
        if isinstance(value, str) and value:
            raise InputError(
                "analyze needs a log, or encouragement, treatment and outcome as arrays; there is "
                f"no log, and {role} is not an array"
            )
        if value is None or isinstance(value, str):
            continue
        parts = _parts(role, value) if role in ("strata", "covariate") else {role: value}
        table |= parts
        names[role] = list(parts) if role in _SEVERAL else role
    return table, {"encouragement": [], "outcome": "outcome", **names}


def _parts(role: str, value: Any) -> dict[str, Any]:
    """One array, a list of them, a matrix with a row for each user, or a table of named ones."""
    if hasattr(value, "keys") and getattr(value, "ndim", 2) == 2:
        return {f"{role} {name}": value[name] for name in value}
    if isinstance(value, np.ndarray) and value.ndim == 2:
        value = list(value.T)
    if isinstance(value, list | tuple) and all(np.ndim(part) == 1 for part in value):
        return {f"{role} {place}": part for place, part in enumerate(value, 1)}
    return {role: value}


def cleaned(rows: Rows, drop: Sequence[object], caps: Sequence[float]) -> Rows:
    """The rows with each label's spellings merged, less the labels to `drop`, and then capped."""
    rows = merged(rows)
    for text in drop:
        rows = dropping(rows, text)
    return capped(rows, caps) if caps else rows


def spelling(text: str) -> str:
    """What is left of a label without case, spacing and stray marks.

    Signs stay, and so does whatever parts two digits: A+ is not A-, and 1-5 is not 15.

    >>> [spelling(text) for text in ("E-Mail.", "'e mail'", "A+", "1-5", ".5", "'1")]
    ['email', 'email', 'a+', '1-5', '.5', '1']
    """
    core = re.sub(
        rf"^(?:(?![.,]\d)[{_MARKS}])+|[{_MARKS}]+$", "", normalize("NFKC", text).casefold()
    )
    core = re.sub(r"(?<=[^\W\d_])[ _-]+(?=[^\W\d_])|(?<=[^\W\d_])[ _]+|[ _]+(?=[^\W\d_])", "", core)
    return core or text


def merged(rows: Rows) -> Rows:
    """The rows with each label in its most usual spelling, and a note for each merger."""
    notes = []

    def merge(factor: Factor, title: str) -> Factor:
        keys = [spelling(text) for text in factor.labels]
        if len(set(keys)) == len(keys):
            return factor
        usual = {keys[i]: i for i in np.argsort(-rows.users(factor), kind="stable")[::-1]}
        table = np.array([usual[key] for key in keys])
        changes = [
            f"{shown(factor.labels[i])} as {shown(factor.labels[j])}"
            for i, j in enumerate(table)
            if i != j
        ]
        more = f", and {len(changes) - 6:,} more" if len(changes) > 6 else ""
        notes.append(
            f"In {title!r}, labels that differ only by case, spacing or stray marks were merged: "
            f"read {', '.join(changes[:6])}{more}."
        )
        return factor.recoded(table, factor.labels).in_use()

    arms, treatments = (merge(getattr(rows, role), rows.name(role)) for role in LABEL_ROLES)
    known = {
        "encouragement": {spelling(text): text for text in arms.labels},
        "treatment": {spelling(text): text for text in treatments.labels},
    }
    return replace(
        rows,
        encouragement=arms,
        treatment=treatments,
        period=rows.period and merge(rows.period, rows.name("period")),
        strata={name: merge(factor, name) for name, factor in rows.strata.items()},
        covariates={
            name: merge(column, name) if isinstance(column, Factor) else column
            for name, column in rows.covariates.items()
        },
        missing=_renamed(rows, lambda text: known["encouragement"].get(spelling(text), text)),
        lost=tuple((role, text) for role, text in rows.lost if spelling(text) not in known[role]),
        notes=(*rows.notes, *dict.fromkeys(notes)),
    )


def without(rows: Rows, role: str, text: str) -> Rows:
    """The rows less those whose encouragement or treatment is `text`."""
    factor = getattr(rows, role)
    if len(factor.labels) == 1:
        raise InputError(f"dropping the {role} {text!r} leaves no rows")
    rows = rows.where(factor.codes != factor.labels.index(text))
    if role == "treatment":
        return rows
    return replace(rows, missing=_renamed(rows, lambda other: None if other == text else other))


def dropping(rows: Rows, wanted: object) -> Rows:
    """The rows less those of one label, which `encouragement=` or `treatment=` may precede."""
    text = label(wanted)
    found = [
        (role, known)
        for role in LABEL_ROLES
        for known in getattr(rows, role).labels
        if spelling(text.removeprefix(f"{role}=")) == spelling(known)
    ]
    if not found:
        labels = dict.fromkeys(rows.encouragement.labels + rows.treatment.labels)
        raise unknown_name("label to drop", text, labels)
    if len(found) > 1 and not np.array_equal(
        *(getattr(rows, r).codes == getattr(rows, r).labels.index(name) for r, name in found)
    ):
        raise InputError(
            f"{text!r} is both an encouragement and a treatment. Say which to drop: "
            f"{listed([f'{role}={known}' for role, known in found])}."
        )
    role, text = found[0]
    kept = without(rows, role, text)
    lost = rows.log.rows - kept.log.rows
    note = f"As asked, the {role} {text!r} is left out, with its {lost:,} user{'s' * (lost != 1)}."
    if role == "treatment" and lost > 0.01 * rows.log.rows:
        note += " Users chose it themselves, so leaving out this many can bias the estimates."
    return replace(kept, notes=(*kept.notes, note))


def capped(rows: Rows, quantiles: Sequence[float]) -> Rows:
    """The rows with outcomes cut at each quantile: from above, or from below if it is under 0.5."""
    if len({share < 0.5 for share in quantiles}) < len(quantiles):
        raise InputError("cap takes one quantile, or one below 0.5 and one above")
    outcome, notes = rows.outcome, []
    for share in quantiles:
        limit = _quantile(rows, share)
        beyond = outcome < limit if share < 0.5 else outcome > limit
        users = beyond.sum() if rows.count is None else rows.count[beyond].sum()
        outcome = np.where(beyond, limit, outcome)
        if users and not np.ptp(outcome):
            raise InputError(
                f"capped at its {share:g} quantile, every outcome is {limit:g}. Choose a quantile "
                f"nearer to {round(share)}."
            )
        notes.append(
            f"{rows.name('outcome')!r} is capped at {limit:.6g}, its {share:g} quantile, which "
            f"changes {users:,.0f} users. The effects are those on the capped outcome."
        )
    return replace(rows, outcome=outcome, notes=(*rows.notes, *notes))


def _quantile(rows: Rows, share: float) -> float:
    """numpy's usual quantile, of the users rather than the rows."""
    if rows.count is None:
        return float(np.quantile(rows.outcome, share))
    order = np.argsort(rows.outcome)
    ends = rows.count[order].cumsum()
    place, part = divmod(share * (ends[-1] - 1), 1)
    places = np.minimum(ends.searchsorted([place, place + 1], "right"), len(ends) - 1)
    low, high = rows.outcome[order[places]]
    return float(low + part * (high - low))


def _renamed(rows: Rows, rename: Callable[[str], str | None]) -> dict[str, dict[str, int]]:
    """`rows.missing` with other encouragements' labels, less those renamed to None."""
    missing: dict[str, Counter[str]] = {role: Counter() for role in rows.missing}
    for role, users in rows.missing.items():
        for text, count in users.items():
            name = rename(text)
            if name is not None:
                missing[role][name] += count
    return {role: dict(users) for role, users in missing.items() if users}
