"""Let any agent drive a plain `env.step` loop."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from agents.interface.protocol import Agent
from cpet_gym.model.goals import Answer
from cpet_gym.model.problem import Problem
from cpet_gym.stats.batch import Batch
from cpet_gym.stats.order import first_pulls
from cpet_gym.support import checks
from cpet_gym.support.errors import ProtocolError

_CHUNK = 4096


class Stepper:
    """Hands out an agent's proposals as single actions, and feeds the observations back.

    The pulls of a batch come in random order, so that drift inside it is only noise.

    >>> import gymnasium as gym, agents, cpet_gym
    >>> env = gym.make("CPETLB-Compliance-v0")
    >>> stepper = Stepper(agents.make("cpeg"), env.unwrapped.instance.problem(), seed=0)
    >>> _ = env.reset(seed=0)
    >>> for _ in range(1000):
    ...     action = stepper.act()
    ...     stepper.observe(action, env.step(action)[0])
    >>> stepper.recommend() in range(3)
    True
    """

    def __init__(
        self, agent: Agent, problem: Problem, seed: int | np.random.Generator | None = None
    ) -> None:
        self.agent = agent
        self._size = problem.n_instruments
        self._queue: list[int] = []
        self._actions: list[int] = []
        self._rows: list[np.ndarray] = []
        rng = np.random.default_rng(seed)
        self._order = rng.spawn(1)[0]
        agent.reset(problem, rng)

    @property
    def done(self) -> bool:
        """Whether the agent's stopping rule has fired."""
        return self.agent.done

    def act(self) -> int:
        """The next action. It stays the same until `observe` is called."""
        if not self._queue:
            counts = checks.counts(self.agent.propose(), self._size, "propose()")
            if not counts.any():
                raise ProtocolError("the agent proposed nothing" + ": it is done" * self.done)
            self._queue = first_pulls(self._order, counts, _CHUNK).tolist()[::-1]
        return self._queue[-1]

    def observe(self, action: int, observation: ArrayLike) -> None:
        """Record the observation `(x, y)` that `action` gave."""
        self._actions.append(action)
        self._rows.append(np.array(observation, dtype=np.float64))
        if self._queue:
            self._queue.pop()
        if not self._queue:
            self._flush()

    def recommend(self) -> Answer:
        """The agent's best guess, given every observation so far."""
        self._flush()
        return self.agent.recommend()

    def _flush(self) -> None:
        if self._rows:
            rows = np.array(self._rows)
            batch = Batch.from_samples(self._actions, rows[:, :-1], rows[:, -1], self._size)
            self._actions, self._rows = [], []
            self.agent.update(batch)
