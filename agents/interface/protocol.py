"""The one interface that the harness needs."""

from __future__ import annotations

from typing import Literal, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from cpet_gym.model.goals import Answer
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch

Guarantee: TypeAlias = Literal["proved", "asymptotic", "empirical", "none"]


@runtime_checkable
class Agent(Protocol):
    """A learner. Any class with these five members is one; it need not inherit from anything.

    The harness also reads these attributes where they exist:

    - `guarantee`: why it errs with chance at most δ: proved, asymptotic, empirical or none.
    - `needs_budget`: True if it has no stopping rule, so that it is refused without a budget.
    - `reveal(theta)`: called before `reset` with the true θ. Tables mark such an oracle.
    - `goals`: the kinds of goal that it answers, such as `("best", "top")`. By default, only best.
    - `handles_drift`: True, after `reset`, if its guarantee holds on a problem that drifts.
    - `handles_segments`: True, before `reset`, if it can use `Problem.segments`. Where there are
      any, it then proposes `(S, K)` counts, and its batches have that leading axis.
    - `horizon`, `exhausted`: it may ask for nothing, without being done, once it has had `horizon`
      pulls or sets `exhausted`. The trial then ends, and counts as not stopped.
    - `revision`: a whole number on the class. Stored trials of two revisions are kept apart.
    - `tolerance`: how far from the best its answer may fall, read at the end of a trial.
    """

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything, and start on `problem`. Take all randomness from `rng`."""

    def propose(self) -> NDArray[np.int64]:
        """The pulls wanted, per instrument."""

    def update(self, batch: Batch) -> None:
        """Take all or part of them. `propose` then asks for what is still owed."""

    def recommend(self) -> Answer:
        """The best-looking target's index, at any time. For other goals, a sorted tuple."""

    @property
    def done(self) -> bool:
        """Whether the stopping rule has fired."""
