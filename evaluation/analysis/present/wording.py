"""An analysis in plain words: the verdict's reason, the effect, the roll-out, and the notes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from agents.estimators import promoted_targets
from cpet_gym.files.columns.numbers import number
from cpet_gym.instances.replay import check_identified
from cpet_gym.stats.rows import Factor, Rows
from cpet_gym.support.errors import InputError
from evaluation.analysis.checks import Flaw
from evaluation.analysis.checks.assignment import is_time
from evaluation.analysis.checks.flaw import flag
from evaluation.analysis.decide import DOUBTFUL, Comparison, Verdict
from evaluation.analysis.fit.estimates import naive_means
from evaluation.analysis.settings import Settings

FEW_CLUSTERS = 50


class Numbers:
    """Rounds to the decimal place that the smallest standard error among some rows calls for."""

    def __init__(self, rows: Iterable[dict[str, Any]]) -> None:
        known = [row for row in rows if row["std_error"] is not None]
        scale = max(
            (abs(row["mean" if "mean" in row else "estimate"]) for row in known), default=1.0
        )
        errors = [row["std_error"] for row in known if row["std_error"] > 1e-15 * scale]
        places = 1 - math.floor(math.log10(2 * min(errors, default=(scale or 1) / 1000)))
        self._format = f",.{max(places, 0)}f" if places < 10 and scale < 1e16 else ".4g"

    def __call__(self, value: float | None) -> str:
        return "-" if value is None else format(value, "z" + self._format)

    def interval(self, ends: Sequence[float]) -> str:
        """Both ends, or a word for none."""
        return "unbounded" if math.isinf(ends[0]) else f"{self(ends[0])} to {self(ends[1])}"

    def cells(self, row: dict[str, Any]) -> list[str]:
        """A row's estimate, standard error and interval."""
        return [self(row["estimate"]), self(row["std_error"]), self.interval(row["interval"])]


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


def notes(comparison: Comparison, asked: int | None, planned: bool) -> Iterator[str]:
    """All the notes, given the size of the next batch and whether a split was `planned`."""
    rows, found = comparison.rows, comparison.estimates
    yield from rows.log.losses()
    yield from _data(rows)
    if found.constant:
        return
    if not (planned or comparison.adjusted) and _nearly_even(rows):
        even = ",".join(f"{name}=1" for name in rows.encouragement.labels[:8])
        yield (
            "The split is nearly even, but further off than chance explains. If it was meant to be "
            f"even, users were lost: check with {flag('planned', even)}."
        )
    if rows.cluster is not None and found.sandwich.units < FEW_CLUSTERS:
        yield (
            f"With {found.sandwich.units} clusters, the standard errors are likely too small. The "
            "intervals and the verdict allow for that."
        )
    if apart := sorted({*range(len(rows.encouragement.labels))} - {*found.arm_ranking.tolist()}):
        yield (
            f"{listed([rows.encouragement.labels[i] for i in apart])} cannot be compared with the "
            "other encouragements within the strata and covariates, so no mean is given."
        )
    if _unbalanced(comparison):
        yield (
            "The covariates differ between the encouragements by more than chance. If one was "
            "measured after the encouragement, it biases the estimates: leave it out."
        )
    if comparison.leader is not None:
        yield from _disagreements(comparison)
    if asked is not None:
        yield from _next(comparison, asked)


def _unbalanced(comparison: Comparison) -> bool:
    from scipy.special import chdtrc

    fit, units = comparison.estimates.fit, comparison.estimates.sandwich.units
    df = len(fit.controls) * (len(comparison.log.encouragements) - 1)
    return bool(df and chdtrc(df, units * fit.imbalance) < 1e-6)


def _nearly_even(rows: Rows) -> bool:
    from scipy.special import chdtrc

    users = rows.log.counts.sum(axis=1)
    off = users / users.mean() - 1
    return bool(np.abs(off).max() < 0.15 and chdtrc(len(off) - 1, users.mean() * off @ off) < 1e-4)


def _data(rows: Rows) -> Iterator[str]:
    if not rows.has_uptake:
        yield (
            f"No column says what users took, so this compares the values of "
            f"{rows.name('encouragement')!r} themselves (intent to treat). If there is such a "
            "column, name it with --treatment."
        )
    yield from rows.notes
    for role, remedy in ("treatment", "LABEL"), ("outcome", "0"):
        if (blanks := sum(rows.missing.get(role, {}).values())) > 0.05 * rows.log.rows:
            yield (
                f"{blanks:,} users with a blank {rows.name(role)!r} were dropped. If a blank does "
                f"not mean unknown, say what it means, as in --blank-{role} {remedy}."
            )
    for role in sorted(rows.missing.keys() - {"encouragement", "treatment", "outcome", "value"}):
        yield f"{sum(rows.missing[role].values()):,} users were dropped for a blank {role}."
    for name, column in rows.covariates.items():
        if not isinstance(column, Factor) and (blanks := int(np.isnan(column).sum())):
            yield (
                f"The covariate {name!r} is blank in {blanks:,} rows. They are kept, and being "
                "blank has an effect of its own."
            )


def _disagreements(comparison: Comparison) -> Iterator[str]:
    """Where the simpler readings disagree with 2SLS, and where the model looks wrong."""
    log, found, name = comparison.log, comparison.estimates, repr(comparison.leader)
    naive = int((comparison.settings.sign * naive_means(comparison.rows, 0)).argmax())
    if naive != found.ranking[0]:
        yield (
            f"Naive means pick {log.treatments[naive]!r}, but 2SLS picks {name}. Naive means mix "
            "what a treatment does with who chooses it."
        )
    if len(found.arm_ranking) > 1 and np.ptp(found.fit.itt):
        # Among graded encouragements, one promotes a treatment only relative to another: the worst.
        extremes = found.arm_ranking[[0, -1]]
        promoted = promoted_targets(found.fit.uptake[extremes], np.eye(len(log.treatments)))[0]
        if promoted != found.ranking[0]:
            yield (
                f"Intent to treat picks {log.encouragements[extremes[0]]!r}, which promotes "
                f"{log.treatments[promoted]!r}, but 2SLS picks {name}. Intent to treat finds the "
                "best encouragement, not the best treatment."
            )
    if comparison.agreement is not None and (p := comparison.agreement["p_value"]) < DOUBTFUL:
        yield (
            f"The encouragements disagree about the effects (p = {p:.2g}). One may move the "
            "outcome by itself, or effects may differ between users. Either undermines the "
            "estimates and the verdict."
        )


def _next(comparison: Comparison, asked: int) -> Iterator[str]:
    rows = comparison.rows
    if (left := comparison.settings.remaining(rows.log.rows)) < asked:
        yield f"The horizon leaves {left:,} more users, so the next batch has only those."
    if rows.period is None:
        times = [name for name, column in rows.suspects.items() if is_time(name, column)]
        if not any(is_time(name, column) for name, column in rows.strata.items()):
            remedy = (
                f"pass {flag('period', times[0])}"
                if times
                else "add a column named 'period': 1 for the rows so far, 2 for the next batch, "
                "and so on"
            )
            yield (
                f"Before you change the split, {remedy}. Encouragements are then compared only "
                "within a period. Otherwise a sale, a trend or a weekend would favour whichever "
                "had more users at the time."
            )
