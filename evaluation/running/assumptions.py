"""Where the world that an agent meets may depart from the model, and what a run does about that.

A guarantee is then unverified. And a trial must be scored on the truth of that world: an instance
declares one, but a user's noise may draw from another, and wrappers may change it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from cpet_gym import Batch, CPETEnv, InputError, Instance, Problem
from cpet_gym.envs.sampler import Sampler, user_layers
from cpet_gym.noise import ShiftedNoise
from cpet_gym.support.arrays import Floats
from evaluation.inputs.environments import instance_of
from evaluation.scores.records import Settings

_SURE = 8
"""A z-score that chance does not reach, in millions of comparisons."""

_PROBE_PULLS, _PROBE_DRAWS = 200_000, 5_000
_LEAST_PROBE = 50
"""A noise is tried with this many pulls and single draws in all, and this many of an instrument."""

_ROUNDING = 1e-6
"""A difference below this share of a number's size may be float32's rounding."""

_EXACT, _SUM_ROUNDING = 1e-4, 1e-12
"""A fit is exact if it misses by this share of the outcomes' spread, which allows for float32. Its
own sums round by this share of their size."""

_LEAST_SPARE = 4
"""A fit needs this many more rows than columns to show whether it is exact."""


def problem_of(instance: Instance, settings: Settings, env: gym.Env | None) -> Problem:
    """What an agent is told. Its bounds are not `verified` if a user's `env` may break them."""
    problem = settings.problem(instance)
    return replace(problem, verified=False) if env is not None and meddlers(env) else problem


def doubts(env: gym.Env, problem: Problem, agent: object) -> tuple[str, ...]:
    """Why the guarantee of this agent, once reset, is unverified. Each reason is a sentence."""
    if getattr(agent, "guarantee", "none") == "none":
        return ()
    reasons = list(caveats(env))
    if problem.drifts and not getattr(agent, "handles_drift", False):
        reasons.append("The problem drifts, and the agent assumes that it does not.")
    return tuple(reasons)


def own_guarantee(agent: object) -> str | None:
    """The agent's guarantee, if its settings or its data have made that differ from its class's."""
    guarantee = str(getattr(agent, "guarantee", "none"))
    return None if guarantee == getattr(type(agent), "guarantee", "none") else guarantee


def caveats(env: gym.Env) -> tuple[str, ...]:
    """How the environment may depart from the model, for any agent. Each is a sentence."""
    found = [f"{text[:1].upper()}{text[1:].rstrip('.')}." for text in instance_of(env).caveats]
    if names := ", ".join(meddlers(env)):
        found.append(f"{names} may change the outcomes, so the model and its bounds may not hold.")
    return tuple(found)


def meddlers(env: gym.Env) -> list[str]:
    """The user's wrappers, and any subclass with a `step` or a `pull` of its own."""
    layers, core = user_layers(env), env.unwrapped
    pull = getattr(type(core), "pull", CPETEnv.pull)
    if pull is not CPETEnv.pull and not pull.__module__.startswith("cpet_gym."):
        layers.append(core)
    return list(dict.fromkeys(type(layer).__name__ for layer in layers))


def check_draws(instance: Instance) -> None:
    """Refuse a noise whose draws belie the means that it declares."""
    noise, size, rng = instance.noise, len(instance.instruments), np.random.default_rng(0)
    declared = noise.population()
    pulled = np.arange(size).repeat(max(_PROBE_DRAWS // size, _LEAST_PROBE))
    rows = noise.draw_each(rng, pulled)
    batches = {
        "draw": Batch.from_samples(pulled, rows[:, :-1], rows[:, -1], size),
        "pull": noise.pull(rng, np.full(size, max(_PROBE_PULLS // size, _LEAST_PROBE))),
    }
    for method, batch in batches.items():
        counts = np.maximum(batch.counts, 1)[:, None]
        # A heavy tail that has shown raises the variance seen. One that has not is declared.
        variances = np.maximum(_diagonals(batch.scatter) / counts, _diagonals(declared.scatter))
        allowed = _SURE * np.sqrt(variances / counts) + _ROUNDING * np.abs(declared.means).max(0)
        for z, column in np.argwhere(~(np.abs(batch.means - declared.means) <= allowed)):
            what = "y" if column == len(instance.theta) else f"x[{column}]"
            raise InputError(
                f"{type(noise).__name__}.{method} contradicts its population(): under the "
                f"instrument {instance.instrument_labels[z]!r}, {what} has the mean "
                f"{batch.means[z, column]:.4g} over {counts[z, 0]:,} users, and not "
                f"{declared.means[z, column]:.4g}"
            )


def _diagonals(matrices: Floats) -> Floats:
    return matrices.diagonal(axis1=-2, axis2=-1)


def as_wrapped(env: gym.Env, instance: Instance, sampler: Sampler) -> Instance:
    """The instance to score a finished trial on: another, if wrappers changed the effects."""
    if instance_of(env) is not instance:
        raise _refusal(env, "replaced the instance. For a new one in each trial, pass a family")
    if np.array_equal(sampler.drawn, sampler.shown):
        return instance
    fit = _fit(instance, np.array(sampler.drawn), np.array(sampler.shown))
    if fit is None or not (fit.is_exact or fit.is_reversed):
        return instance
    if fit.is_exact and np.abs(fit.theta - instance.theta).max() <= fit.rounding:
        return instance
    # A fit that is pooled over segments tells each one's θ only if the treatments are as drawn.
    if not fit.is_exact or (instance.segments is not None and not fit.keeps_treatments):
        advice = "Put that change into the instance, as its with_theta does"
        raise _refusal(env, f"changed the right answer, in a way that is not known. {advice}")
    return _moved(instance, instance.theta, fit)


def _moved(instance: Instance, pooled: Floats, fit: _Fit) -> Instance:
    """`instance`, or one of its segments, with the θ that the wrappers show. It serves to score."""
    if (segments := instance.segments) is not None:
        segments = replace(segments, parts=tuple(_moved(p, pooled, fit) for p in segments.parts))
        return replace(instance, theta=segments.shares @ segments.theta, segments=segments)
    theta = fit.theta + fit.slope * (instance.theta - pooled)
    # Entries that differ only by the fit's rounding are a tie, and take the first one's value.
    theta = theta[(np.abs(theta[:, None] - theta) <= fit.rounding).argmax(axis=1)]
    noise = ShiftedNoise(instance.noise, theta - instance.theta)
    return replace(instance, theta=theta, noise=noise)


class _Fit(NamedTuple):
    """What wrappers do to the outcome.

    Attributes:
        theta: The effects on the outcome that they show, if the fit `is_exact`.
        slope: How far that outcome rises with the drawn one.
        keeps_treatments: Whether they show `x` as it was drawn.
        is_reversed: Whether that outcome clearly falls as the drawn one rises.
        rounding: A difference of effects that is too small to be real.
    """

    theta: Floats
    slope: float
    keeps_treatments: bool
    is_exact: bool
    is_reversed: bool
    rounding: float


def _fit(instance: Instance, drawn: Floats, shown: Floats) -> _Fit | None:
    """Regress the outcome shown on the treatment shown and the true noise ε, if the rows allow.

    Holding ε fixed takes out the confounding. So an exact fit gives the wrapped world's θ.
    """
    keeps = np.array_equal(shown[:, :-1], drawn[:, :-1])
    taken = shown[:, :-1].any(axis=0)
    noise = drawn[:, -1] - drawn[:, :-1] @ instance.theta
    level = np.ones((len(noise), 0 if instance.one_hot else 1))
    columns, outcomes = np.column_stack([shown[:, :-1][:, taken], level, noise]), shown[:, -1]
    spare = len(columns) - columns.shape[1]
    if spare < _LEAST_SPARE or not (np.isfinite(shown).all() and (keeps or taken.all())):
        return None
    if np.linalg.matrix_rank(columns) < columns.shape[1]:
        return None

    inverse = np.linalg.pinv(columns)
    fitted = inverse @ outcomes
    slope, misfit = fitted[-1], np.linalg.norm(outcomes - columns @ fitted) / np.sqrt(spare)
    rounding = _SURE * misfit + _SUM_ROUNDING * np.abs(outcomes).max()
    error = rounding * np.linalg.norm(inverse[-1])
    if abs(slope) <= error:
        return None  # As under a clip that has cut every row so far.

    # A treatment that nobody took is taken to move as most of the others do.
    theta, found = slope * instance.theta, fitted[: taken.sum()]
    theta += np.median(found - theta[taken])
    theta[taken] = found
    return _Fit(theta, slope, keeps, misfit <= _EXACT * outcomes.std(), slope < 0, rounding)


def _refusal(env: gym.Env, flaw: str) -> InputError:
    culprits = ", ".join(meddlers(env)) or "the agent"
    return InputError(f"a trial is scored on its instance's θ, but {culprits} {flaw}")
