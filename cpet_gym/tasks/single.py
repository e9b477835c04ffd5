"""The identification task, as a wrapper and as an environment."""

from __future__ import annotations

import math
import reprlib
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from cpet_gym.envs.base import CPETEnv
from cpet_gym.envs.sampler import Sampler, user_layers
from cpet_gym.instances import families
from cpet_gym.instances.families import Family
from cpet_gym.model.instance import Instance
from cpet_gym.support import checks
from cpet_gym.support.errors import InputError, unknown_name
from cpet_gym.tasks.rules import Episode, Task

DEFAULT_BUDGET = 600
REWARDS = ("sparse", "dense")

Observation = NDArray[np.float32]
Step = tuple[Observation, float, bool, bool, dict[str, Any]]


class IdentifyBest(gym.Wrapper[Observation, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Turns a base environment into the task that `IdentifyEnv` describes.

    Each `reset` replaces the environment's instance with a draw from `family`, which is by default
    `families.Around` the one that it started with. Pulls go through any wrappers below this one.

    >>> env = IdentifyBest(gym.make("CPETLB-Compliance-v0"), budget=100, pulls_per_action=50)
    >>> _ = env.reset(seed=0)
    >>> [env.step(action)[2] for action in (0, 1)]
    [False, True]
    """

    def __init__(
        self,
        env: gym.Env,
        family: Family | None = None,
        budget: int = DEFAULT_BUDGET,
        pulls_per_action: int | None = None,
        reward: str = "sparse",
        hide_gamma: bool = False,
        split: str = "train",
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            family=family,
            budget=budget,
            pulls_per_action=pulls_per_action,
            reward=reward,
            hide_gamma=hide_gamma,
            split=split,
        )
        core = getattr(env, "unwrapped", None)
        if not isinstance(core, CPETEnv) or any(
            isinstance(layer, IdentifyBest) for layer in user_layers(env)
        ):
            raise InputError(f"IdentifyBest wraps a base cpet-gym environment, not {env}")
        gym.Wrapper.__init__(self, env)
        self._core = core
        self.family = families.Around(core.instance) if family is None else family
        self.reward = checks.choice("reward", reward, REWARDS)
        self.split, self.exact = split, core.exact
        core.replace_instance(families.draw(self.family, 0, split))
        self.task = Task.on(core.instance.problem(hide_gamma=hide_gamma), budget, pulls_per_action)
        self.observation_space = self.task.observation_space()
        self._episode: Episode | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        if not isinstance(options := options or {}, dict):
            raise InputError(f"options must be a dict, not {reprlib.repr(options)}")
        for name in options.keys() - {"instance_seed"}:
            raise unknown_name("reset option", name, ["instance_seed"])
        self._episode = None
        self.env.reset(seed=seed)
        # The noise has a stream of its own, so the instances do not depend on the actions.
        drawn = int(self.np_random.integers(families.N_SEEDS, dtype=np.uint64))
        instance = families.draw(self.family, options.get("instance_seed", drawn), self.split)
        self._core.replace_instance(instance)
        self._sampler = Sampler(self.env, None, limited=False)
        self._episode = Episode(self.task, instance.problem(hide_gamma=self.task.hide_gamma))
        if self.reward == "dense":
            self._chance = 0.0
            self._noise = instance.variances(
                "epsilon" if self.task.hide_gamma else "epsilon_given_x"
            )
        return self._episode.observation(), {}

    def step(self, action: Any) -> Step:
        if (episode := self._episode) is None or not episode.remaining:
            raise gym.error.ResetNeeded("call reset() first: no episode is under way")
        episode.add(self._sampler.pull(episode.counts(action)))
        terminated, reward, info = not episode.remaining, 0.0, {}
        if terminated:
            answer = episode.evidence.leader
            correct = bool(self._core.instance.gaps[answer] == 0)
            reward, info = float(correct), {"recommendation": answer, "is_success": correct}
        if self.reward == "dense":
            before, self._chance = self._chance, self._chance_of_success(episode)
            reward = self._chance - before
        return episode.observation(), reward, terminated, False, info

    def _chance_of_success(self, episode: Episode) -> float:
        """The chance that these counts rank the best target first, were the errors independent."""
        instance, counts = self._core.instance, episode.seen.counts
        # Even without noise, a gap that the pulls do not identify must not count as resolved.
        noise = max(self._noise @ counts / counts.sum(), 1e-4 * instance.gaps.max() ** 2)
        variances = episode.evidence.gap_variances(instance.best)
        return math.prod(
            (
                math.erfc(-gap / math.sqrt(2 * noise) / math.sqrt(variance)) / 2
                for gap, variance in zip(instance.gaps.tolist(), variances.tolist(), strict=True)
                if gap
            ),
            start=1.0,
        )


class IdentifyEnv(gym.Env[Observation, Any]):
    """Spend a budget of pulls so that the IV estimate names the best target.

    Each `reset` draws an instance from the family. `options={"instance_seed": n}` picks one.

    ## Action
    `Discrete(K)`: the instrument to pull `pulls_per_action` times.

    ## Observation
    float32 values within ±1 that summarise the pulls so far. `task.parts` names their slices.

    ## Reward
    Sparse: 1 on the last step if the recommendation is right, and otherwise 0. Dense: each step's
    change in the approximate chance of that, given the true gaps.

    ## Episode end
    `terminated` at the budget, with `recommendation` and `is_success` in the info.

    ## Arguments
    - `family`: a function from a numpy generator to an `Instance`, always of one shape.
    - `budget`: pulls in an episode.
    - `pulls_per_action`: by default, as many as give four actions for each instrument.
    - `reward`: `"sparse"` or `"dense"`.
    - `hide_gamma`: keep Γ from the estimator and the observation.
    - `split`: `"train"` or `"test"`, whose instances come from disjoint seeds.
    - `render_mode`, `exact`: as for `CPETEnv`.
    """

    metadata = dict(CPETEnv.metadata)  # noqa: RUF012

    def __init__(
        self,
        family: Family,
        budget: int = DEFAULT_BUDGET,
        pulls_per_action: int | None = None,
        reward: str = "sparse",
        hide_gamma: bool = False,
        split: str = "train",
        render_mode: str | None = None,
        exact: bool = False,
    ) -> None:
        self._core = CPETEnv(families.draw(family, 0, split), render_mode, exact)
        self._game = IdentifyBest(
            self._core, family, budget, pulls_per_action, reward, hide_gamma, split
        )
        self.family, self.task, self.render_mode = family, self._game.task, render_mode
        self.reward, self.exact = self._game.reward, self._core.exact
        self.action_space = self._game.action_space
        self.observation_space = self._game.observation_space

    @property
    def instance(self) -> Instance:
        """This episode's model, with its truth. Policies must not read it."""
        return self._core.instance

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        self._core.np_random = self.np_random
        return self._game.reset(options=options)

    def step(self, action: Any) -> Step:
        return self._game.step(action)

    def render(self) -> Any:
        return self._core.render()
