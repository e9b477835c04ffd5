"""The errors and warnings that the three packages raise."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause; `cpet` prints it and exits with status 2."""


class NotIdentifiedError(InputError):
    """The data or the design cannot determine the quantity that was asked for."""


class NotApplicableError(InputError):
    """An agent has no meaning on this problem, or lacks something that it needs."""


class ProtocolError(InputError):
    """An agent broke the `Agent` protocol."""


class WeakInstrumentWarning(UserWarning):
    """A log determines the treatments' values only weakly."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name outside `known`, with the nearest one suggested.

    >>> print(unknown_name("agent", "cpge", ["cpeg", "uniform"]))
    unknown agent 'cpge'. Did you mean 'cpeg'? Choose from: cpeg, uniform.
    """
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    text = str(name).casefold()
    nearest = difflib.get_close_matches(text, folded, n=1) or [c for c in folded if text in c]
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "None is accepted."
    return InputError(f"unknown {kind} {name!r}.{hint} {listing}")
