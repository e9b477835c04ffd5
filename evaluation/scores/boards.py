"""A board is a set of cases that are scored together."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol, get_args

from evaluation.scores.result import Result
from evaluation.scores.settings import Form, Settings

_FORMS = {"confidence": "Fixed confidence", "budget": "Fixed budget", "return": "Return"}


class OnBoard(Protocol):
    """A case, or a result on one."""

    @property
    def settings(self) -> Settings:
        """The case's settings."""

    @property
    def board(self) -> str:
        """The suite's name for its board, or an empty text."""


def board_title(result: OnBoard) -> str:
    """The board that a result counts on: its form, then the suite's name for it or its settings.

    Whatever an agent may decline gets its own board, so that declining it costs no other rank.
    """
    settings, parts = result.settings, [_FORMS[result.settings.form]]
    if result.board:
        return f"{parts[0]}, {result.board}"
    parts.append(f"Γ {'hidden' if settings.hide_gamma else 'known'}")
    parts += [f"goal {settings.goal.partition('(')[0]}"] * (settings.goal != "best")
    parts += ["limited batches"] * (settings.batches is not None)
    parts += ["with costs"] * (settings.costs is not None)
    return ", ".join(parts)


def by_board(results: Iterable[Result]) -> dict[str, dict[str, list[Result]]]:
    """Each agent's results under each board's title. Named boards come last, as they appear."""
    boards: dict[str, dict[str, list[Result]]] = {}
    places: dict[str, tuple[int, int, bool]] = {}
    for result in results:
        title, settings = board_title(result), result.settings
        boards.setdefault(title, {}).setdefault(result.agent, []).append(result)
        special = settings.goal != "best" or settings.batches is not None
        usual = (int(special), get_args(Form).index(settings.form), settings.hide_gamma)
        places[title] = (2, 0, False) if result.board else usual
    return {title: boards[title] for title in sorted(boards, key=places.__getitem__)}
