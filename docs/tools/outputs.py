"""Compare the output that a page shows with the real one. `...` stands for what is left out."""

from __future__ import annotations

import re

ELISION = "..."
_NUMBER = r"[-+−]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})|(?P<space> +)|(?P<rule>─+|━+|-{{3,}})|.")


def matches(shown: str, real: str, any_numbers: bool = False) -> bool:
    """Whether `shown` is `real`, but for its elisions and the widths of its columns."""
    return _align(_lines(shown), _lines(real), any_numbers) is not None


def updated(shown: str, real: str) -> str:
    """What the page should show. Its elisions stay wherever only numbers have changed."""
    lines = _align(_lines(shown), _lines(real), any_numbers=True)
    return "\n".join(_lines(real) if lines is None else lines) + "\n"


def _lines(text: str) -> list[str]:
    return "\n".join(line.rstrip() for line in text.splitlines()).strip("\n").split("\n")


def _align(shown: list[str], real: list[str], any_numbers: bool) -> list[str] | None:
    """The real lines, elided as the shown ones are, or None if they do not match."""
    reached: dict[int, list[str]] = {0: []}
    for line in shown:
        if line.strip() == ELISION and reached:
            first = min(reached)
            reached = {at: [*reached[first], line] for at in range(first, len(real) + 1)}
            continue
        parts = (f"({_pattern(part, any_numbers)})" for part in line.strip().split(ELISION))
        pattern = re.compile(".*?".join(parts).replace("(", "( *", 1))
        reached = {
            at + 1: [*kept, ELISION.join(match.groups())]
            for at, kept in reached.items()
            if at < len(real) and (match := pattern.fullmatch(real[at]))
        }
    return reached.get(len(real))


def _pattern(text: str, any_numbers: bool) -> str:
    def piece(token: re.Match[str]) -> str:
        if token["number"] and any_numbers:
            return f" *{_NUMBER}"
        if token["space"] or token["rule"]:
            return re.escape(token[0][0]) + "+"
        return re.escape(token[0])

    return "".join(map(piece, _TOKEN.finditer(text)))
