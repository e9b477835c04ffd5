"""The instances of many copies of a task, held as arrays and drawn many at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cpet_gym.instances import families
from cpet_gym.model.drift import KINDS, Drift
from cpet_gym.model.instance import Instance
from cpet_gym.support.arrays import Floats, Ints
from cpet_gym.tasks import laws
from cpet_gym.tasks.rules import Task
from cpet_gym.tasks.single import IdentifyEnv, check_fits, estimator_noise


@dataclass
class Truth:
    """What the task needs of an instance, beside its law. Every field has a row for each instance.

    Attributes:
        arms: `(K, d)` mean treatments.
        targets: `(T, d)`.
        theta: `(d,)`.
        noise: `(K,)` variance of the noise that the estimator meets, for the dense reward.
        shift: `(d,)` how far θ lies from that of the law.
    """

    arms: Floats
    targets: Floats
    theta: Floats
    noise: Floats
    shift: Floats


class Worlds:
    """Each copy's instance. The built-in families are drawn in one go, and others call by call.

    Attributes:
        truth: The instances, as arrays.
        gaps: `(copies, T)` shortfall of each target from the best.
    """

    def __init__(self, env: IdentifyEnv, copies: int) -> None:
        self._env, self._task = env, env.task
        self._singly = env.task.pulls_per_action <= laws.MAX_SINGLY
        self.truth = _blank(self._truth_of(env.instance), copies)
        self.gaps = np.zeros((copies, env.task.n_targets))
        self._laws: dict[type, laws.Law] = {}
        self._kinds = np.zeros(copies, dtype=np.int64)

    def draw(self, rng: np.random.Generator, copies: Ints, seeds: list[int] | None = None) -> None:
        """Give these copies new instances: those numbered `seeds`, or else any of the split."""
        family, split = self._env.family, self._env.split
        if seeds is None:
            if drawn := self._many(families.generator(_seeds(rng, 1)[0], split), len(copies)):
                return self._put(copies, *drawn)
            seeds = _seeds(rng, len(copies))
        for index, seed in enumerate(seeds):
            instance = families.draw(family, seed, split)
            check_fits(self._task, instance)
            law = laws.law_of(instance, rng, self._singly, self._env.exact)
            self._put(copies[index : index + 1], self._truth_of(instance), law)
        return None

    def pull(
        self, rng: np.random.Generator, instruments: Ints, sizes: Ints, time: Ints
    ) -> laws.Moments:
        """`Law.pull`, for every copy."""
        width = self._task.dimension + 1
        means, scatter = np.zeros((*sizes.shape, width)), np.zeros((*sizes.shape, width, width))
        for kind, law in enumerate(self._laws.values()):
            copies = np.flatnonzero(self._kinds == kind)
            if len(copies) == len(sizes):
                means, scatter = law.pull(rng, copies, instruments, sizes, time)
            elif len(copies):
                wanted = instruments[copies], sizes[copies], time[copies]
                means[copies], scatter[copies] = law.pull(rng, copies, *wanted)
        if self.truth.shift.any():
            change = np.tile(np.eye(width), (len(sizes), 1, 1))
            change[:, -1, :-1] = self.truth.shift
            means, scatter = means @ change.mT, change[:, None] @ scatter @ change[:, None].mT
        return means, scatter

    def _many(self, rng: np.random.Generator, count: int) -> tuple[Truth, laws.Law] | None:
        """`count` instances at once, if the family allows it."""
        family = self._env.family
        if type(family) is families.Nudges and (self._singly or not family.drifts):
            return _nudges(rng, count, family, self._task)
        for function, levels in families.LEVELS.items():
            if family is function and self._singly:
                return _levels(rng, count, levels, self._task)
        if type(family) is families.Around and family.instance.drift is None:
            law = laws.law_of(family.instance, rng, self._singly, self._env.exact)
            if not isinstance(law, laws.AnyLaw):
                centre, theta = self._truth_of(family.instance), family.thetas(rng, count)
                return replace(centre, theta=theta, shift=theta - centre.theta), law
        return None

    def _truth_of(self, instance: Instance) -> Truth:
        noise = np.zeros(len(instance.arms))
        if self._env.reward == "dense":
            noise = estimator_noise(self._task, instance)
        fields = instance.arms, instance.targets, instance.theta, noise, 0 * instance.theta
        return Truth(*(field[None] for field in fields))

    def _put(self, copies: Ints, truth: Truth, law: laws.Law) -> None:
        if type(law) not in self._laws:
            self._laws[type(law)] = _blank(law, len(self._kinds))
        self._kinds[copies] = list(self._laws).index(type(law))
        for store, rows in ((self.truth, truth), (self._laws[type(law)], law)):
            for name, values in vars(rows).items():
                getattr(store, name)[copies] = values
        values = (truth.targets @ truth.theta[..., None])[..., 0]
        gaps = values.max(axis=1, keepdims=True) - values
        sizes = np.abs(truth.targets) @ np.abs(truth.theta[..., None])
        self.gaps[copies] = gaps * (gaps > 4 * np.finfo(float).eps * sizes.max(axis=1))


def _seeds(rng: np.random.Generator, count: int) -> list[int]:
    return rng.integers(families.N_SEEDS, size=count, dtype=np.uint64).tolist()


def _blank(like: Any, count: int) -> Any:
    fields = vars(like).values()
    return type(like)(*(np.zeros((count, *field.shape[1:]), field.dtype) for field in fields))


def _compliance(gamma: Floats, theta: Floats, noise: Floats) -> Truth:
    return Truth(gamma, np.eye(theta.shape[1])[None], theta, noise, np.zeros_like(theta))


def _levels(
    rng: np.random.Generator, count: int, levels: families.Levels, task: Task
) -> tuple[Truth, laws.Law]:
    from scipy.special import ndtr

    theta = families.redrawn(rng, levels.model.theta, count)
    sd, d = np.sqrt(rng.uniform(*levels.variances, count)), task.dimension
    edges = (np.arange(d + 1) - np.arange(d)[:, None] - 0.5) / sd[:, None, None]
    edges[..., 0], edges[..., -1] = -np.inf, np.inf
    gamma, noise = np.diff(ndtr(edges)), np.ones((count, d))
    if not task.hide_gamma:
        # The level taken explains the mean of the preference's truncated normal.
        sums = np.diff(np.exp(-edges * edges / 2)) / np.sqrt(2 * np.pi)
        noise -= (sums * sums / np.maximum(gamma, 1e-12)).sum(axis=2)
    return _compliance(gamma, theta, noise * sd[:, None] ** 2), laws.LevelLaw(theta, sd)


def _nudges(
    rng: np.random.Generator, count: int, family: families.Nudges, task: Task
) -> tuple[Truth, laws.Law]:
    gamma, theta, bias = family.tables(rng, count)
    bias = bias[:, None, :] - gamma @ bias[..., None]
    noise = family.noise_sd**2 + task.hide_gamma * (gamma * bias * bias).sum(axis=2)
    truth = _compliance(gamma, theta, noise)
    cells = gamma, theta[:, None, :] + bias, np.full(count, float(family.noise_sd))
    if not family.drifts:
        return truth, laws.GaussianLaw(*cells)
    kinds = rng.integers(len(KINDS), size=count)
    made = [Drift(kind).paths(rng, int((kinds == at).sum())) for at, kind in enumerate(KINDS)]
    paths = np.concatenate(made)[kinds.argsort().argsort()]
    drift = families.DRIFT
    moves = drift.size * paths, drift.uptake * np.abs(paths), np.full(count, drift.day)
    return truth, laws.DriftingLaw(*cells, *moves)
