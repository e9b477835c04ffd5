"""Two sampling rules that work on one leader and one challenger at a time.

Both take `track-iv`'s estimate, stopping rule, forced pulls and options, so a comparison with it
measures the sampling rule alone.
"""

from __future__ import annotations

import numpy as np

from agents.adaptive import TrackIV
from agents.design import apportion
from agents.inference import Evidence
from agents.inference.allocation import hardness_shares
from cpet_gym.support.arrays import Ints

_DRAWS = 64
_STEPS = 8


class LinGapE(TrackIV):
    """Works on the leader's most ambiguous gap (Xu, Honda and Sugiyama, 2018).

    The challenger has the largest upper bound on its lead over the leader. Pulls then track the
    design that estimates that one gap best: the paper's ratio rule.

    Departures from the paper: it chooses once for each batch, not for each pull; the bounds use
    estimated variances and `track-iv`'s threshold, not the self-normalised width; no ridge.
    """

    name = "lingape"

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        if evidence.fit is None:
            return evidence.next_batch(samples)
        hopes = np.sqrt(evidence.levels) * evidence.errors - evidence.gaps
        hopes[~evidence.claimed] = -np.inf
        arms = evidence.fit.arms / np.sqrt(evidence.fit.variances)[:, None]
        return evidence.next_batch(
            samples, hardness_shares(arms, evidence.contrasts[[hopes.argmax()]])
        )


class TopTwo(TrackIV):
    """Top-two Thompson sampling, with information-directed selection (You et al., 2023).

    A draw from the posterior names the leader, and the challenger is the target that costs least
    to put ahead of it. Each instrument is pulled in proportion to its share of that gap's variance.

    Departures from the paper: the posterior is the normal approximation around the IV estimate; the
    challenger is chosen by cost (as in T3C), not by redrawing; the selection spreads over all
    instruments, not two arms; a batch is planned in a few steps, with the estimate held fixed.
    """

    name = "top-two"
    goals = ("best",)

    def allocate(self, evidence: Evidence, samples: int) -> Ints:
        if (fit := evidence.fit) is None or evidence.owed.sum() >= samples:
            return evidence.next_batch(samples)
        targets = evidence.model.targets - evidence.model.targets[evidence.leader]
        values = fit.value(targets)
        noise = targets @ fit.root @ self.rng.standard_normal((len(fit.root), _STEPS * _DRAWS))
        leaders = (values[:, None] + noise).argmax(axis=0).reshape(_STEPS, _DRAWS)
        arms, places = fit.arms @ fit.root, targets @ fit.root
        free = samples - int(evidence.owed.sum())
        # The extra pull lets an instrument that was never tried earn a share.
        counts, added = evidence.batch.counts + evidence.owed + 1.0, np.zeros(len(arms))
        for drawn in leaders:
            precisions = (counts + added) / fit.variances
            inverse = np.linalg.inv((arms.T * precisions) @ arms)
            for leader, times in zip(*np.unique(drawn, return_counts=True), strict=True):
                contrasts = places[leader] - places
                solved = contrasts @ inverse
                errors = np.sqrt(np.maximum((solved * contrasts).sum(axis=1), 1e-200))
                costs = np.maximum(values[leader] - values + self.tolerance, 0) / errors
                costs[leader] = np.inf
                shares = (arms @ solved[costs.argmin()]) ** 2 * precisions + 1e-200
                added += shares / shares.sum() * (free * times / leaders.size)
        if self.handles_drift:
            return evidence.next_batch(samples, added)
        return evidence.owed + apportion(added, free)
