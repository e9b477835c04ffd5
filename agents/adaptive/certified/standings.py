"""Which targets are settled, for any goal."""

from __future__ import annotations

import numpy as np

from cpet_gym.model.goals import Answer
from cpet_gym.model.problem import Problem
from cpet_gym.support.arrays import Floats, Ints


class Standings:
    """The targets accepted into the answer, and those still in question. The rest are out.

    `best` and `top(m)` compare the active targets with each other. `beats(i)` and `above(v)`
    compare each with the bar, which stays active. For `above(v)` the bar is an extra target, number
    `T`, of value `v`.

    Attributes:
        targets: `(T + 1, d)`. Target `i` has the value `targets[i] @ θ + constants[i]`.
        bar: The bar's index, or None.
        comparisons: The number of claims in an answer. δ is split among them.
    """

    def __init__(self, problem: Problem) -> None:
        self.goal = goal = problem.goal
        size = problem.n_targets
        self.targets = np.vstack([problem.targets, np.zeros(problem.dimension)])
        self.constants = np.append(np.zeros(size), goal.value if goal.kind == "above" else 0.0)
        self.bar: int | None = {"beats": goal.value, "above": size}.get(goal.kind)
        self.active = np.arange(size + (goal.kind == "above"))
        self.accepted: list[int] = []
        self._wanted = goal.value if goal.kind == "top" else 1
        self.comparisons = len(goal.pairs(goal.answer(np.zeros(size)), size)[0])

    def pairs(self) -> tuple[Ints, Ints]:
        """Each pair of active targets that may have to be compared, once."""
        if self.bar is not None:
            others = self.active[self.active != self.bar]
            return others, np.full(len(others), self.bar)
        first, second = np.triu_indices(len(self.active), 1)
        return self.active[first], self.active[second]

    def choose(self, values: Floats) -> Ints:
        """The places in `active` of the targets to add to the answer, if they had these values."""
        if self.bar is not None:
            return np.flatnonzero(values > values[self.active.searchsorted(self.bar)])
        return np.argsort(-values, kind="stable")[: self._wanted - len(self.accepted)]

    def claims(self, chosen: Ints) -> tuple[Ints, Ints]:
        """What adding `chosen` would claim: that each first place in `active` leads the second."""
        places = np.arange(len(self.active))
        inside = np.isin(places, chosen)
        if self.bar is None:
            return chosen.repeat((~inside).sum()), np.tile(places[~inside], len(chosen))
        bar = self.active.searchsorted(self.bar)
        places, inside = np.delete(places, bar), np.delete(inside, bar)
        return np.where(inside, places, bar), np.where(inside, bar, places)

    def answer(self, chosen: Ints) -> Answer:
        """The accepted targets with `chosen`, in the form that the goal asks for."""
        found = sorted(self.accepted + self.active[chosen].tolist())
        return found[0] if self.goal.kind == "best" else tuple(found)

    def settle(self, leads: Floats, tolerance: float) -> Answer | None:
        """Accept and reject what `leads` proves. Returns the answer once it is certain.

        Args:
            leads: Entry `[i, j]` is the least that active target `i` leads active target `j` by.
        """
        ahead, size = leads > 0, len(leads)
        middles = (leads - leads.T) / 2
        if self.bar is not None:
            bar = self.active.searchsorted(self.bar)
            chosen = self.choose(middles[:, bar])
            accepted, rejected = ahead[:, bar], ahead[bar]
        else:
            wanted = self._wanted - len(self.accepted)
            # Each target's lead over the rival that would just keep it out.
            rivals = np.sort(np.where(np.eye(size, dtype=bool), np.inf, leads), axis=1)
            chosen = self.choose(rivals[:, wanted - 1])
            accepted, rejected = ahead.sum(axis=1) >= size - wanted, ahead.sum(axis=0) >= wanted
        if (leads[self.claims(chosen)] > -tolerance).all():
            return self.answer(chosen)
        # Only a failed confidence set can contradict the choice, which must stay possible.
        inside = np.isin(np.arange(size), chosen)
        accepted, rejected = accepted & inside, rejected & ~inside
        self.accepted += self.active[accepted].tolist()
        left = ~(accepted | rejected)
        self.active, chosen = self.active[left], np.flatnonzero(inside[left])
        return None if len(self.claims(chosen)[0]) else self.answer(chosen)
