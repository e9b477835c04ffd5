"""Track-and-stop on the IV estimate: the sampling rule that follows the floor's design."""

from __future__ import annotations

from agents.adaptive.sampling_rule import SamplingRule
from agents.adaptive.steering import Seen
from cpet_gym.support.arrays import Floats


class TrackIV(SamplingRule):
    """The default: needs few samples, no bounds and no tuning, and uses Γ if it is given.

    Each batch moves the totals towards the design that attains ρ* for the estimates. Its options
    are those of `agents.SamplingRule`.
    """

    name = "track-iv"
    revision = 7

    def split(self, seen: Seen) -> Floats:
        return seen.towards(seen.design)
