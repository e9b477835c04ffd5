"""Versions 2 and 3 of the observation: a row for each instrument, of one length on every problem.

docs/reference/observations.md defines the columns. Stored policies rely on these exact numbers.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpet_gym.support.arrays import Floats
from cpet_gym.tasks.observation import TINY, Standing, pick

OWN = ("pulls", "fresh", "gain", "closest", "cut", "blur", "leverage", "side", "sway", "partner")
"""The columns that describe one instrument."""

SHARED = ("spent", "left", "risk", "doubt", "crowd", "error", "range", "paid", "price", "hidden")
"""The columns that describe the episode, and are the same in every row."""

COLUMNS = (*OWN, *SHARED)


class Columns(NamedTuple):
    """One version's columns: those of an instrument, and then those of the episode."""

    own: tuple[str, ...]
    shared: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """All of them, in order."""
        return (*self.own, *self.shared)

    @property
    def width(self) -> int:
        """The length of a row."""
        return len(self.own) + len(self.shared)


LAYOUTS = {2: Columns(OWN, SHARED), 3: Columns((*OWN, "cost"), (*SHARED, "share", "stake"))}
"""By version. Version 3 adds what costs and segments call for."""

_LOGISTIC = 1.7
"""`1 / (1 + exp(1.7 z))` is within 0.01 of the normal tail beyond `z`."""


def observe_rows(
    standing: Standing,
    budget: int,
    pulls_per_action: int,
    pull_cost: float,
    partner: Any = None,
    costs: Floats | None = None,
    version: int = 2,
) -> NDArray[np.float32]:
    """`(K, width)` values within ±1, free of the outcome's units.

    With segments, the rows are those of the segment whose users are next. They say what its
    instruments would add to the comparison for everyone.

    Args:
        partner: Under drift, the instrument with which the next action shares its pulls.
        costs: `(K,)` what each instrument's pulls cost, in units of `pull_cost`.
    """
    local, size = standing.local, standing.weights.shape[-1]
    weights, total = local.weights, standing.total
    contrasts = standing.contrasts(standing.leader)
    solved = contrasts @ standing.covariance
    variances = np.maximum(_dot(solved, contrasts), TINY)
    if local is not standing:
        solved = np.asarray(standing.share)[..., None, None] * contrasts @ local.covariance
    gaps = pick(standing.values, standing.leader)[..., None] - standing.values
    gaps = np.minimum(gaps / np.sqrt(standing.variance)[..., None], 1e50)
    # A copy of the leader is no rival: no pull can tell the two apart.
    scores = np.where(contrasts.any(axis=-1), np.minimum(gaps / np.sqrt(variances), 1e6), 1e7)
    rival = scores.argmin(axis=-1)
    score, error = pick(scores, rival), np.sqrt(pick(variances, rival))
    urgency = np.exp(np.maximum(_LOGISTIC * (score[..., None] - scores), -200))
    odds = urgency.sum(axis=-1)
    urgency /= odds[..., None]
    crowd, odds = 1 - 1 / odds, odds * np.exp(-_LOGISTIC * np.minimum(score, 100))

    arms = local.arms
    if partner is not None:
        arms = (arms - pick(arms, partner)[..., None, :]) / 2
    solved /= np.sqrt(variances)[..., None]
    reach = np.maximum(_dot(arms @ local.covariance, arms), 0.0)
    damping = 1 / (1 / pulls_per_action + reach)
    moves = solved @ arms.mT
    move = pick(moves, rival)
    cut = (urgency[..., None, :] @ (moves * moves))[..., 0, :] * damping
    best = cut.max(axis=-1, keepdims=True, initial=TINY)
    closest = move * move * damping
    blur: Any = 0.0
    some = np.maximum(local.total, 1.0)[..., None]
    if standing.hidden:
        noise = np.maximum(_dot(_dot(solved @ local.x_scatter, solved), urgency), 0.0)
        chance = noise[..., None] / some * damping
        blur = np.where(weights > 0, np.sqrt(chance / (chance + best * weights + TINY)), 1.0)
    centred = local.arms - (weights / some)[..., None, :] @ local.arms
    sway = _dot(centred @ local.covariance, centred) * some
    if standing.hidden:
        sway *= weights > 0
    left = np.maximum(budget - total, 0.0)
    widest = gaps.max(axis=-1)
    paid = total if costs is None else standing.weights @ costs
    mean_cost = 1.0 if costs is None else costs.mean()
    own: tuple[Any, ...] = (
        weights / (weights + (some / size)),
        pulls_per_action / (pulls_per_action + weights),
        np.sqrt(cut / best),
        np.sqrt(closest / closest.max(axis=-1, keepdims=True, initial=TINY)),
        np.sqrt(np.minimum(cut, 1.0)),
        blur,
        reach * damping,
        np.clip(move / np.sqrt(reach + TINY), -1, 1),
        1 - 1 / (1 + np.maximum(sway, 0.0) / arms.shape[-1]),
        0.0 if partner is None else np.arange(size) == np.asarray(partner)[..., None],
    )
    shared: tuple[Any, ...] = (
        1 - left / budget,
        left / (left + size * pulls_per_action),
        odds / (1 + odds),
        1 / (1 + score * score / 2),
        crowd,
        error / (error + 0.25),
        widest / (widest + 1),
        np.sqrt(np.minimum(pull_cost * paid, 1.0)),
        np.sqrt(np.minimum(pull_cost * mean_cost * left, 1.0)),
        0 * total + standing.hidden,
    )
    if version > 2:
        own += (0.5 if costs is None else costs / (costs + mean_cost),)
        shared += (0 * total + standing.share, 0 * total + standing.stake)
    rows = np.empty((*weights.shape, len(own) + len(shared)), dtype=np.float32)
    for index, column in enumerate(own):
        rows[..., index] = column
    rows[..., len(own) :] = np.array(shared, dtype=np.float32).T[..., None, :]
    return rows


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)
