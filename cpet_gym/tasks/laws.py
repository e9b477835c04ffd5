"""The noise models, for many instances at once. Every field has a row for each instance.

A law's `pull` takes, for each of `n` copies, `J` instruments with their numbers of pulls. It gives
their means of `(x, y)`, `(n, J, d + 1)`, and the scatter about those, `(n, J, d + 1, d + 1)`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpet_gym.envs.base import CPETEnv
from cpet_gym.model.drift import Drift
from cpet_gym.model.instance import Instance
from cpet_gym.noise import BernoulliCells, GaussianCells, GaussianNoise, LocationCells, SphereCells
from cpet_gym.stats.batch import cell_moments
from cpet_gym.support.arrays import Floats, Ints

MAX_SINGLY = 1000
"""The most pulls in an action for which a law may draw every user."""

Moments = tuple[Floats, Floats]


class Law:
    """A law that does not move: write `draw`, for one instrument of each copy."""

    def pull(
        self, rng: np.random.Generator, copies: Ints, instruments: Ints, sizes: Ints, time: Ints
    ) -> Moments:
        """The moments of these pulls, after `time` earlier ones."""
        owners = copies.repeat(sizes.shape[1])
        means, scatter = self.draw(rng, owners, instruments.ravel(), sizes.ravel())
        return means.reshape(*sizes.shape, -1), scatter.reshape(*sizes.shape, *scatter.shape[1:])

    def draw(self, rng: np.random.Generator, copies: Ints, pulled: Ints, sizes: Ints) -> Moments:
        """`(n, d + 1)` means and `(n, d + 1, d + 1)` scatter."""
        raise NotImplementedError


@dataclass
class GaussianLaw(Law):
    """`GaussianCells`: `(K, d)` uptake and mean outcomes, and the noise's standard deviation."""

    gamma: Floats
    means: Floats
    sd: Floats

    def draw(self, rng: np.random.Generator, copies: Ints, pulled: Ints, sizes: Ints) -> Moments:
        cells = _users(rng, sizes, self.gamma[copies, pulled])
        some, sd = np.maximum(cells, 1.0), self.sd[copies, None]
        means = self.means[copies, pulled] + sd * rng.standard_normal(some.shape) / np.sqrt(some)
        return cell_moments(cells, means, 2 * sd**2 * rng.standard_gamma((some - 1) / 2))


@dataclass
class BinaryLaw(Law):
    """`BernoulliCells`: `(K, d)` uptake and rates of success."""

    gamma: Floats
    means: Floats

    def draw(self, rng: np.random.Generator, copies: Ints, pulled: Ints, sizes: Ints) -> Moments:
        cells = _users(rng, sizes, self.gamma[copies, pulled])
        successes = rng.binomial(cells.astype(np.int64), self.means[copies, pulled])
        means = successes / np.maximum(cells, 1)
        return cell_moments(cells, means, successes * (1 - means))


@dataclass
class LevelLaw(Law):
    """`LocationCells`: `(d,)` θ, and the standard deviation of the users' preferences."""

    theta: Floats
    sd: Floats

    def draw(self, rng: np.random.Generator, copies: Ints, pulled: Ints, sizes: Ints) -> Moments:
        d = self.theta.shape[1]
        preference = self.sd[copies].repeat(sizes) * rng.standard_normal(sizes.sum())
        taken = np.rint(pulled.repeat(sizes) + preference).clip(0, d - 1).astype(np.int64)
        cells = (d * np.arange(len(sizes))).repeat(sizes) + taken
        return _summed(cells, preference, self.theta[copies])


@dataclass
class SphereLaw(Law):
    """`SphereCells`: `(K, d)` uptake, mean outcomes and their variances."""

    gamma: Floats
    means: Floats
    variances: Floats

    def draw(self, rng: np.random.Generator, copies: Ints, pulled: Ints, sizes: Ints) -> Moments:
        d, users = self.gamma.shape[2], _users(rng, sizes, self.gamma[copies, pulled])
        cells = np.arange(users.size).repeat(users.astype(np.int64).ravel())
        coordinate = 2 * rng.beta((d - 1) / 2, (d - 1) / 2, len(cells)) - 1
        radii = np.sqrt(d * self.variances[copies, pulled])
        return _summed(cells, radii.take(cells) * coordinate, self.means[copies, pulled])


@dataclass
class LinearLaw(Law):
    """`GaussianNoise`: `(K, d + 1)` means of `(x, y)`, and a square root of their covariance."""

    means: Floats
    root: Floats

    def draw(self, rng: np.random.Generator, copies: Ints, pulled: Ints, sizes: Ints) -> Moments:
        root, axis = self.root[copies], np.arange(self.root.shape[1])
        errors = (root @ rng.standard_normal((*root.shape[:2], 1)))[..., 0]
        freedom = np.maximum(sizes[:, None] - 1 - axis, 0)
        bartlett = np.tril(rng.standard_normal(root.shape), -1)
        bartlett[:, axis, axis] = np.sqrt(2 * rng.standard_gamma(freedom / 2))
        factor = root @ (bartlett * (freedom > 0)[:, None, :])
        means = self.means[copies, pulled] + errors / np.sqrt(np.maximum(sizes, 1))[:, None]
        return means, factor @ factor.mT


@dataclass
class DriftingLaw(GaussianLaw):
    """`GaussianCells` under a `Drift`: each day's level and share of missed encouragements."""

    levels: Floats
    missed: Floats
    day: Ints

    def pull(
        self, rng: np.random.Generator, copies: Ints, instruments: Ints, sizes: Ints, time: Ints
    ) -> Moments:
        totals, d = sizes.sum(axis=1), self.gamma.shape[2]
        groups, owners = np.arange(sizes.size).repeat(sizes.ravel()), copies.repeat(totals)
        # Sorting by copy, and within it by a random key, gives each user a place in the queue.
        groups = groups[np.argsort(owners + rng.random(len(owners)))]
        clock = np.arange(len(owners)) + (time - (totals.cumsum() - totals)).repeat(totals)
        today = Drift(day=1).day_of(clock // self.day[owners])
        seen = instruments.take(groups) * (rng.random(len(owners)) >= self.missed[owners, today])
        edges = self.gamma.cumsum(axis=2)[owners, seen, :-1]
        taken = (edges <= rng.random((len(owners), 1))).sum(axis=1)
        centres = self.means[copies[:, None], instruments].reshape(-1, d)
        errors = self.means[owners, seen, taken] - centres[groups, taken]
        errors += self.levels[owners, today] + self.sd[owners] * rng.standard_normal(len(owners))
        means, scatter = _summed(groups * d + taken, errors, centres)
        return means.reshape(*sizes.shape, -1), scatter.reshape(*sizes.shape, d + 1, d + 1)


@dataclass
class AnyLaw(Law):
    """Any other instance: each copy has an environment, and they are pulled one by one."""

    envs: NDArray[np.object_]

    def pull(
        self, rng: np.random.Generator, copies: Ints, instruments: Ints, sizes: Ints, time: Ints
    ) -> Moments:
        found = []
        for env, pulled, size in zip(self.envs[copies], instruments, sizes, strict=True):
            counts = np.zeros(env.action_space.n, dtype=np.int64)
            np.add.at(counts, pulled, size)
            batch = env.pull(counts)
            found.append((batch.means[pulled], batch.scatter[pulled] * (size > 0)[:, None, None]))
        return np.array([means for means, _ in found]), np.array([rest for _, rest in found])


def law_of(instance: Instance, rng: np.random.Generator, singly: bool, exact: bool) -> Law:
    """The law of one instance. `singly` allows those whose cost grows with the pulls."""
    noise: Any = instance.noise
    kind, drift = type(noise), instance.drift
    if drift is not None:
        if kind is GaussianCells and singly:
            path = drift.paths(rng, 1)[0]
            moves = drift.size * path, drift.uptake * np.abs(path), drift.day
            return _one(DriftingLaw, noise.gamma, noise.means, float(noise.noise_sd), *moves)
    elif kind is GaussianCells:
        return _one(GaussianLaw, noise.gamma, noise.means, float(noise.noise_sd))
    elif kind is BernoulliCells:
        return _one(BinaryLaw, noise.gamma, noise.means)
    elif kind is GaussianNoise:
        population = noise.population()
        return _one(LinearLaw, population.means, _root(population.scatter[0]))
    elif kind is LocationCells and singly:
        return _one(LevelLaw, instance.theta, noise.epsilon_bound**0.5)
    elif kind is SphereCells and singly:
        return _one(SphereLaw, noise.gamma, noise.means, noise.variances)
    env = CPETEnv(instance, exact=exact)
    env.reset(seed=int(rng.integers(2**63)))
    return _one(AnyLaw, env)


def _one(kind: Any, *fields: Any) -> Law:
    return kind(*(np.array([field]) for field in fields))


def _root(covariance: Floats) -> Floats:
    """`F` with `FFᵀ = covariance`, as precise in each coordinate whatever its units."""
    scale = np.sqrt(np.diag(covariance))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return scale[:, None] * vectors * np.sqrt(values * (values > 1e-12))


def _users(rng: np.random.Generator, sizes: Ints, gamma: Floats) -> Floats:
    """`(n, d)` users who take each treatment."""
    return rng.multinomial(sizes, gamma).astype(np.float64)


def _summed(cells: Ints, errors: Floats, centres: Floats) -> Moments:
    """The moments of users whose outcome is `centres.flat[cell] + error`."""
    users, sums, squares = (
        np.bincount(cells, weights, centres.size).reshape(centres.shape).astype(np.float64)
        for weights in (None, errors, errors * errors)
    )
    shift = sums / np.maximum(users, 1.0)
    return cell_moments(users, centres + shift, np.maximum(squares - shift * sums, 0.0))
