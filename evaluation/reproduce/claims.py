"""The paper's qualitative claims, each turned into a test of the measured tables.

"More" needs 95% intervals that are apart, and "far more" a factor of 1.5. "Close to" means at most
25% more, and "overlap" within 10%.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evaluation.reproduce.measurements import DELTA, Row, Tables, distinct, select
from evaluation.theory.bounds import LOWER_BOUND_DELTA

CLOSE, OVERLAP, FAR = 1.25, 1.1, 1.5


class Claim(NamedTuple):
    """A statement, whether the runs bear it out, and the figures that decided it."""

    claim: str
    holds: bool
    evidence: str

    @property
    def verdict(self) -> str:
        """`"holds"` or `"does not hold"`."""
        return "holds" if self.holds else "does not hold"


def judge(tables: Tables) -> list[Claim]:
    """Every claim, in the order of the pictures."""
    groups = (_membership, _jump_around, _interpolation, _hidden, _correctness, _bounds)
    return [claim for group in groups for claim in group(tables)]


def _membership(tables: Tables) -> Iterator[Claim]:
    treatments = select(tables["values"], label="treatment")
    best = max(treatments, key=lambda row: row["exact"])["level"]
    top = max(select(tables["values"], label="encouragement"), key=lambda row: row["top_rate"])
    yield Claim(
        "Membership: the best encouragement is not that of the best treatment",
        top["level"] != best and top["top_rate"] > 0.5,
        f"z{top['level']} leads in {top['top_rate']:.0%} of trials; w{best} is best",
    )
    curve = select(tables["identification"], label="ucb-iv")
    ols, iv, cpeg = (
        select(tables["identification"], label=name)[-1] for name in ("ucb-ols", "ucb-iv", "cpeg")
    )
    yield Claim(
        "Membership: ucb-ols is right in at most 5% of trials",
        ols["identification_rate"] <= 0.05,
        _rate(ols),
    )
    yield Claim(
        "Membership: ucb-iv is right more often than ucb-ols",
        iv["low"] > ols["high"],
        f"{_rate(iv)} against {_rate(ols)}",
    )
    early = curve[len(curve) // 5 - 1]
    yield Claim(
        "Membership: ucb-iv stalls below 1 − δ, gaining under 10 points from five times the pulls",
        iv["high"] < 1 - DELTA and iv["identification_rate"] < early["identification_rate"] + 0.1,
        f"{_rate(early)} at {early['samples']:,} pulls, {_rate(iv)} at {iv['samples']:,}",
    )
    yield Claim(
        "Membership: cpeg is right more often than ucb-iv",
        cpeg["low"] > iv["high"],
        f"{_rate(cpeg)} against {_rate(iv)}",
    )


def _jump_around(tables: Tables) -> Iterator[Claim]:
    rows = tables["known_jump_around"]
    baselines = [
        ratio
        for name in ("xy-static", "uniform", "action-elimination")
        for ratio in _ratios(rows, name, "cpeg")
    ]
    yield Claim(
        "JumpAround: the three baselines take far more samples than cpeg",
        min(baselines) >= FAR,
        _span(baselines),
    )
    ratios = _ratios(rows, "cpeg", "oracle")
    yield Claim("JumpAround: cpeg is close to the oracle", max(ratios) <= CLOSE, _span(ratios))
    (cpeg,) = select(rows, label="cpeg")
    shares = {key[6:]: share for key, share in cpeg.items() if key.startswith("share_")}
    first, second = sorted(shares, key=shares.__getitem__, reverse=True)[:2]
    yield Claim(
        "JumpAround: cpeg pulls most the encouragements of the two best treatments, z0 and z4",
        {first, second} == {"z0", "z4"},
        f"{first} gets {shares[first]:.0%}, {second} gets {shares[second]:.0%}",
    )


def _interpolation(tables: Tables) -> Iterator[Claim]:
    rows = tables["known_interpolation"]
    for one, other in (("xy-static", "uniform"), ("action-elimination", "cpeg")):
        ratios = _ratios(rows, one, other)
        yield Claim(
            f"Interpolation: {one} and {other} overlap",
            min(ratios) >= 1 / OVERLAP and max(ratios) <= OVERLAP,
            _span(ratios),
        )
    ratios = _ratios(rows, "cpeg", "oracle")
    yield Claim("Interpolation: cpeg is close to the oracle", max(ratios) <= CLOSE, _span(ratios))
    weakest, *_, strongest = sorted(select(rows, label="cpeg"), key=lambda row: row["setting"])
    yield Claim(
        "Interpolation: cpeg takes more samples as the instruments weaken",
        weakest["low"] > strongest["high"],
        f"{_span([weakest['mean_samples'] / strongest['mean_samples']])}, from "
        f"ε = {strongest['setting']:g} to {weakest['setting']:g}",
    )
    ratios = _ratios(tables["known_permuted"], "action-elimination", "cpeg")
    yield Claim(
        "Permuted Interpolation: action-elimination takes far more samples than cpeg",
        min(ratios) >= FAR,
        _span(ratios),
    )


def _hidden(tables: Tables) -> Iterator[Claim]:
    for title, name in (("JumpAround", "jump_around"), ("Interpolation", "interpolation")):
        rows = tables[f"hidden_{name}"]
        (designed,) = select(rows, label="xy, xy")
        others = [row for row in rows if row is not designed]
        yield Claim(
            f"{title}, Γ hidden: uniform sampling for Γ, θ or both takes more samples than xy",
            all(row["low"] > designed["high"] for row in others),
            _span([row["mean_samples"] / designed["mean_samples"] for row in others]),
        )


def _correctness(tables: Tables) -> Iterator[Claim]:
    known = ("known_jump_around", "known_interpolation", "known_permuted", "weak_instruments")
    groups = {
        "cpeg": [row for name in known for row in select(tables[name], label="cpeg")],
        "cpeug with practical constants": (
            tables["hidden_jump_around"] + tables["hidden_interpolation"]
        ),
        "cpeug with theory constants": tables["hidden_theory"],
    }
    for name, rows in groups.items():
        worst = max(row["error_rate"] + 1 - row["stopped_rate"] for row in rows)
        yield Claim(
            f"{name} stops, and is wrong in at most δ of trials",
            worst <= DELTA,
            f"{worst:.0%} wrong or not stopped, in the worst of {len(rows)} settings",
        )


def _bounds(tables: Tables) -> Iterator[Claim]:
    slope = growth_exponent(tables["weak_instruments"])
    yield Claim(
        "Interpolation: cpeg's samples grow as 1/ε², to within 0.2 in the exponent",
        abs(slope + 2) <= 0.2,
        f"fitted exponent {slope:.2f}",
    )
    rows = tables["lower_bound"]
    (at,) = select(rows, samples=rows[0]["setting"])
    yield Claim(
        f"WorstCase: at the lower bound the ρ* design errs in more than {LOWER_BOUND_DELTA:.0%}",
        1 - at["high"] > LOWER_BOUND_DELTA,
        f"{1 - at['identification_rate']:.0%} ({100 - 100 * at['high']:.0f}–"
        f"{100 - 100 * at['low']:.0f}) wrong at {at['samples']:,} samples",
    )


def growth_exponent(rows: list[Row]) -> float:
    """The slope of log mean samples against the log of the setting."""
    points = np.log([[row["setting"], row["mean_samples"]] for row in rows])
    return float(np.polyfit(points[:, 0], points[:, 1], 1)[0])


def _ratios(rows: list[Row], one: str, other: str) -> list[float]:
    """`one`'s mean samples over `other`'s, in each setting."""
    means = {(row["setting"], row["label"]): row["mean_samples"] for row in rows}
    return [means[at, one] / means[at, other] for at in distinct(rows, "setting")]


def _span(ratios: list[float]) -> str:
    ends = dict.fromkeys(f"{end:.2f}" for end in (min(ratios), max(ratios)))
    return f"{' to '.join(ends)} times the samples"


def _rate(row: Row) -> str:
    return f"{row['identification_rate']:.0%} ({100 * row['low']:.0f}–{100 * row['high']:.0f})"
