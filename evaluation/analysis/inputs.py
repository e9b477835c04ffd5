"""From what was passed to `analyze` to the log's rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cpet_gym.stats.experiment_log import ExperimentLog
from cpet_gym.stats.rows import Rows
from cpet_gym.support.errors import InputError

_SEVERAL = ("encouragement", "treatment", "strata", "covariate")
_MAIN = ("encouragement", "treatment", "outcome")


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
    from cpet_gym.files.columns import Meanings
    from cpet_gym.files.log import read_rows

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
