"""The verdict's reason, the effect and the encouragement to roll out, in plain words."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cpet_gym.files.numerals import number
from cpet_gym.instances.replay import check_identified
from cpet_gym.stats.rows import Rows
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks import Flaw
from evaluation.analysis.comparison import Comparison
from evaluation.analysis.findings import Verdict
from evaluation.analysis.rounding import Numbers
from evaluation.analysis.settings import Settings


def reason(
    verdict: Verdict, comparison: Comparison, blocking: Sequence[Flaw], needed: int | None
) -> str:
    """Why the verdict is what it is, and what to do."""
    settings, log, rows = comparison.settings, comparison.log, comparison.rows
    name = named(rows.name("treatment"), comparison.leader or "")
    if verdict == "check-data":
        which = "A check fails" if len(blocking) == 1 else f"{len(blocking)} checks fail"
        return " ".join(
            [f"{which}, which could change the winner.", *(f.message for f in blocking)]
        )
    if verdict == "not-identified":
        cause = unidentified(comparison.rows)
        return cause[0].upper() + cause[1:]
    if comparison.leader is None:
        return "Every user has the same outcome, so no treatment leads."
    if verdict == "winner":
        within = f"within {settings.tolerance:g} of " if settings.tolerance else ""
        column = rows.name("treatment")
        noun = column if name == repr(comparison.leader) and "/" not in column else "treatment"
        return (
            f"{name} is {within}the best {noun}. The chance of a "
            f"wrong winner is held to about {100 * settings.delta:.3g}% (δ = {settings.delta:g})."
        )
    if verdict == "weak-instruments":
        return (
            f"The encouragements have not shifted the treatments enough to tell them all apart, so "
            f"do not rely on the lead of {name}. More users may help; so would an encouragement "
            "that works differently."
        )
    if comparison.disputed:
        return (
            f"{name} leads, but by no more than the encouragements disagree among themselves. "
            "Check the labels and the assumptions before adding users."
        )
    if comparison.separated:
        short = listed([log.encouragements[i] for i in np.flatnonzero(comparison.owed)])
        return (
            f"{name} is clearly ahead, but a rare kind of user could still overturn that. The "
            f"burn-in needs {int(comparison.owed.sum()):,} more, under {short}."
        )
    close = comparison.margins <= 0
    close[comparison.scores.argmin()] = True
    others = [log.treatments[i] for i in comparison.estimates.ranking[1:][close]]
    rivals = listed(others, partial(named, rows.name("treatment")))
    if verdict == "inconclusive":
        return f"{name} leads, but the experiment has ended without separating it from {rivals}."
    return f"{name} leads, but it is not yet separated from {rivals}. {_more(comparison, needed)}"


def unidentified(rows: Rows) -> str:
    """Why a log does not identify the treatments' values, and what would."""
    try:
        check_identified(rows.log)
    except InputError as error:
        cause = str(error)
    else:
        used = [
            *filter(None, [rows.period and rows.name("period")]),
            *rows.strata,
            *rows.covariates,
        ]
        undo = " If the period is no such thing, pass --period ''." * (rows.period is not None)
        return (
            f"the treatments' values are not identified once {listed(used) or 'the weights'} "
            f"{'is' if len(used) == 1 else 'are'} allowed for: among users who share those, the "
            "encouragements do not vary enough. Run them side by side, in every period and "
            f"stratum.{undo}"
        )
    if blanks := sum(rows.missing.get("treatment", {}).values()):
        return (
            f"{cause}. The {blanks:,} users with a blank {rows.name('treatment')!r} were dropped. "
            "If a blank means that nothing was taken, pass --blank-treatment none."
        )
    if len(rows.treatment.labels) < 2:
        return f"{cause}."
    return (
        f"{cause}. Add an encouragement that changes the uptake in another way, or merge "
        "treatments that are alike."
    )


def effect(comparison: Comparison, lead: dict[str, Any] | None) -> str:
    """The leader's `lead` over its closest rival."""
    if lead is None:
        return ""
    rows = comparison.rows
    first, second = (named(rows.name("treatment"), lead[key]) for key in ("first", "second"))
    taking = "Taking " * (rows.has_uptake and first == repr(lead["first"]))
    return f"{taking}{first} instead of {second} {_change(rows, lead, comparison.settings)}."


def rollout(comparison: Comparison, lead: dict[str, Any], decided: bool, doubted: bool) -> str:
    """Which encouragement to give to everyone, given its `lead` over the runner-up."""
    settings = comparison.settings
    change = _change(comparison.rows, lead, settings, " per user offered")
    column = comparison.rows.name("encouragement")
    first, second = (named(column, lead[key]) for key in ("first", "second"))
    best = f"{first}: compared with {second}, it {change}."
    if doubted:
        return f"Settle the failed check before any roll-out. As the log stands, the best is {best}"
    if decided:
        return f"Roll out {best}"
    if settings.remaining(comparison.log.rows):
        return f"It is too early to roll out an encouragement. The best so far is {best}"
    return f"No encouragement is shown to be the one to roll out. The best seen is {best}"


def interval_name(delta: float, final: bool) -> str:
    """What to call an interval."""
    return f"{100 * (1 - delta):.10g}% interval" if final else "interval"


def listed(labels: Sequence[str], spell: Callable[[str], str] = repr) -> str:
    """Some labels in a sentence."""
    names = [spell(text) for text in labels]
    if len(names) > 4:
        names[3:] = [f"{len(names) - 3} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def named(column: str, label: str, spell: Callable[[str], str] = repr) -> str:
    """A label in a sentence. One such as 1 or yes says nothing without its column's name."""
    return f"{column} = {label}" if math.isfinite(number(label, ".")) else spell(label)


def _change(rows: Rows, lead: dict[str, Any], settings: Settings, each: str = "") -> str:
    show, sign = Numbers([lead]), settings.sign
    ends = sorted(sign * end for end in lead["interval"])
    spread = f"{interval_name(settings.delta, settings.final)} {show.interval(ends)}"
    if math.isinf(ends[0]):
        spread = "the data cannot bound this yet"
    verb = "lower" if settings.minimize else "raise"
    verb = f"{verb}s" if ends[0] > 0 else f"seems to {verb}"
    return f"{verb} {rows.name('outcome')!r} by {show(sign * lead['estimate'])}{each} ({spread})"


def _more(comparison: Comparison, needed: int | None) -> str:
    rows = comparison.rows
    units = "users" if rows.cluster is None else "clusters"
    if comparison.too_few:
        return f"There are too few {units} to tell the noise, so no interval is bounded."
    if needed is None:
        return "They look tied. A --tolerance would end a tie."
    words = f"If its lead holds, that takes about {needed:,} more users"
    if rows.cluster is not None:
        words = f"If its lead holds, that takes about {needed:,} more rows, in new clusters"
    if needed > comparison.settings.remaining(comparison.log.rows):
        return f"{words}, which is past the horizon."
    if comparison.scores.min() < 1:
        return f"{words}, but the lead is so unsure that it may be far more or far fewer."
    return f"{words}."
