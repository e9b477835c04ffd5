"""No agent gets the blame for a world that contradicts the truth on which it is scored."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as w

from agents import BatchAgent
from cpet_gym import Batch, CPETEnv, InputError, Instance, instances
from cpet_gym.instances.replay import replay
from cpet_gym.noise import Noise
from evaluation import evaluate

EYE, THETA = np.eye(3), np.array([0.3, 0.2, 0.0])


class Plain(Noise):
    """Everyone complies. It declares THETA, and each method draws from a θ of its own."""

    noise_bound = eta_bound = epsilon_bound = 1.0

    def __init__(self, drawn=THETA, pulled=THETA):
        self.drawn, self.pulled = drawn, pulled

    def draw(self, rng, instrument, size):
        return np.column_stack(
            [EYE[[instrument] * size], rng.normal(self.drawn[instrument], 1, size)]
        )

    def pull(self, rng, counts):
        z = np.arange(3).repeat(counts)
        return Batch.from_samples(z, EYE[z], rng.normal(self.pulled[z]), 3)

    def population(self):
        scatter = np.tile(np.diag([0.0, 0, 0, 1]), (3, 1, 1))
        return Batch(np.ones(3, dtype=np.int64), np.column_stack([EYE, THETA]), scatter)


def mine(noise):
    return Instance("mine", EYE, EYE, EYE, THETA, noise)


WORLDS = {
    "a user's": lambda log: mine(Plain()),
    "cells": lambda log: instances.compliance(),
    "an offset": lambda log: instances.compliance(theta=1e6 + THETA),
    "tiny": lambda log: instances.compliance(theta=1e-9 * THETA, bias=[0, 0, 0], noise_sd=1e-9),
    "linear": lambda log: instances.linear_sem(),
    "drifting": lambda log: instances.drifting(),
    "a log with a spare arm": replay,
}


@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_an_instance_that_contradicts_its_noise_is_refused(world, log_file):
    sound = world(log_file)
    with pytest.raises(InputError, match=r"theta contradicts the noise.*with_theta"):
        replace(sound, theta=sound.theta[::-1])
    with pytest.raises(InputError, match="gamma contradicts the noise"):
        replace(sound, gamma=sound.gamma[::-1])
    moved = sound.with_theta(sound.theta[::-1].copy())
    assert np.array_equal(moved.theta, sound.theta[::-1])


def test_so_is_a_noise_of_another_shape_and_a_gamma_that_is_not_the_segments_mean():
    with pytest.raises(InputError, match=r"shape \(6, 7\).*call for \(3, 4\)"):
        mine(instances.jump_around().noise)
    with pytest.raises(InputError, match="gamma must be the segments' mean"):
        replace(sound := instances.segments(), gamma=sound.gamma[::-1])


def test_a_noise_in_float32_agrees_with_its_instance():
    sound = instances.compliance(theta=1000.9 + THETA)
    assert replace(sound, theta=sound.theta.astype(np.float32)).best == 0


def test_a_caveat_lets_an_instance_break_the_model_on_purpose():
    broken = replace(mine(Plain()), theta=THETA + [0, 0, 0.1], caveats=("the mail acts by itself",))  # noqa: RUF005
    (result,) = evaluate(broken, "track-iv", 1, budget=100)
    assert result.unverified == ("The mail acts by itself.",)


@pytest.mark.parametrize(("method", "field"), [("draw", "drawn"), ("pull", "pulled")])
def test_a_noise_whose_draws_contradict_its_population_is_refused(method, field):
    with pytest.raises(InputError, match=rf"Plain\.{method} contradicts its population"):
        evaluate(mine(Plain(**{field: THETA[::-1]})), "track-iv", 1)


def on_rows(change):
    return lambda env: w.TransformObservation(env, change, env.observation_space)


def on_outcomes(change):
    return lambda env: w.TransformReward(env, change)


def score(wrapper, **options):
    env = wrapper(CPETEnv(instances.compliance()))
    return evaluate(env, "track-iv", 8, hide_gamma=True, **options)[0]


def swapped(row):
    row[[0, 2]] = row[[2, 0]]
    return row


def priced(price):
    return on_rows(lambda row: row - [0, 0, 0, price * row[0]])


# The effects are 0.55, 0.45 and 0.4.
BEST_UNDER = {
    "a loss": (on_outcomes(lambda y: -y), 2),
    "a loss in float32": (on_rows(lambda row: np.float32(row * [1, 1, 1, -1])), 2),
    "a high price": (priced(0.3), 1),
    "other labels": (on_rows(lambda row: row[[2, 1, 0, 3]]), 2),
    "other labels, in place": (on_rows(swapped), 2),
    "a large offset": (on_outcomes(lambda y: y + 1e7), 0),
    "other units": (on_outcomes(lambda y: 100 * y + 7), 0),
    "a small price": (priced(0.05), 0),
    "a clip": (on_outcomes(lambda y: np.clip(y, 0, 1)), 0),
    "more noise": (on_outcomes(lambda y: y + np.random.normal()), 0),  # noqa: NPY002
}


@pytest.mark.parametrize("budget", [30, 300])
@pytest.mark.parametrize(("wrapper", "best"), BEST_UNDER.values(), ids=BEST_UNDER)
def test_a_trial_is_scored_on_the_effects_that_the_wrappers_show(wrapper, best, budget):
    trials = score(wrapper, budget=budget).trials
    assert [trial.correct for trial in trials] == [t.recommendation == best for t in trials]
    assert {trial.samples for trial in trials} == {budget}


class InTurn(BatchAgent):
    """Pulls one instrument after another, and names the last treatment."""

    def start(self):
        self.turn = 0

    def plan(self):
        return 600 * (np.arange(3) == self.turn)

    def learn(self, batch):
        self.turn += 1

    def recommend(self):
        return 2


@pytest.mark.parametrize(
    ("wrapper", "budget", "shortfall"),
    [
        (on_outcomes(lambda y: -y), 1200, 0),
        (on_outcomes(lambda y: 10 * y), 1200, 3),
        (on_rows(lambda row: row + np.array([0, 0, 0, 0.3 * row[2]])), 1800, 0),
    ],
)
def test_the_shortfall_is_right_though_a_treatment_comes_late_or_never(wrapper, budget, shortfall):
    env = wrapper(CPETEnv(instances.compliance(EYE, THETA)))
    (trial,) = evaluate(env, InTurn, 1, budget=budget)[0].trials
    assert (trial.correct, trial.shortfall) == (not shortfall, pytest.approx(shortfall))


def test_an_agent_that_minimises_through_a_wrapper_is_right():
    env = on_outcomes(lambda y: -y)(CPETEnv(instances.compliance(theta=[2, 0, 0])))
    trials = evaluate(env, "track-iv(tolerance=0.5)", 8, hide_gamma=True)[0].trials
    assert {(trial.recommendation, trial.correct) for trial in trials} == {(1, True), (2, True)}


def test_whether_the_answer_changes_depends_on_the_goal():
    trials = score(BEST_UNDER["other units"][0], goal="above(0.5)", budget=300).trials
    assert {(trial.recommendation, trial.correct) for trial in trials} == {((0, 1, 2), True)}


def test_a_wrapper_that_reverses_the_outcome_in_a_way_that_is_not_known_is_refused():
    with pytest.raises(InputError, match="TransformReward changed the right answer"):
        score(on_outcomes(lambda y: np.exp(-y)), budget=300)


def test_each_segment_is_scored_on_the_effects_that_the_wrappers_show():
    instance = instances.segments()
    worst = tuple(int(part.theta.argmin()) for part in instance.segments.parts)
    env = on_outcomes(lambda y: -y)(CPETEnv(instance))
    trials = evaluate(env, "track-iv", 6, goal="each", budget=1000)[0].trials
    assert [trial.correct for trial in trials] == [t.recommendation == worst for t in trials]
    assert any(trial.correct for trial in trials)


def test_a_wrapper_that_draws_a_new_instance_is_refused():
    class Redrawing(gym.Wrapper):
        def reset(self, **arguments):
            self.unwrapped.replace_instance(instances.compliance(theta=[0, 0, 1]))
            return self.env.reset(**arguments)

    with pytest.raises(InputError, match=r"Redrawing replaced the instance.*family"):
        score(Redrawing, budget=30)
