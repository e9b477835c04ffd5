"""What a verdict rests on, and how far each assumption would have to fail to overturn it."""

from __future__ import annotations

import numpy as np

from agents.inference.rare_users import DOUBTFUL
from cpet_gym.support.arrays import ratio
from evaluation.analysis.decide import Comparison
from evaluation.analysis.log.labels import no_offer
from evaluation.analysis.present.terms import Names, Numbers
from evaluation.analysis.present.wording import counted, unit_of

EVERYONE = 1 - 1e-9
"""A moved share above this is all users, but for rounding."""

KEYS = ("direct_effect", "moved_share", "unmoved_effect")


def sensitivity(comparison: Comparison) -> dict[str, float | None]:
    """The figures of `KEYS`. One that does not apply is None.

    - If encouragement `k` adds `b` to the outcome by itself, a lead changes by `b·w[k]`, where `w`
      holds the weights of the encouragements' means in it. So `direct_effect` is the least
      `|lead / w[k]|`, over all leads and encouragements.
    - `moved_share`, `m`, is the highest uptake less the lowest.
    - The effect on everyone is `m·lead + (1 − m)·u`, where `u` is that on the users who are not
      moved. It is zero at the `unmoved_effect`, `u = −lead·m / (1 − m)`.
    """
    figures: dict[str, float | None] = dict.fromkeys(KEYS)
    found, rows = comparison.estimates, comparison.rows
    if comparison.leader is None or not rows.has_uptake:
        return figures
    figures["direct_effect"] = abs(_direct_effect(comparison)[0])
    if len(found.ranking) == 2 and rows.dose is None:
        moved, lead = found.moved()
        figures["moved_share"] = moved
        if moved < EVERYONE:
            figures["unmoved_effect"] = -lead * moved / (1 - moved)
    return figures


def _direct_effect(comparison: Comparison) -> tuple[float, int]:
    """The smallest effect by itself that would account for a lead, and whose it would be."""
    found = comparison.estimates
    leads, weights = found.treatments.estimate[found.leads], found.influence()
    sizes = ratio(np.abs(leads)[:, None], np.abs(weights), np.inf)
    # With two arms either would do, and an effect of the offer is easier to picture.
    is_smallest = np.isclose(sizes, sizes.min(), rtol=1e-9, atol=0)
    labels = comparison.log.encouragements
    is_offer = np.arange(len(labels)) != no_offer(labels)
    preferred = is_smallest & is_offer if (is_smallest & is_offer).any() else is_smallest
    claim, arm = np.argwhere(preferred)[0]
    return float(leads[claim] / weights[claim, arm]), int(arm)


def assumptions(comparison: Comparison, figures: dict[str, float | None]) -> list[str]:
    """Two or three sentences on what the lead assumes, given its `sensitivity`."""
    if comparison.leader is None:
        return []
    if not comparison.rows.has_uptake:
        return [
            "This assumes that the encouragements were assigned at random, and that nothing else "
            "differs between their users.",
            f"It is the effect of being offered, on average over {counted(comparison)}s like "
            "these, whether or not they took anything up.",
        ]
    return [_on_whom(comparison, figures), _exclusion(comparison), _tested(comparison)]


def _on_whom(comparison: Comparison, figures: dict[str, float | None]) -> str:
    rows, moved, unmoved = comparison.rows, figures["moved_share"], figures["unmoved_effect"]
    if rows.dose is not None:
        return (
            f"The effect is an average over the units of {rows.name('treatment')!r} that the "
            "encouragements add, for the users whom they move, so other amounts and other users "
            "may fare differently."
        )
    if moved is None:
        users = "users" if rows.segment is None else "a segment's users"
        return (
            "With three or more treatments, the estimate assumes that each one's effect is alike "
            f"across {users}: if users choose the one that suits them, the ranking can be wrong."
        )
    if unmoved is None:
        return "The encouragements move every user, so the effect is the average for all of them."
    leader = Names.of(rows).treatment(comparison.leader or "")
    # More encouragements weigh those users unequally.
    zero = "zero" if len(comparison.log.encouragements) == 2 else "about zero"
    whom = f"The effect is for the {_percent(moved)} of users whom the encouragements move"
    if rows.segment is not None:
        whom = (
            "Each segment's effect is for its users whom the encouragements move, "
            f"{_percent(moved)} of all"
        )
    return (
        f"{whom}: for everyone it would be {zero} if {leader} {_changed(comparison, unmoved)} for "
        "the others."
    )


def _exclusion(comparison: Comparison) -> str:
    rows = comparison.rows
    size, arm = _direct_effect(comparison)
    offer = Names.of(rows).encouragement(comparison.log.encouragements[arm])
    return (
        f"It assumes that an encouragement acts only through {rows.name('treatment')!r}: the lead "
        f"would be gone if {offer} by itself {_changed(comparison, size)} per "
        f"{counted(comparison)}."
    )


def _tested(comparison: Comparison) -> str:
    test = comparison.agreement
    if test is None:
        return "There is no spare encouragement, so the log cannot test these assumptions."
    if test["p_value"] < DOUBTFUL:
        return (
            f"A spare encouragement tests these assumptions, and contradicts them "
            f"(p = {test['p_value']:.2g})."
        )
    return (
        f"A spare encouragement tests these assumptions, and finds no fault "
        f"(p = {test['p_value']:.2g}), though it can miss one."
    )


def _changed(comparison: Comparison, change: float) -> str:
    """What a change of this size did to the outcome, to two figures or so."""
    show = Numbers([{"estimate": change, "std_error": abs(change) / 2}], unit_of(comparison))
    verb = "raised" if change > 0 else "lowered"
    return f"{verb} {comparison.rows.name('outcome')!r} by {show.with_unit(abs(change))}"


def _percent(share: float) -> str:
    """Whole percents, unless those would read as nobody or as everybody."""
    return f"{share:.0%}" if 0.02 < share < 0.99 else f"{100 * share:.3g}%"
