"""From proportions to whole pulls."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from cpet_gym.support import checks
from cpet_gym.support.arrays import Ints
from cpet_gym.support.errors import InputError

OMEGA = 0.1
"""The share ω by which rounding may raise a variance."""

_TIED_SHARE = 1e-10
"""Weights that agree to this share tie. A solver's equal weights differ by about 1e-14."""

_TIED_PULLS = 0.01
"""However many samples there are, a tie is within this many, so it costs no arm a whole pull."""


def minimum_samples(weights: ArrayLike, omega: float = OMEGA) -> int:
    """`r(ω) = 2p/ω` for a support of `p`: from here on, rounding costs at most `1 + ω`."""
    return math.ceil(2 * np.count_nonzero(weights) / omega)


def round_design(weights: ArrayLike, samples: int) -> Ints:
    """Pukelsheim and Rieder's efficient apportionment of `samples` pulls.

    Every arm in the support of `p` gets a pull, and at least `(samples − p) · weight` of them.
    Weights that are equal but for rounding error count as equal, so that a symmetric design gets
    the same pulls on any processor.

    >>> round_design([0.6, 0.399, 0.001, 0], 10).tolist()
    [5, 4, 1, 0]
    """
    lam = checks.array("weights", weights, (None,))
    if lam.min() < 0 or not lam.any():
        raise InputError("weights must not be negative, and one must be positive")
    samples = checks.integer("samples", samples)
    support = np.flatnonzero(lam)
    if samples < len(support):
        raise InputError(f"{samples} samples cannot cover a design on {len(support)} arms")
    slack = min(_TIED_SHARE * samples, _TIED_PULLS)
    # Equal shares often make whole quotas, where the last bit would decide the ceiling.
    if np.ptp(lam[support]) / lam.sum() * samples <= slack:
        lam = np.where(lam > 0, 1 / len(support), 0.0)
    shares = lam[support] / lam.sum()
    pulls = np.ceil((samples - len(support) / 2) * shares)
    shares = np.maximum(shares, 1e-200)
    short = samples - int(pulls.sum())
    for _ in range(short):
        served = pulls / shares
        pulls[(served <= served.min() + slack).argmax()] += 1
    for _ in range(-short):
        served = (pulls - 1) / shares
        pulls[(served >= served.max() - slack).argmax()] -= 1
    counts = np.zeros(len(lam), dtype=np.int64)
    counts[support] = pulls
    return counts
