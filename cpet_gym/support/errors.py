"""The errors and warnings that the three packages raise."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause; `cpet` prints it and exits with status 2."""


class UnknownArgumentError(InputError, TypeError):
    """A keyword argument that is not accepted.

    Python raises a `TypeError` for that. Libraries such as TorchRL offer an argument, and try again
    without it if they meet that type and Python's own words for it.
    """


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
    return InputError(f"unknown {kind} {name!r}.{_advice(name, known)}")


def unknown_argument(owner: str, name: str, known: Iterable[str]) -> UnknownArgumentError:
    """The error for a keyword argument outside `known`.

    >>> print(unknown_argument("Soare", "angel", ["d", "angle"]))
    Soare got an unexpected keyword argument 'angel'. Did you mean 'angle'? Choose from: d, angle.
    """
    advice = _advice(name, known)
    return UnknownArgumentError(f"{owner} got an unexpected keyword argument {name!r}.{advice}")


def _advice(name: object, known: Iterable[str]) -> str:
    """The nearest of the `known` names, if one is near, and then all of them."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    text = str(name).casefold()
    nearest = difflib.get_close_matches(text, folded, n=1) or [c for c in folded if text in c]
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "None is accepted."
    return f"{hint} {listing}"


class RunError(RuntimeError):
    """A disk, a worker or a scheduler failed. `cpet` prints the cause and exits with status 3."""
