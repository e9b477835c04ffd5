"""Each trial's draws are independent, wherever an agent or a policy keeps its generator."""

# ruff: noqa: NPY002
import random
import threading
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
import torch

from agents import PolicyAgent
from cpet_gym import InputError, ProtocolError
from evaluation import evaluate
from evaluation.store import fingerprints

ENV, TASK = "CPETLB-Compliance-v0", "CPETLB-JumpAroundIdentify-v0(budget=6, pulls_per_action=6)"
TRIALS = 60
SHARED = np.random.default_rng(0)


def seeding_globally(seed, draw):
    seed(0)
    return draw


def of_torch(generator):
    return lambda: int(torch.randint(3, (), generator=generator))


def nested():
    parts = SimpleNamespace(heads=[{"rng": np.random.default_rng(0)}])
    return lambda: parts.heads[0]["rng"].integers(3)


def of_scipy():
    law = scipy.stats.randint(0, 3)
    law.random_state = 0
    return law.rvs


DRAWS = {
    "Generator": lambda: partial(np.random.default_rng(0).integers, 3),
    "Philox": lambda: partial(np.random.Generator(np.random.Philox(0)).integers, 3),
    "RandomState": lambda: partial(np.random.RandomState(0).randint, 3),
    "Random": lambda: partial(random.Random(0).randrange, 3),
    "torch": lambda: of_torch(torch.Generator().manual_seed(0)),
    "a space": lambda: gym.spaces.Discrete(3, seed=0).sample,
    "scipy": of_scipy,
    "nested": nested,
    "in its module": lambda: lambda: SHARED.integers(3),
    "np.random.seed": lambda: seeding_globally(np.random.seed, lambda: np.random.randint(3)),
    "random.seed": lambda: seeding_globally(random.seed, lambda: random.randrange(3)),
    "manual_seed": lambda: seeding_globally(torch.manual_seed, of_torch(None)),
}
"""Each makes a function that draws 0, 1 or 2, from a generator that it seeds itself."""


class Guess:
    done = True

    def __init__(self, kind="Generator"):
        self.draw = DRAWS[kind]()

    def reset(self, problem, rng):
        self.answer = int(self.draw())

    def propose(self):
        return np.zeros(3, dtype=int)

    def update(self, batch):
        pass

    def recommend(self):
        return self.answer


def answers(agent, trials=TRIALS, **options):
    return [trial.recommendation for trial in evaluate(ENV, agent, trials, **options)[0].trials]


def first_pulls(policy, trials=TRIALS, **options):
    found = evaluate(TASK, policy, trials, **options)[0].trials
    return [int(np.argmax(trial.pulls)) for trial in found]


def assert_even(draws):
    assert scipy.stats.chisquare(np.bincount(draws, minlength=3)).pvalue > 1e-4


@pytest.mark.parametrize("kind", DRAWS)
def test_a_blind_guess_is_even_over_the_trials_and_follows_the_seed(kind):
    found = answers(partial(Guess, kind))
    assert_even(found)
    assert answers(Guess(kind), 12) == found[:12] != answers(partial(Guess, kind), 12, seed=1)


@pytest.mark.parametrize("kind", ["Generator", "Random", "torch", "a space", "in its module"])
def test_a_policys_draws_do_not_depend_on_the_trials_before(kind):
    draw = DRAWS[kind]()
    found = first_pulls(lambda seen: draw())
    assert_even(found)
    assert first_pulls(lambda seen: draw(), 12) == found[:12]


class Slippery(gym.ActionWrapper):
    def __init__(self, env, source, method):
        super().__init__(env)
        self.sources, self.method = [source], method

    def action(self, action):
        return getattr(self.sources[0], self.method)(3)


@pytest.mark.parametrize(
    ("source", "method"),
    [
        (np.random.default_rng(0), "integers"),
        (np.random.RandomState(0), "randint"),
        (random.Random(0), "randrange"),
    ],
)
def test_a_policys_wrapper_draws_afresh_in_each_trial(source, method):
    env = Slippery(gym.make(TASK.partition("(")[0], budget=6, pulls_per_action=6), source, method)
    assert_even(first_pulls(PolicyAgent(lambda seen: 0, env=env)))


def test_an_environments_wrapper_draws_alike_in_a_trial_whatever_ran_before():
    noise = np.random.default_rng(0)
    env = gym.wrappers.TransformReward(gym.make(ENV), lambda y: y + 9 * noise.normal())
    first, again = (evaluate(env, "round-robin", 12, budget=30)[0].trials for _ in range(2))
    assert first == again


def test_the_users_generators_are_left_as_they_were():
    agent = Guess("in its module")
    before = SHARED.bit_generator.state, np.random.get_state()[1].tolist(), random.getstate()
    answers(agent, 3)
    assert (
        SHARED.bit_generator.state,
        np.random.get_state()[1].tolist(),
        random.getstate(),
    ) == before


class Reseeding(Guess):
    def reset(self, problem, rng):
        self.own = np.random.default_rng(7)
        self.answer = int(self.own.integers(3))


class ReseedingGlobally(Guess):
    def reset(self, problem, rng):
        np.random.seed(7)
        self.answer = np.random.randint(3)


class CountingEpisodes(Guess):
    episode = 0

    def reset(self, problem, rng):
        self.episode += 1
        self.own = np.random.default_rng(self.episode)


class SeedingFromOurs(Guess):
    def reset(self, problem, rng):
        self.own = random.Random(int(rng.integers(2**32)))
        self.answer = self.own.randrange(3)


class ReseedingPolicy:
    def reset(self):
        self.own = random.Random(7)

    def predict(self, observation):
        return self.own.randrange(3)


@pytest.mark.parametrize(
    ("agent", "path"),
    [
        (Reseeding, "self.own"),
        (CountingEpisodes, "self.own"),
        (ReseedingGlobally, "np.random"),
        (ReseedingPolicy(), "policy.own"),
    ],
)
def test_a_reset_that_seeds_with_a_constant_is_refused_with_the_generators_name(agent, path):
    with pytest.raises(ProtocolError, match=f"the generator {path} in the same state"):
        evaluate(TASK, agent, 1)


def test_a_reset_that_seeds_from_the_given_generator_is_accepted():
    assert_even(answers(SeedingFromOurs))


def test_an_agent_may_ask_a_policy_from_a_thread_of_its_own():
    class Threaded(Guess):
        def reset(self, problem, rng):
            inner = PolicyAgent(lambda seen: 1)
            asking = threading.Thread(
                target=lambda: (inner.reset(problem, rng), inner.propose()), daemon=True
            )
            asking.start()
            asking.join(30)
            self.answer = int(not asking.is_alive())

    assert answers(Threaded, 1, budget=30) == [1]


def test_trials_that_were_stored_with_the_same_draws_are_not_resumed(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(fingerprints, "_seeds_itself", lambda *_: False)
        answers(Guess, 2, out=tmp_path / "old")
    with pytest.raises(InputError, match=r"has changed \(its own generator"):
        answers(Guess, 3, out=tmp_path / "old")
    answers(Guess, 2, out=tmp_path / "new")
    assert answers(Guess, 5, out=tmp_path / "new") == answers(Guess, 5)
